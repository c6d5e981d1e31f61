"""From a noisy histogram of norms to their law, and what clipping takes from such rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.laws import norm_laws
from dpgauss_jax.estimators.adaptive.problem import Problem, Scalar
from dpgauss_jax.estimators.adaptive.tuning import TUNING
from dpgauss_jax.privacy.door import Account, Noisy
from dpgauss_jax.privacy.statistics import norms_sensitivity

_TINY = np.finfo(np.float64).tiny


class Loss(NamedTuple):
    """What clipping takes from a row on average, in the units of the frame."""

    # Of the squared norm: the part that all directions lose alike, and the part that a few do.
    even: Float[Array, ""]
    heavy: Float[Array, ""]
    # The heavy part of the norm.
    heavy_norm: Float[Array, ""]
    # The standard error that is left after restoring, in the norm of the whole release.
    residue: Float[Array, ""]

    @classmethod
    def none(cls) -> "Loss":
        """When no row is clipped."""
        zero = np.zeros(())
        return cls(zero, zero, zero, zero)


class Tail(NamedTuple):
    """The part of the rows at each of some squared norms, and a Gaussian's part."""

    knots: Float[Array, " knots"]
    parts: Float[Array, " knots"]
    gaussian: Float[Array, " knots"]
    # The noise in each part.
    noise: Scalar = 0.0

    @classmethod
    def expected(cls, d: int, mean_square: Any) -> "Tail":
        """That of Gaussian rows with this mean squared norm."""
        laws = norm_laws(d)
        return cls(laws.knots * mean_square, laws.gaussian, laws.gaussian)

    def seen(self, problem: Problem, noisy: Noisy, account: Account) -> "Tail":
        """The tail that a release of `Norms` on these knots shows.

        The counts are smoothed towards the laws that fit them, which also continue the tail to
        where the noise hides it.
        """
        parts, noise = noisy.value / problem.usable, noisy.deviation / problem.usable
        laws = norm_laws(problem.d)
        # Only the thin end needs a law, so all counts that are plainly visible count as equal.
        counts = parts[:, None], np.ascontiguousarray(laws.candidates.T)
        seen, expected = (xp.clip(p / noise, -TUNING.visible, TUNING.visible) for p in counts)
        variance = 1 + (TUNING.misfit * expected) ** 2
        # Student's t, since a table of a few distinct rows fits no law at some knots.
        degrees = TUNING.misfit_degrees
        misfits = (1 + (seen - expected) ** 2 / variance / degrees) ** ((degrees + 1) // 2)
        usual = xp.minimum(xp.take(laws.knots, xp.argmax(parts)), 1.0)
        upper = laws.knots[:, None] >= TUNING.upper_from * usual
        misfits = xp.where(upper, misfits * xp.sqrt(variance), 1.0)
        # One logarithm for each half of the knots is far quicker than one for each knot.
        halves = misfits[: len(parts) // 2], misfits[len(parts) // 2 :]
        fit = laws.log_prior - sum(xp.log(xp.prod(half, axis=0)) for half in halves)
        weights = xp.exp(fit - xp.max(fit))
        law = weights / xp.sum(weights) @ laws.candidates
        smooth = law + law**2 / (law**2 + noise**2) * (parts - law)
        spike = account.noise(norms_sensitivity(len(parts))).tail(TUNING.spike_chance)
        # Equal rows fall on two knots.
        pairs = xp.pad((parts - smooth)[1:] + (parts - smooth)[:-1], 1) > np.sqrt(2) * spike * noise
        plain = (xp.abs(parts - smooth) > spike * noise) | pairs[1:] | pairs[:-1]
        tail = self._replace(parts=xp.maximum(xp.where(plain, parts, smooth), 0.0), noise=noise)
        if problem.robust:
            return tail
        farthest = TUNING.corrected_reach * tail.level_above(noise)
        return tail._replace(knots=xp.minimum(tail.knots, farthest))

    def bulk_square(self, problem: Problem) -> Float[Array, ""]:
        """The mean squared norm or, if outliers may lie far out, the good rows' median."""
        median = self.level_above((1 + problem.outlier_rate) / 2)
        return median if problem.robust else self.parts @ self.knots

    def loss(self, problem: Problem, squared_radius: Any) -> Loss:
        """The loss at a radius, or at each of an array of them."""
        level = xp.asarray(squared_radius)[..., None]
        excess = xp.maximum(self.knots - level, 0.0)
        longer = xp.maximum(xp.sqrt(self.knots) - xp.sqrt(level), 0.0)
        squared = excess @ self.parts
        # A clipped row is shortened in its ordinary directions too.
        ordinary = xp.minimum(level, self.gaussian @ self.knots)
        shortened = ordinary * excess / xp.maximum(self.knots, level)
        even = xp.minimum(squared, xp.maximum(excess @ self.gaussian, shortened @ self.parts))
        heavy = squared - even
        heavy_norm = longer @ self.parts * heavy / xp.maximum(squared, _TINY)
        even_part = xp.where(problem.gaussian, *TUNING.even_residues) / problem.d**0.5
        if problem.mean_only:
            residue = TUNING.heavy_residue * heavy_norm + even_part * (longer @ self.parts)
        else:
            # Even when the clipped rows point everywhere, so few of them do not cancel exactly.
            scatter = xp.minimum(excess, level) ** 2 @ self.parts / problem.usable
            bias = TUNING.heavy_residue * heavy + even_part * even
            residue = xp.sqrt(scatter + bias**2)
        return Loss(even, heavy, heavy_norm, residue)

    def level_above(self, part: Any) -> Float[Array, ""]:
        """About the squared norm that this part of the rows exceeds."""
        beyond = xp.sum(self.parts) - xp.cumsum(self.parts)
        middles = xp.sqrt(self.knots[:-1] * self.knots[1:])
        return xp.interp(-xp.log(part), -xp.log(xp.maximum(beyond[1:-1], _TINY)), middles[1:])
