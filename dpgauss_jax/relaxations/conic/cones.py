"""The cones of a problem."""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpgauss_jax.symmetric import smat, triangle


@dataclass(frozen=True)
class Cones:
    """What is asked of the slack `s = b - a @ x`, in the order of its rows.

    Attributes:
        zero: rows with `s = 0`.
        nonnegative: rows with `s >= 0`.
        psd: sides of positive semidefinite blocks, each taking the rows of its `svec`.
        entropy: rows with `s >= 0` that also add `s ln s - s` to the objective.
    """

    zero: int = 0
    nonnegative: int = 0
    psd: tuple[int, ...] = ()
    entropy: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "psd", tuple(operator.index(side) for side in self.psd))
        counts = [operator.index(count) for count in (self.zero, self.nonnegative, self.entropy)]
        if min(counts) < 0 or any(side < 1 for side in self.psd):
            raise ValueError(f"Row counts must be at least 0 and sides at least 1, got {self}.")

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        return self.zero + self.nonnegative + sum(map(triangle, self.psd)) + self.entropy

    @property
    def entropy_rows(self) -> slice:
        return slice(self.size - self.entropy, self.size)

    @cached_property
    def psd_rows(self) -> list[slice]:
        """The rows of each semidefinite block."""
        ends = self.zero + self.nonnegative + np.cumsum([triangle(side) for side in self.psd])
        return [
            slice(int(end) - triangle(side), int(end))
            for side, end in zip(self.psd, ends, strict=True)
        ]

    def blocks(self, vector: Any) -> list[Any]:
        """The semidefinite blocks of a slack or dual vector, as matrices."""
        return [smat(vector[..., rows]) for rows in self.psd_rows]
