"""Lists of linear forms in the moments, with coefficients that are polynomials in the data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from dpgauss_jax.relaxations.moments.basis import Basis
from dpgauss_jax.relaxations.moments.polynomial import ParameterEntry, Polynomial
from dpgauss_jax.symmetric import svec_layout, svec_positions, triangle


class Terms(NamedTuple):
    """Term k adds `values[k] * data product[k] * moment[k]` to form `rows[k]`."""

    rows: Any
    moments: Any
    products: Any
    values: Any


def stack(pieces: Iterable[tuple[int, Terms]]) -> tuple[int, Terms]:
    """Put lists of forms, each with its number of rows, one below another."""
    integers = np.zeros(0, np.int64)
    height, parts = 0, [Terms(integers, integers, integers, np.zeros(0))]
    for rows, terms in pieces:
        terms = Terms(*(a.ravel() for a in np.broadcast_arrays(*terms)))
        kept = terms.values != 0
        parts.append(Terms(*(a[kept] for a in terms._replace(rows=terms.rows + height))))
        height += rows
    return height, Terms(*map(np.concatenate, zip(*parts, strict=True)))


class DataProducts(eqx.Module):
    """Products of parameter entries, as indices into (1, every parameter flattened in turn)."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    factors: Any

    def __call__(self, parameters: Mapping[str, Any]) -> Float[Array, " products"]:
        parts = [jnp.ones(1)]
        for name, shape in self.shapes:
            if name not in parameters:
                raise ValueError(f"No value for {name!r}: pass parameters={{{name!r}: ...}}.")
            value = jnp.asarray(parameters[name])
            if value.shape != shape or jnp.iscomplexobj(value):
                raise ValueError(
                    f"Parameter {name!r} must be real with shape {shape}, got {value.dtype} with "
                    f"shape {value.shape}."
                )
            parts.append(value.astype(jnp.float64).ravel())
        return jnp.concatenate(parts)[self.factors].prod(axis=1)


class FormWriter:
    """Turns reduced polynomials into `Terms`, numbering the products of parameters it meets."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._products: dict[tuple[ParameterEntry, ...], int] = {(): 0}

    def _product(self, entries: tuple[ParameterEntry, ...]) -> int:
        return self._products.setdefault(entries, len(self._products))

    def expectations(self, polynomials: Sequence[Polynomial]) -> tuple[int, Terms]:
        """One form for each polynomial: its pseudo-expectation."""
        listed = [
            (row, self._basis.number[monomial], self._product(entries))
            for row, polynomial in enumerate(polynomials)
            for monomial, entries in polynomial.terms
        ]
        values = np.array([value for p in polynomials for value in p.terms.values()], float)
        rows, moments, products = np.array(listed, np.int64).reshape(-1, 3).T
        return len(polynomials), Terms(rows, moments, products, values)

    def _multiples(self, polynomial: Polynomial, rows: Any, moments: Any, scale: Any) -> list[Any]:
        pieces = []
        for (monomial, entries), value in polynomial.terms.items():
            factors, numbers = self._basis.multiply(moments, monomial)
            pieces.append(
                (0, Terms(rows, numbers, self._product(entries), value * scale * factors))
            )
        return pieces

    def multiples(self, polynomial: Polynomial) -> tuple[int, Terms]:
        """The polynomial times each monomial that keeps it within the degree."""
        rows = np.arange(self._basis.count(self._basis.degree - polynomial.degree))
        return len(rows), stack(self._multiples(polynomial, rows, rows, 1.0))[1]

    def localising(self, matrix: NDArray[Any], side: int) -> tuple[int, Terms]:
        """The svec of `matrix` (Kronecker) `m m^T`, with m the first `side` monomials."""
        outer = [self._basis.multiply(np.arange(side), m) for m in self._basis.monomials[:side]]
        factors, moments = (np.stack(part) for part in zip(*outer, strict=True))
        full_side = len(matrix) * side
        positions, weights = svec_positions(full_side), svec_layout(full_side)[2]
        pieces = []
        for a, b in zip(*np.triu_indices(len(matrix)), strict=True):
            i, j = np.triu_indices(side) if a == b else np.indices((side, side)).reshape(2, -1)
            rows = positions[a * side + i, b * side + j]
            scale = weights[rows] * factors[i, j]
            pieces += self._multiples(matrix[a, b], rows, moments[i, j], scale)
        return triangle(full_side), stack(pieces)[1]

    def data_products(self) -> DataProducts:
        """The products met so far, in the order of their numbers."""
        shapes: dict[str, tuple[int, ...]] = {}
        for entry in sorted({entry for entries in self._products for entry in entries}):
            if shapes.setdefault(entry.name, entry.shape) != entry.shape:
                raise ValueError(f"Parameter {entry.name!r} is declared with two shapes.")
        starts = dict(zip(shapes, np.cumsum([1, *map(math.prod, shapes.values())]), strict=False))
        factors = np.zeros((len(self._products), max(1, *map(len, self._products))), np.int32)
        for row, entries in enumerate(self._products):
            factors[row, : len(entries)] = [starts[e.name] + e.position for e in entries]
        return DataProducts(tuple(shapes.items()), factors)
