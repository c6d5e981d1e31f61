"""Solve (A^T E^2 A + ridge) x = r, for a row scaling E, by one small dense inverse.

In a moment relaxation most rows hold one variable, and in the pairwise one most variables meet
only a few others. So set aside the long ("coupling") rows as extra unknowns, and find
"separable" variables of which no short row holds two. Their block is diagonal and is eliminated,
leaving a dense core over the other variables and the coupling rows. The two extremes are the
plain inverse and Woodbury's identity.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.relaxations.conic.sparse import (
    Matrix,
    Pattern,
    SparseMatrix,
    merged_pattern,
    sum_into,
    take,
)

# Relative to the diagonal. It lets A lack full column rank, and it does not bias the answer,
# because the solver applies the inverse to a residual.
_RIDGE = 1e-10
_SHORT_ROW_LENGTHS = (1, 2, 3, 4, 8, 16)


class Split(NamedTuple):
    """Masks of the separable variables and of the coupling rows."""

    separable: Any
    coupling: Any

    @property
    def core(self) -> int:
        return int(np.sum(~self.separable) + np.sum(self.coupling))


@lru_cache(maxsize=32)
def best_split(pattern: Pattern) -> Split:
    """The split with the smallest core, among a few ways of calling a row short."""
    (m, n), lengths = pattern.shape, np.bincount(pattern.rows, minlength=pattern.shape[0])

    def split(limit: int) -> Split:
        short = lengths[pattern.rows] <= limit
        rows, columns = pattern.rows[short], pattern.columns[short]
        # A variable is separable if it has the fewest neighbours in each of its short rows.
        rank = np.bincount(columns[lengths[rows] > 1], minlength=n) * n + np.arange(n)
        best = np.full(m, np.iinfo(np.int64).max)
        np.minimum.at(best, rows, rank[columns])
        separable = np.bincount(columns, minlength=n) > 0
        separable[columns[rank[columns] > best[rows]]] = False
        return Split(separable, lengths > limit)

    direct = Split(np.zeros(n, bool), np.zeros(m, bool))
    return min([direct, *map(split, _SHORT_ROW_LENGTHS)], key=lambda option: option.core)


def _inverse(matrix: Array) -> Array:
    scale = 1 / jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    return jnp.linalg.inv(matrix * scale[:, None] * scale) * scale[:, None] * scale


def _ridge(diagonal: Array, columns: Array) -> Array:
    """A variable that appears nowhere gets a pivot of ordinary size."""
    return jnp.where(diagonal > 0, _RIDGE * diagonal, 1 / columns**2)


class _Direct(eqx.Module):
    inverse: Float[Array, "n n"]

    def __call__(self, r: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.inverse @ r


class _Eliminated(eqx.Module):
    pattern: Pattern = eqx.field(static=True)
    pivots: Float[Array, " n"]  # reciprocals; zero where the variable is in the core
    border: SparseMatrix  # between the separable variables and the core
    inverse: Float[Array, "core core"]

    def __call__(self, r: Float[Array, " n"]) -> Float[Array, " n"]:
        if not len(self.inverse):
            return self.pivots * r
        inside = np.flatnonzero(~best_split(self.pattern).separable)
        reduced = jnp.pad(take(r, inside), (0, len(self.inverse) - len(inside)))
        core = self.inverse @ (reduced - self.border.transposed_times(self.pivots * r))
        return self.pivots * (r - self.border @ core) + sum_into(
            core[: len(inside)], inside, len(r)
        )


def _eliminate(a: SparseMatrix, scale: Array, column_scale: Array) -> _Eliminated:
    (m, n), rows, columns = a.shape, a.pattern.rows, a.pattern.columns
    split = best_split(a.pattern)
    values = a.values * take(scale, rows)
    ridge = _ridge(sum_into(values**2, columns, n), column_scale)
    inside = np.flatnonzero(~split.separable)
    column_place = np.cumsum(~split.separable) - 1
    row_place = len(inside) + np.cumsum(split.coupling) - 1
    separable, coupling = split.separable[columns], split.coupling[rows]
    short_separable, short_inside, long_separable, long_inside = (
        np.flatnonzero((coupling == long) & (separable == apart))
        for long in (False, True)
        for apart in (True, False)
    )
    diagonal = ridge + sum_into(take(values, short_separable) ** 2, columns[short_separable], n)
    pivots = jnp.where(split.separable, 1 / diagonal, 0.0)

    # Each short row holds at most one separable variable, which it links to its other variables.
    owner = np.full(m, -1)
    owner[rows[short_separable]] = short_separable
    linked = short_inside[owner[rows[short_inside]] >= 0]
    owners = owner[rows[linked]]
    pattern, slots = merged_pattern(
        np.concatenate([columns[owners], columns[long_separable]]),
        np.concatenate([column_place[columns[linked]], row_place[rows[long_separable]]]),
        (n, split.core),
    )
    links = [take(values, owners) * take(values, linked), take(values, long_separable)]
    border = SparseMatrix(pattern, sum_into(jnp.concatenate(links), slots, len(pattern)))
    if not split.core:
        return _Eliminated(a.pattern, pivots, border, jnp.zeros((0, 0)))

    def part(entries: Any, new_rows: Any, height: int) -> SparseMatrix:
        where = Pattern(new_rows, column_place[columns[entries]], (height, split.core))
        return SparseMatrix(where, take(values, entries))

    lower = part(long_inside, row_place[rows[long_inside]], split.core).dense()
    core = (
        part(short_inside, rows[short_inside], m).gram()
        + jnp.diag(jnp.concatenate([take(ridge, inside), -jnp.ones(split.core - len(inside))]))
        + (lower + lower.T)
        - SparseMatrix(pattern, border.values * take(jnp.sqrt(pivots), pattern.rows)).gram()
    )
    return _Eliminated(a.pattern, pivots, border, _inverse(core))


NormalInverse = _Direct | _Eliminated


def factorise(a: Matrix, scale: Float[Array, " m"], columns: Float[Array, " n"]) -> NormalInverse:
    """The inverse for rows scaled by `scale`; `columns` equilibrates the variables."""
    if isinstance(a, SparseMatrix):
        return _eliminate(a, scale, columns)
    scaled = a * scale[:, None]
    gram = scaled.T @ scaled
    return _Direct(_inverse(gram + jnp.diag(_ridge(jnp.diagonal(gram), columns))))
