"""Private steps of the entropy programme's dual, which find one factor of its pseudo-moment matrix.

The dual's gradient in a factor V is (sum w f f^T - n I) V, over the `joint_features` f. A step
releases that product, at a cost of n d^2 where the matrix itself would cost n d^4.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.backend import Array, eigh, linalg, repeat, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.filter.reference import Reference
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector, from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.spectrum import denoised
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.estimators.parts.trim import Form, shifted
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Pull, View, form_scores
from dpgauss_jax.sdp.entropy.features import factor_form, feature_sum
from dpgauss_jax.symmetric import smat, svec

# A vector in the space of the features: d linear entries, then the `svec` of a symmetric matrix.
Factor = Float[Array, " d*(d+3)/2"]

_TINY = 1e-100


def joined(linear: Vector, matrix: Matrix) -> Factor:
    """The factor with these parts."""
    return xp.concatenate([linear, svec(matrix)])


def parts(factor: Factor, d: int) -> tuple[Vector, Matrix]:
    """A factor's linear part and its matrix."""
    return factor[:d], smat(factor[d:])


def unit(factor: Factor) -> Factor:
    """The factor whose scores have variance 1 on standard Gaussian rows."""
    return factor / xp.sqrt(factor @ factor + _TINY)


class Scene(NamedTuple):
    """The rows as a search sees them. `live` projects onto the directions in which they vary."""

    rows: Rows
    problem: Problem
    view: View
    live: Matrix
    reference: Reference
    # How many removed good rows each simulated one stands for, and all the rows, those included.
    missing: Float[Array, " simulated"]
    total: Float[Array, ""]

    def restricted(self, factor: Factor) -> Factor:
        """The factor without what it has in flat directions."""
        linear, matrix = parts(factor, self.problem.d)
        return joined(self.live @ linear, self.live @ matrix @ self.live)


class Found(NamedTuple):
    """A factor, and the most by which the features' second moment may exceed a Gaussian's."""

    factor: Factor
    excess: Float[Array, ""]
    account: Account


def ascend(scene: Scene, start: Factor, account: Account) -> Found:
    """Step from `start` towards the factor whose scores are least like a Gaussian's."""
    share, radius = scene.problem.step_share(account), np.array(scene.problem.step_radius)
    simulated = len(scene.missing)
    sampling = (1 + xp.sum(scene.missing) / simulated) / scene.total
    noise = xp.sqrt(scene.problem.step_noise(account, share) ** 2 + sampling)

    def step(state: tuple[Int[Array, ""], Found]) -> tuple[Int[Array, ""], Found]:
        index, (factor, _, account) = state
        clamp = xp.take(np.array(FILTER.clamps), index)
        statistic = Pull(scene.view, _centred(scene, factor_form(factor) / clamp), radius)
        noisy, account = account.measure(scene.rows, statistic, share, "outliers")
        pull = cleaned(scene.restricted(_gradient(scene, statistic, factor, noisy.value)), noise)
        moved = unit(unit(pull) + FILTER.momentum * factor)
        return index + 1, Found(moved, clamp * xp.abs(pull @ factor), account)

    first = np.int64(0), Found(unit(scene.restricted(start)), np.float64(0), account)
    found = repeat(lambda state: state[0] < len(FILTER.clamps), step, first)[1]
    unseen = FILTER.found_from * noise * math.sqrt(len(start))
    return found._replace(excess=xp.maximum(found.excess, unseen))


def _centred(scene: Scene, form: Form) -> Form:
    """Shifted so that clamped scores average 0, which cancels most of the frame's error."""
    scores = form_scores(form, scene.reference)
    shift = xp.mean(xp.clip(scores, -1.0, 1.0)) / xp.maximum(xp.mean(xp.abs(scores) < 1), 0.5)
    return shifted(form, shift)


def _gradient(scene: Scene, statistic: Pull, factor: Factor, released: Array) -> Factor:
    """What the rows pull, with the removed good ones put back, less what Gaussian rows would."""
    z = scene.reference
    squared_norm = xp.sum(z * z, axis=0)

    def mean(total: Array) -> Factor:
        return feature_sum(smat(total)) * statistic.unit

    seen = mean(released + statistic.of(z, squared_norm, scene.missing)) / scene.total
    gaussian = mean(statistic.of(z, squared_norm, 1 / len(squared_norm)))
    # A Gaussian's pull is made of powers of the factor, so the rest is the simulation's error.
    b, a = parts(factor, len(z))
    matrices = scene.live, a, a @ a, a @ a @ a, xp.outer(b, b)
    span = [joined(v, 0 * a) for v in (b, a @ b)] + [joined(0 * b, m) for m in matrices]
    basis = xp.stack([unit(vector) for vector in span])
    gram = basis @ basis.T + 1e-6 * np.eye(len(span))
    return seen - linalg.solve(gram, basis @ gaussian) @ basis


def cleaned(pull: Factor, noise: Array) -> Factor:
    """With less of the noise, which has this deviation in each entry. Few directions stand out."""
    d = math.isqrt(2 * len(pull) + 2) - 1
    linear, matrix = parts(pull / noise, d)
    values, vectors = eigh(matrix)
    shrink = xp.maximum(1 - d / (linear @ linear + _TINY), 0.0)
    sharp = joined(shrink * linear, from_spectrum(denoised(values), vectors)) * noise
    return sharp + FILTER.undenoised * (pull - sharp)
