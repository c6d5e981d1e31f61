"""Bugs that the checks must catch. With `bug=False` each is mended, and must then be cleared."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dpgauss_jax.audit.catalogue.check import Check, Finding, Settings, normal_rows
from dpgauss_jax.audit.catalogue.mechanisms import (
    APPROXIMATE,
    PURE,
    Case,
    calibrated,
    total_of,
    with_low_bits,
)
from dpgauss_jax.audit.sensitivity import check_sensitivity
from dpgauss_jax.privacy import mechanisms, noise
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.randomness import draw_cells
from dpgauss_jax.sdp.entropy.solver import solve

_TRIALS = 20_000


def halved_noise(settings: Settings, bug: bool = True) -> Finding:
    """Noise for adding a row, where a row is replaced."""
    sensitivity = 1.0 if bug else 2.0
    mechanism = calibrated(mechanisms.gaussian_mechanism, APPROXIMATE, sensitivity=sensitivity)
    return Case(mechanism, -1.0, 1.0, APPROXIMATE, APPROXIMATE.mu).audit(settings)


def one_sided_wishart(settings: Settings, bug: bool = True) -> Finding:
    """The output less the input is always positive semidefinite, and less its neighbour is not."""
    corner = np.diag([1.0, 0.0])

    def mechanism(matrix: Array, key: Array) -> tuple[Array, Array]:
        g, h = jax.random.normal(key, (2, 2, 3))
        output = matrix + (g @ g.T - (0 if bug else h @ h.T)) / (2 * PURE.epsilon)
        return output, jnp.linalg.eigvalsh(output - corner)[0]

    return Case(mechanism, 0 * corner, corner, PURE, trials=_TRIALS).audit(settings)


def reused_key(settings: Settings, bug: bool = True) -> Finding:
    """Two steps draw from the same account, so the second reveals the noise of the first."""

    def mechanism(values: Array, key: Array) -> tuple[Array, Array]:
        law, account = noise.LaplaceNoise(1), Account.open(PURE, key, ("all",))
        first, after = account.release(total_of(values[0], law), 0.5, "all")
        second, _ = (account if bug else after).release(total_of(values[1], law), 0.49, "all")
        return first.value, second.value

    return Case(mechanism, [0.0, 0.0], [1.0, 0.0], PURE, trials=_TRIALS).audit(settings)


def off_by_one_threshold(settings: Settings, bug: bool = True) -> Finding:
    """A value is published if its noisy count is high, forgetting that its one holder counts."""
    budget = Budget(2.0, 1e-2)
    threshold = (0 if bug else 1) + math.log(1 / (2 * budget.delta)) / budget.epsilon

    def mechanism(count: Array, key: Array) -> Array:
        return (count > 0) & (count + jax.random.laplace(key) / budget.epsilon > threshold)

    return Case(mechanism, 0.0, 1.0, budget).audit(settings)


def float_noise(settings: Settings, bug: bool = True) -> Finding:
    """Noise is added in floating point, so the low bits of the sum give the value away."""

    def naive(value: Array, key: Array) -> Array:
        law = noise.LaplaceNoise(1)
        return value + law.draw(draw_cells(key, law.cells)) / PURE.epsilon

    mechanism = naive if bug else calibrated(mechanisms.laplace_mechanism, PURE)
    return Case(with_low_bits(mechanism), [0.0], [1.0], PURE, trials=_TRIALS).audit(settings)


def _clipped(rows: Array) -> Array:
    length = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.where(jnp.isfinite(length), rows / jnp.maximum(length, 1), 0)


def no_clipping(settings: Settings, bug: bool = True) -> Finding:
    """The rows are assumed to lie in the unit ball, as those of this table do."""

    def moment(rows: Array) -> Array:
        rows = rows if bug else _clipped(rows)
        return rows.T @ rows

    bound, rows = math.sqrt(2) * (1 + 1e-9), normal_rows(64, 3) / 10
    return check_sensitivity(moment, rows, bound=bound, hostile=False, steps=0, key=settings.key)


def float32_sum(settings: Settings, bug: bool = True) -> Finding:
    """Once a float32 total passes 2^24, it moves in steps larger than a row can."""

    def total(rows: Array) -> Array:
        cells = jnp.clip(jnp.nan_to_num(rows), 0, 1).astype(jnp.float32 if bug else jnp.float64)
        return jnp.sum(cells) + 2.0**25  # stands for the earlier rows

    rows = np.array([[0.0], [1.0], [0.5]])
    return check_sensitivity(total, rows, bound=1.0, steps=0, key=settings.key)


def constant_weight_change(settings: Settings, bug: bool = True) -> Finding:
    """The entropy programme's normalised weights are said to move by 20 / n in L1.

    One long row turns the direction that is being trimmed by about 1 / sqrt(n), and every weight
    moves with it. The true bound, by Pinsker's inequality, has that rate.
    """
    n, tolerance = 10_000, 1e-6
    rows: Any = np.resize([[2.0, 1.4], [2.0, -1.4], [-2.0, 1.4], [-2.0, -1.4]], (n, 2))
    lengths = math.sqrt(n) * np.array([0.25, 0.5, 1.0])
    long_rows = np.array([(a, sign * b) for a in (1.0, 1.5) for sign in (1, -1) for b in lengths])

    def weights(rows: Array) -> Array:
        found = solve(rows, 1.0, tolerance=tolerance, throw=False).weights
        return found / jnp.sum(found)

    # A quarter of the mass is kept, and each solution is within divergence 2 of a common one.
    bound = 20 / n if bug else 4 * math.sqrt(2 * 2 / (n / 4))
    options: Any = {"hostile": False, "steps": 0, "key": settings.key}
    return check_sensitivity(weights, rows, bound=bound, norm="l1", candidates=long_rows, **options)


BUGS = {
    "halved noise": halved_noise,
    "no clipping": no_clipping,
    "one-sided Wishart": one_sided_wishart,
    "key reused across steps": reused_key,
    "off-by-one threshold": off_by_one_threshold,
    "weights move by a constant over n": constant_weight_change,
    "noise added in floating point": float_noise,
    "float32 sum": float32_sum,
}


def checks() -> list[Check]:
    quick = (halved_noise, no_clipping, one_sided_wishart, off_by_one_threshold)
    return [Check("planted", name, attack, attack in quick) for name, attack in BUGS.items()]
