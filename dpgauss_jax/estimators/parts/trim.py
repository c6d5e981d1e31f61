"""The weights that remove outliers: those of the entropy programme, at a low-rank dual point."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.backend import Array, repeat, xp
from dpgauss_jax.privacy.statistics import form_scores
from dpgauss_jax.sdp.entropy.features import entropy_weights

# A polynomial of degree 2 in a row, as `form_scores` takes it.
Form = Float[Array, "d+1 d+1"]

# Weights fall from 1 to 0 within a few millionths of the range that is kept.
_SHARPNESS = 1e6


def shifted(form: Form, amount: Array) -> Form:
    """The form whose scores are lower by `amount`."""
    return form - amount * np.diag(np.arange(len(form)) == 0)


class Trim(eqx.Module):
    """Keeps the rows whose score under each of the first `used` forms is from -1 to 1.

    Each form is a factor of the pseudo-moment matrix, and the rows' weights are the product of the
    factors' entropy weights. No row with a squared norm beyond `limit` is kept.
    """

    forms: Float[Array, "factors d+1 d+1"]
    used: Int[Array, ""]
    limit: Float[Array, ""]

    @classmethod
    def empty(cls, d: int, factors: int) -> "Trim":
        """Removes nothing."""
        return cls(np.zeros((factors, d + 1, d + 1)), np.array(0), np.array(np.inf))

    def __call__(self, z: Float[Array, "d rows"], squared_norm: Array) -> Float[Array, " rows"]:
        def weigh(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, weights = state
            squares = form_scores(xp.take(self.forms, index, 0), z) ** 2
            return index + 1, weights * entropy_weights(_SHARPNESS * squares, _SHARPNESS)

        start = np.int64(0), (squared_norm <= self.limit).astype(np.float64)
        return repeat(lambda state: state[0] < self.used, weigh, start)[1]

    def mapped(self, mean: Array, root: Array) -> "Trim":
        """The same cuts in coordinates z' with z = mean + root @ z'."""
        lift = xp.concatenate([np.eye(1, len(mean) + 1), xp.column_stack([mean, root])])
        return dataclasses.replace(self, forms=lift.T @ self.forms @ lift)

    def limited(self, limit: Array) -> "Trim":
        """The same cuts with a new outer limit."""
        return dataclasses.replace(self, limit=xp.asarray(limit))

    def keeping(self, form: Form, low: Array, high: Array) -> "Trim":
        """Also keeping only the scores from `low` to `high`, if a factor is free."""
        form = shifted(form, (low + high) / 2) * 2 / (high - low)
        free = np.arange(len(self.forms)) == self.used
        forms = xp.where(free[:, None, None], form, self.forms)
        return Trim(forms, self.used + xp.sum(free), self.limit)
