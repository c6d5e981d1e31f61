"""A degree-2 relaxation that bounds the spread of the kept rows with no centre and no X'."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dpgauss_jax.precision import in_float64
from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.memory import Size
from dpgauss_jax.relaxations.moments.basis import Basis
from dpgauss_jax.relaxations.moments.forms import DataProducts, Terms, stack
from dpgauss_jax.relaxations.moments.polynomial import variables
from dpgauss_jax.relaxations.moments.reduction import Reduction
from dpgauss_jax.relaxations.moments.relaxation import Relaxation
from dpgauss_jax.relaxations.moments.weights import WeightSystem, checked_rows, checked_settings
from dpgauss_jax.symmetric import svec, svec_layout, triangle

_REMEDY = "The packing form in dpgauss_jax.sdp.entropy weights millions of rows."

# Numbers of the data products: 1, the mass to keep, then each pair's spread.
_ONE, _KEPT, _FIRST_SPREAD = 0, 1, 2


def _forms(height: int, *terms: tuple[Any, Any, Any, Any]) -> tuple[int, Terms]:
    return height, stack((0, Terms(*term)) for term in terms)[1]


def _constraints(moment: Any, d: int) -> Iterator[tuple[int, Terms]]:
    """The system, given the number of each entry of the moment matrix of (1, w).

    It is what `relax` would build, written with arrays: n^2 polynomials would take far longer.
    """
    n = len(moment) - 1
    single, pair = moment[0, 1:], moment[1:, 1:]
    i, j = np.triu_indices(n, 1)
    k, each = np.arange(len(i)), np.arange(n)
    both, first, second = pair[i, j], single[i], single[j]

    # w_i w_j, w_i (1 - w_j), (1 - w_i) w_j and (1 - w_i)(1 - w_j) are non-negative.
    yield _forms(len(k), (k, both, _ONE, 1.0))
    for alone in (first, second):
        yield _forms(len(k), (k, alone, _ONE, 1.0), (k, both, _ONE, -1.0))
    yield _forms(
        len(k), (k, [[0]], _ONE, 1.0), (k, [first, second], _ONE, -1.0), (k, both, _ONE, 1.0)
    )
    # sum(w) - kept is non-negative, alone and times each w_i.
    yield _forms(1, (0, single, _ONE, 1.0), (0, 0, _KEPT, -1.0))
    yield _forms(n, (each[:, None], pair, _ONE, 1.0), (each, single, _KEPT, -1.0))

    rows, columns, factors = svec_layout(n + 1)
    yield _forms(len(rows), (np.arange(len(rows)), moment[rows, columns], _ONE, factors))
    entry = np.arange(triangle(d))
    spread = _FIRST_SPREAD + k[:, None] * len(entry) + entry
    yield _forms(
        len(entry), (entry, 0, _ONE, svec(np.eye(d))), (entry, both[:, None], spread, -1.0)
    )


@lru_cache(maxsize=4)
def _pairwise_relaxation(n: int, d: int) -> Relaxation:
    w = variables("w", n)
    names = [str(variable) for variable in w]
    basis = Basis(Reduction(list(w**2 - w)), names, degree=2)
    factors = [set(), *({name} for name in names)]
    moment = np.array([[basis.number[tuple(sorted(a | b))] for b in factors] for a in factors])
    pairs = triangle(n - 1)
    data = DataProducts(
        (("kept", ()), ("spread", (pairs, triangle(d)))),
        np.arange(_FIRST_SPREAD + pairs * triangle(d), dtype=np.int32)[:, None],
    )
    cones = Cones(nonnegative=4 * pairs + 1 + n, psd=(n + 1, d))
    return Relaxation(basis, cones, stack(_constraints(moment, d))[1], data)


@in_float64
def _parameters(rows: Array, bound: Array, outlier_rate: Array) -> dict[str, Array]:
    n = len(rows)
    i, j = np.triu_indices(n, 1)
    rows = rows.astype(jnp.float64)
    gaps = (rows[i] - rows[j]) / (n * jnp.sqrt(bound.astype(jnp.float64)))
    kept = n * (1 - outlier_rate.astype(jnp.float64))
    return {"kept": kept, "spread": svec(gaps[:, :, None] * gaps[:, None, :])}


def pairwise_system(
    rows: Float[Array, "n d"],
    *,
    bound: ArrayLike,
    outlier_rate: ArrayLike,
    max_bytes: float | None = None,
) -> WeightSystem:
    """Keep at least `(1 - outlier_rate) n` rows, with bounded spread between pairs. Not private.

    With W the pseudo-expectation of `w w^T`, the constraint is
    `sum_ij W_ij (y_i - y_j)(y_i - y_j)^T <= 2 bound n^2 I`. W also obeys the linear inequalities
    on products of 0/1 variables, and the mass constraint times each `w_i`.
    """
    rows, settings = checked_rows(rows), checked_settings(bound, outlier_rate)
    n, d = rows.shape
    pairs = triangle(n - 1)
    Size(
        side=n + 1,
        variables=triangle(n),
        rows=4 * pairs + triangle(n + 1) + triangle(d),
        entries=(11 + triangle(d)) * pairs,
        core=2 * n + triangle(d),
    ).require_fit(max_bytes, _REMEDY)
    return WeightSystem(_pairwise_relaxation(n, d), (n, d), _parameters(rows, *settings))
