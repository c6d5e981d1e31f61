"""Number the monomials of a relaxation, and count them without listing them."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpgauss_jax.relaxations.conic.memory import TooLargeError
from dpgauss_jax.relaxations.moments.polynomial import Monomial, Polynomial
from dpgauss_jax.relaxations.moments.reduction import Reduction

# Listing one group's monomials in Python takes seconds and hundreds of megabytes beyond this.
_MAX_LISTED = 2_000_000


def cumulative_counts(groups: Iterable[Sequence[int]], degree: int) -> list[int]:
    """How many monomials have degree at most 0, 1, ..., `degree`.

    Each group of variables is given by its own number of monomials of each exact degree.
    """
    counts = [1] + [0] * degree
    for group in groups:
        counts = [sum(counts[k - j] * group[j] for j in range(k + 1)) for k in range(degree + 1)]
    return list(itertools.accumulate(counts))


def count_monomials(
    reduction: Reduction, names: Sequence[str], degree: int, remedy: str
) -> list[int]:
    """`cumulative_counts` for the monomials that `reduction` leaves."""

    def count(group: list[str]) -> list[int]:
        counts = [0] * (degree + 1)
        for monomial in itertools.islice(reduction.monomials(group, degree), _MAX_LISTED + 1):
            counts[len(monomial)] += 1
        if sum(counts) > _MAX_LISTED:
            raise TooLargeError(f"This relaxation has over {_MAX_LISTED:,} moments. {remedy}")
        return counts

    return cumulative_counts(map(count, reduction.independent_groups(names)), degree)


class Basis:
    """The reduced monomials up to a degree, numbered by rising degree; number 0 is the constant."""

    def __init__(self, reduction: Reduction, names: Sequence[str], degree: int) -> None:
        self.reduction, self.degree = reduction, degree
        self.names = {name: i for i, name in enumerate(sorted(names))}
        self.monomials = list(reduction.monomials(list(self.names), degree))
        self.number = {monomial: i for i, monomial in enumerate(self.monomials)}
        self._degrees = np.array([len(monomial) for monomial in self.monomials])

    def __len__(self) -> int:
        return len(self.monomials)

    def count(self, degree: int) -> int:
        """How many monomials have at most this degree."""
        return int(np.searchsorted(self._degrees, degree, side="right"))

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        """Rewrite a polynomial in this basis, or say why it has no pseudo-expectation."""
        reduced = self.reduction.reduce(polynomial)
        unknown = {name for monomial, _ in reduced.terms for name in monomial} - self.names.keys()
        if unknown:
            raise ValueError(
                f"The relaxation has no variable {min(unknown)}. List variables that appear in no "
                "constraint in relax(variables=...)."
            )
        if reduced.degree > self.degree:
            raise ValueError(
                f"A polynomial of degree {reduced.degree} has no pseudo-expectation in a "
                f"relaxation of degree {self.degree}; raise the relaxation's degree."
            )
        return reduced

    @cached_property
    def _times_variable(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        shape = (self.count(self.degree - 1), len(self.names))
        factors, numbers = np.empty(shape), np.empty(shape, np.int64)
        for i, monomial in enumerate(self.monomials[: shape[0]]):
            for name, j in self.names.items():
                factor, product = self.reduction.reduce_monomial(tuple(sorted((*monomial, name))))
                factors[i, j], numbers[i, j] = factor, self.number[product]
        return factors, numbers

    def multiply(
        self, numbers: NDArray[np.int64], monomial: Monomial
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Factors and numbers of many basis monomials times one monomial, within the degree."""
        factor_table, number_table = self._times_variable
        factors = np.ones(len(numbers))
        for name in monomial:
            factors = factors * factor_table[numbers, self.names[name]]
            numbers = number_table[numbers, self.names[name]]
        return factors, numbers
