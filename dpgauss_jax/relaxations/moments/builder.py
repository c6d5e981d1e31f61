"""From polynomial constraints and a degree to a moment relaxation."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.memory import Size, TooLargeError
from dpgauss_jax.relaxations.moments.basis import Basis, count_monomials
from dpgauss_jax.relaxations.moments.forms import FormWriter, stack
from dpgauss_jax.relaxations.moments.polynomial import (
    Polynomial,
    Polynomials,
    as_polynomial,
    flatten,
)
from dpgauss_jax.relaxations.moments.reduction import Reduction
from dpgauss_jax.relaxations.moments.relaxation import Relaxation
from dpgauss_jax.symmetric import triangle

REMEDY = (
    "Lower the degree or the number of variables. To weight the rows of a table, use "
    "pairwise_system (hundreds of rows) or the packing form in dpgauss_jax.sdp.entropy (millions)."
)

# Entries that are equal on paper can differ by the order in which they were summed.
_SYMMETRY_TOLERANCE = 1e-10
_MAX_PRODUCTS = 1_000_000  # each is multiplied out in Python


class Outline(NamedTuple):
    """What the size of a constraint depends on. `terms` is the most in any entry."""

    side: int
    degree: int
    terms: int


def check_degree(degree: int, least: int = 2) -> None:
    if operator.index(degree) < least or degree % 2:
        raise ValueError(f"degree must be an even integer of at least {least}, got {degree}.")


def estimate_size(
    counts: Sequence[int], inequalities: Iterable[Outline], equalities: Iterable[Outline] = ()
) -> Size:
    """The size of a relaxation that has `counts[k]` monomials of degree at most k."""
    degree = len(counts) - 1
    side, moments = counts[degree // 2], counts[degree] - 1
    blocks = [(triangle(side), 1)]
    blocks += [(triangle(g.side * counts[(degree - g.degree) // 2]), g.terms) for g in inequalities]
    blocks += [(counts[degree - h.degree], h.terms) for h in equalities]
    return Size(
        side=side,
        variables=moments,
        rows=sum(rows for rows, _ in blocks),
        entries=sum(rows * terms for rows, terms in blocks),
        core=min(moments, sum(rows for rows, terms in blocks if terms > 1)),
    )


def _outline(matrix: NDArray[Any]) -> Outline:
    entries = list(matrix.flat)
    return Outline(len(matrix), max(p.degree for p in entries), max(len(p.terms) for p in entries))


def _one_by_one(polynomial: Polynomial) -> NDArray[Any]:
    return np.full((1, 1), polynomial, object)


def _symmetric(matrix: Any, reduction: Reduction) -> NDArray[Any]:
    array = np.asarray(matrix, dtype=object)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"matrix_inequalities must be a list of square matrices; one has shape {array.shape}."
        )
    array = np.array([reduction.reduce(p) for p in flatten(array)], object).reshape(array.shape)
    largest = max((abs(value) for p in array.flat for value in p.terms.values()), default=0.0)
    for i, j in zip(*np.triu_indices(len(array), 1), strict=True):
        difference = (array[i, j] - array[j, i]).terms.values()
        if any(abs(value) > _SYMMETRY_TOLERANCE * largest for value in difference):
            raise ValueError(f"A matrix inequality is not symmetric: see entry ({i}, {j}).")
    return array


def _subsets(outlines: Sequence[Outline], room: int, start: int = 0) -> Iterator[tuple[int, ...]]:
    """The non-empty sets of constraints whose product has degree at most `room`."""
    for i in range(start, len(outlines)):
        if (left := room - max(outlines[i].degree, 1)) >= 0:
            yield (i,)
            if left:
                yield from ((i, *rest) for rest in _subsets(outlines, left, i + 1))


def product_outlines(outlines: Sequence[Outline], degree: int) -> Iterator[Outline]:
    """Outlines of the constraints and of all their products that fit the degree."""
    for subset in _subsets(outlines, degree):
        side, total, terms = 1, 0, 1
        for g in map(outlines.__getitem__, subset):
            side, total, terms = side * g.side, total + g.degree, terms * g.terms
        yield Outline(side, total, terms)


def relax(
    *,
    degree: int,
    equalities: Polynomials = (),
    inequalities: Polynomials = (),
    matrix_inequalities: Iterable[Polynomials] = (),
    variables: Polynomials = (),
    products: bool = False,
    max_bytes: float | None = None,
) -> Relaxation:
    """The moment relaxation of a polynomial system.

    Args:
        degree: the highest degree that has a pseudo-expectation; even.
        equalities: polynomials that are zero, in any nesting of lists and arrays. Those with one
            or two terms and no parameters, such as `w**2 - w`, also shrink the basis.
        inequalities: polynomials that are non-negative.
        matrix_inequalities: symmetric matrices of polynomials that are positive semidefinite.
        variables: any variables that appear in no constraint.
        products: also impose every product of distinct inequalities that fits the degree, as the
            paper's definition of a constrained pseudo-distribution does. Tighter and larger.
        max_bytes: refuse a relaxation estimated to need more; by default half the memory.

    Raises:
        TooLargeError: from counting monomials, before any matrix is built.
    """
    check_degree(degree)
    equalities = flatten(equalities)
    reduction = Reduction(equalities)
    given = [*map(_one_by_one, flatten(inequalities)), *matrix_inequalities]
    matrices = [_symmetric(matrix, reduction) for matrix in given]
    mentioned = equalities + flatten(given) + flatten(variables)
    names = sorted({name for p in mentioned for monomial, _ in p.terms for name in monomial})

    outlines = [_outline(matrix) for matrix in matrices]
    equality_outlines = [_outline(_one_by_one(p)) for p in reduction.remaining]
    highest = max((g.degree for g in outlines + equality_outlines), default=0)
    if highest > degree:
        least = highest + highest % 2
        raise ValueError(f"A constraint has degree {highest}, so degree must be at least {least}.")
    counts = count_monomials(reduction, names, degree, REMEDY)
    if counts[-1] == 1:
        raise ValueError("The system leaves no variable free; list some in `variables`.")
    if products:
        imposed = list(itertools.islice(product_outlines(outlines, degree), _MAX_PRODUCTS + 1))
        if len(imposed) > _MAX_PRODUCTS:
            raise TooLargeError(
                f"Over {_MAX_PRODUCTS:,} products of inequalities fit this degree. Pass "
                "products=False and list the ones you need."
            )
    estimate_size(counts, imposed if products else outlines, equality_outlines).require_fit(
        max_bytes, REMEDY
    )

    if products:
        matrices = [_product(matrices, subset, reduction) for subset in _subsets(outlines, degree)]
    return _build(Basis(reduction, names, degree), matrices)


def _product(matrices: list[Any], subset: tuple[int, ...], reduction: Reduction) -> NDArray[Any]:
    product = matrices[subset[0]]
    for i in subset[1:]:
        product = np.frompyfunc(reduction.reduce, 1, 1)(np.kron(product, matrices[i]))
    return product


def _build(basis: Basis, matrices: list[NDArray[Any]]) -> Relaxation:
    writer = FormWriter(basis)
    scalars, blocks = [], [(_one_by_one(as_polynomial(1)), basis.count(basis.degree // 2))]
    for matrix in matrices:
        degree = _outline(matrix).degree
        # A constraint with no variables gains nothing from being multiplied by squares.
        side = basis.count((basis.degree - degree) // 2) if degree else 1
        if side * len(matrix) == 1:
            scalars.append(matrix[0, 0])
        else:
            blocks.append((matrix, side))
    zero = stack(writer.multiples(p) for p in basis.reduction.remaining)
    psd = [writer.localising(matrix, side) for matrix, side in blocks]
    cones = Cones(zero[0], len(scalars), tuple(side * len(matrix) for matrix, side in blocks))
    _, terms = stack([zero, writer.expectations(scalars), *psd])
    return Relaxation(basis, cones, terms, writer.data_products())
