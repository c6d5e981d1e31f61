"""Every mechanism, on two inputs that are a whole sensitivity apart."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dpgauss_jax.audit.catalogue.check import CONFIDENCE, Check, Settings
from dpgauss_jax.audit.empirical import Mechanism, audit_mechanism
from dpgauss_jax.audit.inference import Audit
from dpgauss_jax.estimators.recursive.coarse import coarse_centre
from dpgauss_jax.estimators.recursive.oracle import Task
from dpgauss_jax.estimators.recursive.sos import sampler, score
from dpgauss_jax.privacy import gaussian_sampling, mechanisms, noise
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account, Sensitivity, Total
from dpgauss_jax.privacy.ledger import door_mu
from dpgauss_jax.privacy.selection import dp_selection
from dpgauss_jax.privacy.truncated_laplace import truncated_laplace_mechanism
from dpgauss_jax.symmetric import svec

# A delta this large can be probed by the trials that a laptop affords.
PURE, APPROXIMATE = Budget(1.0, 0.0), Budget(1.0, 1e-3)
GRID_STEP = 2.0**-40


class Case(NamedTuple):
    """A mechanism, two neighbouring inputs, and the claim."""

    mechanism: Mechanism
    first: Any
    second: Any
    budget: Budget
    mu: float | None = None
    trials: int = 100_000

    def audit(self, settings: Settings) -> Audit:
        return audit_mechanism(
            self.mechanism,
            np.asarray(self.first, np.float64),
            np.asarray(self.second, np.float64),
            epsilon=self.budget.epsilon,
            delta=self.budget.delta,
            mu=self.mu,
            trials=settings.trials(self.trials),
            confidence=CONFIDENCE,
            key=settings.key,
        )


def calibrated(mechanism: Any, budget: Budget, **options: Any) -> Mechanism:
    """One of the library's mechanisms as a function of the value and the key."""
    options = {"sensitivity": 1.0, "epsilon": budget.epsilon, **options}
    if not budget.pure:
        options["delta"] = budget.delta
    return lambda value, key: mechanism(value, key=key, **options)


def total_of(value: Array, law: noise.Noise) -> Total:
    """A value of sensitivity 1 as the door would hold it."""
    steps = jnp.round(jnp.ravel(value) / GRID_STEP).astype(jnp.int64)
    return Total(steps, GRID_STEP, Sensitivity(1.0, law, 1.0))


def through_door(budget: Budget, law: noise.Noise, parts: int = 1) -> Mechanism:
    """The whole budget, spent on `parts` releases of one value."""

    def mechanism(value: Array, key: Array) -> Array:
        account, values = Account.open(budget, key, ("all",)), []
        for _ in range(parts):
            noisy, account = account.release(total_of(value, law), 1 / parts, "all")
            values.append(noisy.value)
        return jnp.concatenate(values)

    return mechanism


def with_low_bits(mechanism: Mechanism) -> Mechanism:
    """Also says whether the output is off the grid that 1 plus a float must be on (Mironov)."""

    def attacked(value: Array, key: Array) -> tuple[Array, Array]:
        output = mechanism(value, key)
        return output, output * 2.0**53 != jnp.round(output * 2.0**53)

    return attacked


def _sampling() -> Case:
    relative = 0.05
    k = gaussian_sampling.gaussian_sampling_count(
        sensitivity=relative, epsilon=APPROXIMATE.epsilon, delta=APPROXIMATE.delta
    )

    def mechanism(covariance: Array, key: Array) -> Array:
        return gaussian_sampling.gaussian_sampling_mechanism(covariance, k, key=key)

    return Case(mechanism, np.eye(2), np.diag([1 + relative, 1]), APPROXIMATE)


def _coarse() -> Case:
    task = Task(4, 1, PURE.epsilon, 0.0, 4.0)
    rows = [[-9.0], [5.0], [5.0], [5.0]], [[9.0], [5.0], [5.0], [5.0]]
    return Case(lambda x, key: coarse_centre(key, x, task), rows[0], rows[1], PURE)


def _direction() -> Case:
    points = np.array([[0.5, 0.0], [0.0, 0.5], [1.2, 0.0]])
    other = points * np.array([[1], [1], [-1]])
    sharpness = PURE.epsilon / (2 * score.score_sensitivity(len(points)))

    def mechanism(points: Array, key: Array) -> Array:
        return sampler.sample_direction(key, points, sharpness)

    return Case(mechanism, points, other, PURE, trials=10_000)


def cases() -> dict[str, Case]:
    axis, mu = np.eye(3)[0], door_mu(APPROXIMATE)
    corner = np.diag([1.0, 0.0])
    selection = calibrated(dp_selection, APPROXIMATE, threshold=0.0)
    favoured = np.arange(8) == 0
    # Where the test's outcome is in doubt, for the candidate that is seldom chosen.
    doubtful = 2 * math.log(1 / APPROXIMATE.delta) - 2

    def door(law: noise.Noise, shift: Any) -> Case:
        return Case(through_door(PURE, law), 0 * shift, shift, PURE)

    def plain(mechanism: Any, shift: Any, budget: Budget = PURE, mu: Any = None) -> Case:
        return Case(with_low_bits(calibrated(mechanism, budget)), 0 * shift, shift, budget, mu)

    def approximate_door(parts: int) -> Case:
        mechanism = through_door(APPROXIMATE, noise.BallNoise(3), parts)
        return Case(mechanism, 0 * axis, axis, APPROXIMATE, mu)

    choice = calibrated(mechanisms.exponential_mechanism, PURE)
    low_bits = with_low_bits(through_door(PURE, noise.LaplaceNoise(1)))
    return {
        "Gaussian": plain(mechanisms.gaussian_mechanism, axis, APPROXIMATE, APPROXIMATE.mu),
        "Laplace": plain(mechanisms.laplace_mechanism, axis),
        "K-norm": plain(mechanisms.k_norm_mechanism, axis),
        "two-sided Wishart": plain(mechanisms.wishart_mechanism, corner),
        "exponential": Case(choice, favoured, ~favoured, PURE),
        "truncated Laplace": plain(truncated_laplace_mechanism, 1.0, APPROXIMATE),
        "DP-Selection": Case(selection, doubtful + favoured, doubtful + ~favoured, APPROXIMATE),
        "Gaussian sampling": _sampling(),
        "coarse median": _coarse(),
        "sum-of-squares direction": _direction(),
        "door, Gaussian": approximate_door(1),
        "door, Gaussian in three steps": approximate_door(3),
        "door, Laplace and its low bits": Case(low_bits, [0.0], [1.0], PURE),
        "door, K-norm": door(noise.BallNoise(3), axis),
        "door, cube": door(noise.CubeNoise(3), np.ones(3)),
        "door, Wishart": door(noise.WishartNoise(3), svec(corner)),  # type: ignore[arg-type]
    }


def checks() -> list[Check]:
    quick = ("door, Gaussian", "door, Laplace and its low bits", "door, Wishart")
    return [Check("mechanisms", name, case.audit, name in quick) for name, case in cases().items()]
