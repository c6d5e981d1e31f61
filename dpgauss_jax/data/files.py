"""Streams from memory-mapped arrays and Parquet files."""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.labels import column_names
from dpgauss_jax.data.parquet import Part, PathLike, cells_of, find_parts, load_arrow
from dpgauss_jax.data.progress import Display
from dpgauss_jax.data.rows import Rows, chunk_rows
from dpgauss_jax.data.streams import SourceError, StreamRows, discreetly

__all__ = ["from_memmap", "from_parquet"]

# Touching one page can map its neighbours, as far as a huge page reaches.
_NEIGHBOURHOOD_BYTES = 2**22


class MappedRows(StreamRows):
    """A stream that is also an array, for the methods that need one."""

    x: np.ndarray = eqx.field(kw_only=True)


def _whole_map(x: Any) -> Any:
    """The `np.memmap` that `x` is a view of, or None."""
    while isinstance(x, np.ndarray):
        if isinstance(x, np.memmap) and isinstance(x.base, mmap.mmap):
            return x
        x = x.base
    return None


def is_mapped(x: Any) -> bool:
    """Whether `x` is a plain view of an `np.memmap`."""
    return not isinstance(x, np.ma.MaskedArray) and _whole_map(x) is not None


def _check_length(whole: Any) -> None:
    """Reading past the end of a mapped file would kill the process."""
    if whole.base.size() < whole.offset + whole.nbytes:
        raise SourceError("The memory-mapped file is truncated. Nothing was released.")


def _drop_pages(whole: Any, part: np.ndarray) -> None:
    """Leave the pages that were read to the system's file cache, outside this process."""
    # A copy-on-write map would lose its edits.
    if whole.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    origin = whole.ctypes.data - whole.offset % mmap.ALLOCATIONGRANULARITY
    low, high = (address - origin for address in np.lib.array_utils.byte_bounds(part))
    start = max(0, low - _NEIGHBOURHOOD_BYTES) // mmap.PAGESIZE * mmap.PAGESIZE
    whole.base.madvise(mmap.MADV_DONTNEED, start, high + _NEIGHBOURHOOD_BYTES - start)


def from_memmap(x: np.ndarray, *, progress: Display = None) -> Rows:
    """Rows for `fit` from an `np.memmap` or a view of one, as `np.load(mmap_mode="r")` gives.

    `fit` does this itself when given one. `progress` is as in `from_batches`.
    """
    if not is_mapped(x):
        raise TypeError("x must be memory-mapped: open it with np.load(path, mmap_mode='r')")
    whole, x = _whole_map(x), np.asarray(x)
    as_table(x[:0] if x.ndim == 2 else x)
    _check_length(whole)

    def read() -> Iterator[np.ndarray]:
        size = chunk_rows(x.shape[1])
        for start in range(0, len(x), size):
            _check_length(whole)
            yield x[start : start + size]
            _drop_pages(whole, x[start : start + size])

    return MappedRows(read, (len(x), x.shape[1]), None, progress, x=x)


def _part(path: Path) -> Iterator[Part]:
    yield Part(path)


def _blocks(path: Path, names: Sequence[str]) -> Iterator[np.ndarray]:
    return Part(path).blocks(names)


def _damaged(path: Path) -> str:
    return f"{path} cannot be read: it is truncated, damaged or not a Parquet file"


def from_parquet(
    paths: PathLike | Iterable[PathLike],
    *,
    columns: Sequence[str] | None = None,
    progress: Display = None,
) -> Rows:
    """Rows for `fit` from Parquet files, read one after another. Nulls become NaN.

    Args:
        paths: A file, a folder whose parts are taken in order of path, or several such.
        columns: The columns to use. By default, those of numbers or booleans in the first file.
        progress: As in `from_batches`.
    """
    load_arrow()
    files, wanted, n = find_parts(paths), column_names(columns), 0
    names: tuple[str, ...] = wanted or ()
    for path in files:
        [part] = discreetly(partial(_part, path), _damaged(path))
        try:
            n, names = n + part.n, cells_of(part.empty, names or wanted)[1]
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def read() -> Iterator[np.ndarray]:
        for path in files:
            yield from discreetly(partial(_blocks, path, names), _damaged(path))

    return StreamRows(read, (n, len(names)), names, progress)
