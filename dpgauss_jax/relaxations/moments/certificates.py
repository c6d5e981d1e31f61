"""Sum-of-squares certificates that a weighted sample is subgaussian or hypercontractive.

Both bound a form p(v) = sum_i w_i <f_i, v>^(2k) by B |v|^(2k). In the basis m(v) of degree-k
monomials, scaled so that |m(v)|^2 = |v|^(2k), the least such B with a sum-of-squares proof is the
least top eigenvalue among the matrices G with m(v)^T G m(v) = p(v).
"""

import itertools
import math
import operator
from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.memory import Size
from dpgauss_jax.relaxations.conic.problem import Problem, Solution
from dpgauss_jax.relaxations.conic.solver import raise_unless_optimal, solve
from dpgauss_jax.relaxations.conic.sparse import Pattern, SparseMatrix, sum_into, take
from dpgauss_jax.relaxations.moments.relaxation import float64_throughout
from dpgauss_jax.relaxations.moments.weights import as_array, checked_rows
from dpgauss_jax.symmetric import smat, svec, svec_layout, triangle

# A direction is empty if its spread is within this many roundings of the columns' magnitudes.
_ROUNDINGS = 8.0
_REMEDY = "Lower the order, or project the rows to fewer columns."


class Certificate(eqx.Module):
    """A proof that `sum_i w_i <f_i, v>^(2k) <= ratio |v|^(2k)`, the f_i being whitened features.

    The proof holds up to rounding whatever the status. The status says whether it is the best.

    Attributes:
        constant: the smallest C in the paper's definition.
        ratio: the same bound without the paper's normalisation.
        gram: the semidefinite matrix with `m @ gram @ m` equal to the right side minus the left.
            m lists the degree-k monomials of v in lexicographic order, each times the square root
            of its multinomial coefficient.
        whitening: maps centred rows to whitened ones, as `(row - mean) @ whitening`.
        solution: the solver's residuals and status.
    """

    constant: Float[Array, ""]
    ratio: Float[Array, ""]
    gram: Float[Array, "side side"]
    whitening: Float[Array, "d d"]
    solution: Solution

    @property
    def status(self) -> Int[Array, ""]:
        return self.solution.status

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.solution.ok


class _Layout(NamedTuple):
    monomials: Any  # (side, k) indices of factors
    scales: Any
    moments: Any  # which degree-2k monomial each entry of the svec multiplies out to
    weights: Any  # and with what coefficient; normalised to unit length for each monomial


@lru_cache(maxsize=8)
def _layout(dimension: int, order: int) -> _Layout:
    monomials = np.array(list(itertools.combinations_with_replacement(range(dimension), order)))
    repeats = [math.prod(map(math.factorial, Counter(m).values())) for m in monomials.tolist()]
    scales = np.sqrt([math.factorial(order) / count for count in repeats])
    i, j, factors = svec_layout(len(monomials))
    products = np.sort(np.hstack([monomials[i], monomials[j]]), axis=1)
    moments = np.unique(products, axis=0, return_inverse=True)[1].ravel()
    weights = factors * scales[i] * scales[j]
    return _Layout(
        monomials, scales, moments, weights / np.sqrt(np.bincount(moments, weights**2))[moments]
    )


def _whiten(rows: Array, shares: Array) -> tuple[Array, Array]:
    """Centred rows with identity covariance on their span and zeros off it, and the map."""
    precision = jnp.finfo(jnp.result_type(rows, jnp.float32)).eps
    present = shares[:, None] > 0
    rows = jnp.where(present, rows.astype(jnp.float64), 0.0)
    centred = rows - rows[jnp.argmax(shares)]  # exact for a constant column
    centred = jnp.where(present, centred - shares @ centred, 0.0)
    root = jnp.sqrt(shares)[:, None]
    unit = jnp.max(root * jnp.abs(centred), axis=0)
    inverse_unit = jnp.where(unit > 0, 1 / unit, 0.0)
    padded = jnp.pad(root * centred * inverse_unit, ((0, rows.shape[1]), (0, 0)))  # for n < d
    _, spreads, directions = jnp.linalg.svd(padded, full_matrices=False)
    magnitudes = jnp.linalg.norm(root * rows * inverse_unit, axis=0)
    rounding = precision * (jnp.abs(directions) @ magnitudes) + jnp.finfo(float).eps * spreads[0]
    whitening = directions.T * jnp.where(spreads > _ROUNDINGS * rounding, 1 / spreads, 0.0)
    whitening = inverse_unit[:, None] * whitening
    return centred @ whitening, whitening


@in_float64
def _gram_problem(rows: Array, weights: Array, order: int, quadratic: bool) -> Any:
    weights = weights.astype(jnp.float64)
    shares = jnp.where(weights >= 0, weights / weights.sum(), jnp.nan)
    features, whitening = _whiten(rows, shares)
    if quadratic:
        features = svec(features[:, :, None] * features[:, None, :])
        features = features - shares @ features
    layout = _layout(features.shape[1], order)
    lifted = features[:, layout.monomials].prod(axis=2) * layout.scales
    form = svec(lifted.T @ (shares[:, None] * lifted))
    # Traced input cannot be refused in advance, and must not pass for an empty direction.
    form = jnp.where(jnp.isfinite(rows).all(), form, jnp.nan)

    # Maximise the pseudo-expectation of p, over pseudo-moment matrices of trace 1.
    side, count = len(layout.monomials), layout.moments.max() + 1
    diagonal = np.flatnonzero(svec(np.eye(side)))
    pattern = Pattern(
        np.concatenate([np.zeros(side), 1 + np.arange(triangle(side))]),
        np.concatenate([layout.moments[diagonal], layout.moments]),
        (1 + triangle(side), count),
    )
    a = SparseMatrix(pattern, jnp.concatenate([layout.weights[diagonal], -layout.weights]))
    c = -sum_into(layout.weights * form, layout.moments, count)
    b = jnp.zeros(1 + triangle(side)).at[0].set(1.0)
    return Problem(c, a, b, Cones(zero=1, psd=(side,))), whitening


@in_float64
def _proof(
    c: Array, whitening: Array, solution: Solution, order: int, quadratic: bool
) -> Certificate:
    d = len(whitening)
    layout = _layout(triangle(d) if quadratic else d, order)
    identity = jnp.eye(len(layout.monomials))
    # The dual gives a G that represents p only nearly. Project it onto those that do exactly.
    near = solution.y[0] * svec(identity) - solution.y[1:]
    excess = sum_into(layout.weights * near, layout.moments, len(c)) + c
    exact = smat(near - layout.weights * take(excess, layout.moments))
    ratio = jnp.maximum(jnp.linalg.eigvalsh(exact)[-1], 0.0)
    constant = ratio ** (1 / (2 * order if quadratic else order)) / order
    return Certificate(constant, ratio, ratio * identity - exact, whitening, solution)


@float64_throughout
def _certify(
    rows: Array, weights: Array, order: int, quadratic: bool, options: dict[str, Any]
) -> Certificate:
    problem, whitening = _gram_problem(rows, weights, order, quadratic)
    return _proof(problem.c, whitening, solve(problem, throw=False, **options), order, quadratic)


def _certificate(
    rows: Any, weights: Any, order: int, quadratic: bool, throw: bool, options: dict[str, Any]
) -> Certificate:
    # Rows stay in their own precision, which says what is a direction and what is rounding.
    narrow = isinstance(rows, np.ndarray) and rows.dtype == np.float32
    rows = checked_rows(rows).astype(np.float32) if narrow else checked_rows(rows)
    n, d = rows.shape
    weights = np.ones(n) if weights is None else as_array(weights)
    if weights.shape != (n,):
        raise ValueError(f"Expected one weight for each of {n} rows, got shape {weights.shape}.")
    if not is_traced(weights):
        values = np.asarray(weights)
        if not (np.all(values >= 0) and 0 < values.sum() < math.inf):
            raise ValueError("weights must be finite, non-negative and not all zero.")
    if operator.index(order) < 1:
        raise ValueError(f"order must be at least 1, got {order}.")
    dimension = triangle(d) if quadratic else d
    side, moments = (math.comb(dimension + k - 1, k) for k in (order, 2 * order))
    # The lifted rows are dense, and ten of their entries take the room of a sparse one.
    entries = order * (triangle(side) + n * side // 10)
    Size(side, moments, triangle(side), entries, 1).require_fit(options.get("max_bytes"), _REMEDY)
    certificate = _certify(rows, weights, order, quadratic, options)
    return raise_unless_optimal(certificate, certificate.solution) if throw else certificate


def certify_subgaussian(
    rows: Float[Array, "n d"],
    weights: Float[Array, " n"] | None = None,
    *,
    order: int = 2,
    throw: bool = True,
    **options: Any,
) -> Certificate:
    """The least C with a proof of `E <x, v>^(2k) <= (C k)^k (E <x, v>^2)^k`. Not private.

    x is a centred row, drawn in proportion to `weights`, and k is `order`. `ratio` is `(C k)^k`;
    a Gaussian has ratio 3 at order 2. `throw` and `options` are those of the conic `solve`.
    """
    return _certificate(rows, weights, order, False, throw, options)


def certify_hypercontractive(
    rows: Float[Array, "n d"],
    weights: Float[Array, " n"] | None = None,
    *,
    order: int = 1,
    throw: bool = True,
    **options: Any,
) -> Certificate:
    """The least C with a proof of `E (xQx - E xQx)^(2h) <= (C h)^(2h) |Q|^(2h)`. Not private.

    x is a whitened row, drawn in proportion to `weights`, h is `order`, and the norm is
    Frobenius. `ratio` is `(C h)^(2h)`; a Gaussian has ratio 2 at order 1, where it is also the
    `bound` of `covariance_system`. In the certificate v is `svec(Q)`.
    """
    return _certificate(rows, weights, order, True, throw, options)
