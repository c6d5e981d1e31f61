"""Tables with several rows a person, as a source in which each person takes the place of a row.

How many rows there are is private here, so no message states it.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Int

from dpgauss_jax.backend import Array
from dpgauss_jax.data.rows import BlockFunction, Rows, add_up

# Small enough that rare sizes of people waste little, and large enough to hide Python's own cost.
_BLOCK_ROWS = 2**11
# The proof's bound on rounding holds up to here. Of a person with more, this many evenly spaced
# rows are read, whose mean is within about 0.4% of a deviation of the mean of them all.
MOST_ROWS = 2**16


class PeopleRows(Rows):
    """Person i has the rows `x[order[starts[i] : starts[i] + counts[i]]]`. Only `n` is public.

    A block has a fixed place for each of a run of people, with room for 2^k rows. Those who need
    another k leave their places empty. So a person changes nobody else's place or arithmetic.
    """

    traceable: ClassVar[bool] = False
    x: np.ndarray
    order: Int[np.ndarray, " labelled"]
    starts: Int[np.ndarray, " n"]
    counts: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, x: np.ndarray, codes: Int[np.ndarray, " rows"]) -> "PeopleRows":
        """Rows with equal codes are one person's. Those with a negative code are nobody's."""
        order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        _, starts, counts = np.unique(codes[order], return_index=True, return_counts=True)
        return cls(x, order, starts, counts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts), self.x.shape[1]

    @property
    def by_person(self) -> bool:
        return True

    def sum(self, function: BlockFunction) -> Any:
        return add_up(function(*block) for block in self._blocks())

    def take(self, indices: Int[Array, " m"]) -> "PeopleRows":
        """The people at these positions, in that order."""
        return PeopleRows(self.x, self.order, self.starts[indices], self.counts[indices])

    def in_memory(self) -> "PeopleRows":
        return self

    def _blocks(self) -> Iterator[tuple[np.ndarray, Bool[np.ndarray, "people slots"]]]:
        read = np.minimum(self.counts, MOST_ROWS)
        powers = np.frexp(read - 1)[1]
        for power in np.unique(powers).tolist():
            slots = np.arange(2**power)
            places = max(_BLOCK_ROWS >> power, 1)
            for run in np.unique(np.flatnonzero(powers == power) // places).tolist():
                who = slice(run * places, (run + 1) * places)
                present = (powers[who, None] == power) & (slots < read[who, None])
                spaced = slots * self.counts[who, None] // read[who, None]
                rows = self.order[self.starts[who, None] + np.where(present, spaced, 0)]
                yield np.ascontiguousarray(self.x[rows.ravel()]), present

    def __repr__(self) -> str:
        return f"PeopleRows({self.n} people, {self.d} columns)"
