"""Sparse polynomials in named variables, with coefficients that may depend on parameters."""

import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class ParameterEntry(NamedTuple):
    """One number of a named array that is supplied when the relaxation is solved."""

    name: str
    shape: tuple[int, ...]
    position: int

    def __str__(self) -> str:
        return _label(self.name, np.unravel_index(self.position, self.shape))


# A product is the sorted tuple of its factors, with repeats.
Monomial = tuple[str, ...]
Term = tuple[Monomial, tuple[ParameterEntry, ...]]


class Polynomial:
    """Made by arithmetic on `variables`, `parameters` and numbers. Immutable.

    NumPy object arrays of polynomials support `@`, `sum`, `np.outer` and broadcasting.
    """

    __slots__ = ("terms",)

    def __init__(self, terms: Mapping[Term, float]) -> None:
        self.terms = {term: value for term, value in terms.items() if value != 0}

    @property
    def degree(self) -> int:
        """The degree in the variables; parameters count as numbers."""
        return max((len(monomial) for monomial, _ in self.terms), default=0)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        total = dict(self.terms)
        for term, value in as_polynomial(other).terms.items():
            total[term] = total.get(term, 0.0) + value
        return Polynomial(total)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        others = as_polynomial(other).terms.items()
        product: dict[Term, float] = defaultdict(float)
        for (monomial, entries), value in self.terms.items():
            for (monomial2, entries2), value2 in others:
                term = tuple(sorted(monomial + monomial2)), tuple(sorted(entries + entries2))
                product[term] += value * value2
        return Polynomial(product)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Polynomial):
            raise TypeError("Cannot divide by a polynomial; pass the reciprocal as a parameter.")
        return self * (1 / other)

    def __pow__(self, exponent: int) -> "Polynomial":
        if not isinstance(exponent, numbers.Integral) or exponent < 0:
            raise ValueError(f"A power must be a non-negative integer, got {exponent!r}.")
        return math.prod([self] * exponent, start=as_polynomial(1))

    def __repr__(self) -> str:
        def show(term: Term, value: float) -> str:
            powers = Counter([*map(str, term[1]), *term[0]]).items()
            factors = [name if power == 1 else f"{name}^{power}" for name, power in powers]
            return " ".join(factors if factors and value == 1 else [f"{value:g}", *factors])

        return " + ".join(show(*item) for item in self.terms.items()).replace("+ -", "- ") or "0"


# A polynomial or a number, or any array or list of them.
Polynomials = Polynomial | ArrayLike | Iterable[object]


def as_polynomial(value: Any) -> Polynomial:
    """A polynomial unchanged, or a real number as a constant."""
    if isinstance(value, Polynomial):
        return value
    if isinstance(value, bool | np.bool_):
        raise TypeError(
            "Got a truth value in place of a polynomial. Write the constraint p == q or p >= q "
            "as p - q."
        )
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"A coefficient must be a Python or NumPy real number, got {type(value).__name__}. "
            "Declare JAX arrays with `parameters` and pass their values when solving."
        )
    if not math.isfinite(value):
        raise ValueError(f"A coefficient must be finite, got {value}.")
    return Polynomial({((), ()): float(value)})


def flatten(polynomials: Any) -> list[Polynomial]:
    """The polynomials of any nesting of lists and NumPy arrays, in order."""
    if isinstance(polynomials, np.ndarray):
        return [p for item in polynomials.flat for p in flatten(item)]
    if isinstance(polynomials, Iterable) and not isinstance(polynomials, str):
        return [p for item in polynomials for p in flatten(item)]
    return [as_polynomial(polynomials)]


def _label(name: str, index: tuple[Any, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _array_of(terms: list[Term], shape: tuple[int, ...]) -> Any:
    return np.array([Polynomial({term: 1.0}) for term in terms], object).reshape(shape)[()]


def variables(name: str, *shape: int) -> Any:
    """Unknowns: one polynomial, or a NumPy array of them. The name is their identity."""
    return _array_of([((_label(name, index),), ()) for index in np.ndindex(shape)], shape)


def parameters(name: str, *shape: int) -> Any:
    """Placeholders for data, given as `parameters={name: array}` when solving.

    One relaxation and one compilation then serve all data of that shape, under `jit` and `vmap`.
    """
    entries = [ParameterEntry(name, shape, position) for position in range(math.prod(shape))]
    return _array_of([((), (entry,)) for entry in entries], shape)
