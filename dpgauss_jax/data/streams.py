"""Rows that are read again for each pass, so that they need not fit in memory.

Batches are cut anew into chunks of a fixed size, so a row's block depends on its position alone.
Every pass reads every row and compares checksums with the first pass.
"""

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.chunks import Chunk, aligned_empty, empty_chunk, in_parallel
from dpgauss_jax.data.errors import SourceError
from dpgauss_jax.data.kinds import TableLike
from dpgauss_jax.data.labels import column_names
from dpgauss_jax.data.progress import Display, reporter
from dpgauss_jax.data.rows import BlockFunction, HostRows, Rows, RunningSum, chunk_rows

__all__ = ["SourceError", "from_batches"]

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class _History:
    """What one fit has seen of its source. The checksums are as private as the rows."""

    passes: int = 0
    checksums: list[int] = dataclasses.field(default_factory=list, repr=False)


class StreamRows(Rows):
    """Rows from `read`, which yields them all in arrays of any length each time it is called."""

    traceable: ClassVar[bool] = False
    read: Callable[[], Iterator[np.ndarray]]
    shape: tuple[int, int]
    columns: tuple[str, ...] | None = None
    progress: Display = None
    history: _History = eqx.field(default_factory=_History)

    def afresh(self) -> "StreamRows":
        return dataclasses.replace(self, history=_History())

    def sum(self, function: BlockFunction) -> Any:
        total = RunningSum(function, self.d)
        list(self._pass(lambda start, chunk: total.add(chunk)))
        return total.result()

    def take(self, indices: Int[Array, " m"]) -> HostRows:
        positions = np.asarray(indices, np.int64)
        taken = aligned_empty((len(positions), self.d), np.float64)

        def copy(start: int, chunk: Chunk) -> None:
            part = slice(*np.searchsorted(positions, [start, start + chunk.count]))
            taken[part] = chunk.rows(self.d)[positions[part] - start]

        list(self._pass(copy))
        return HostRows(taken)

    def _pass(self, work: Callable[[int, Chunk], T]) -> Iterator[T]:
        """`work` of each chunk and the position of its first row."""
        size, history = chunk_rows(self.d), self.history
        history.passes += 1
        report = reporter(self.progress, history.passes)

        def checked_work(item: tuple[int, Chunk]) -> tuple[T, int]:
            index, chunk = item
            return work(index * size, chunk), zlib.crc32(chunk.rows(self.d).data)

        checksums = []
        for result, checksum in in_parallel(checked_work, enumerate(self._chunks(size))):
            checksums.append(checksum)
            report(min(len(checksums) * size, self.n), self.n)
            yield result
        # Stopping at the first difference would show where it lies.
        if history.checksums and checksums != history.checksums:
            raise SourceError(
                "The source changed between passes, so nothing was released. It must give the "
                "same rows in the same order each time: stop writes to it and turn off shuffling."
            )
        history.checksums = checksums

    def _chunks(self, size: int) -> Iterator[Chunk]:
        """Copies of the rows, so the source may reuse its buffers."""
        seen = 0
        for batch in self.read():
            if seen + len(batch) > self.n:
                raise self._miscounted()
            while len(batch):
                filled = seen % size
                if filled == 0:
                    chunk = empty_chunk(min(size, self.n - seen), size, self.d, np.float64)
                part, batch = batch[: size - filled], batch[size - filled :]
                with np.errstate(all="ignore"):  # a cast's warning would depend on a cell
                    chunk.rows(self.d)[filled : filled + len(part)] = part
                seen += len(part)
                if filled + len(part) == chunk.count:
                    yield chunk
        if seen < self.n:
            raise self._miscounted()

    def _miscounted(self) -> SourceError:
        return SourceError(
            f"The source did not give its {self.n:,} rows, so nothing was released. It is "
            "truncated, has changed, or can be read only once."
        )


def discreetly(read: Callable[[], Iterable[T]], complaint: str) -> Iterator[T]:
    """The items of `read()`. A failure keeps only its type, since its message may quote a row."""
    try:
        yield from read()
        return
    except Exception as error:
        kind = type(error).__name__
    # Out here the first error is not attached to the second.
    raise SourceError(f"{complaint} ({kind}). Nothing was released.")


def from_batches(
    batches: Iterable[TableLike] | Callable[[], Iterable[TableLike]],
    *,
    n: int | None = None,
    columns: Sequence[str] | None = None,
    progress: Display = None,
) -> Rows:
    """Rows for `fit` from batches, which must give the same rows in the same order on each pass.

    Args:
        batches: Anything that can be iterated again and again, or a function that returns a new
            iterator. A batch is an array of shape (rows, columns) or a pandas, Polars or Arrow
            table, of any length.
        n: The number of rows, which is public. Giving it saves a pass to count them.
        columns: The columns of tables to use, or names for those of arrays.
        progress: True prints it, False hides it, and a function receives each `Progress`. By
            default long passes show on a terminal.
    """
    if isinstance(batches, Iterator):
        raise TypeError("batches can be read only once: pass a function that returns the iterator")
    if not (callable(batches) or hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")):
        raise TypeError("batches must be iterable, or a function that returns an iterator")
    if n is not None and not (isinstance(n, int | np.integer) and n > 0):
        raise ValueError(f"n must be a positive integer, got {n!r}")

    def raw() -> Iterator[Any]:
        start: Any = batches if callable(batches) else lambda: batches
        return discreetly(start, "Reading the batches failed: iterate over them to see why")

    wanted, first = column_names(columns), next(raw(), None)
    if first is None:
        raise ValueError("batches is empty")
    array, names = as_table(first, wanted, "batch")
    d = array.shape[1]

    def read() -> Iterator[np.ndarray]:
        for batch in raw():
            array = np.asarray(as_table(batch, names, "batch")[0])
            if array.shape[1] != d:
                raise SourceError(f"Not every batch has {d} columns. Nothing was released.")
            yield array

    count = sum(map(len, read())) if n is None else int(n)
    return StreamRows(read, (count, d), names, progress)
