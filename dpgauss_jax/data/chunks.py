"""Hand chunks of host memory to JAX without a copy, on several cores at once."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Shaped

from dpgauss_jax.data.threads import on_threads
from dpgauss_jax.devices import on_accelerator
from dpgauss_jax.precision import float64_scope

T = TypeVar("T")
U = TypeVar("U")

# JAX on a CPU reads an array in place only if it starts at a multiple of this many bytes.
ALIGNMENT = 64
# One copies a chunk to the device while the other's is summed. More would only fill its memory.
_ACCELERATOR_WORKERS = 2


class Chunk(NamedTuple):
    """`count` rows, one after another from `cells[offset]`. The other cells are padding."""

    cells: Shaped[np.ndarray, " cells"]
    offset: int
    count: int  # type: ignore[assignment]

    def rows(self, d: int) -> Shaped[np.ndarray, "count d"]:
        """A view of the rows."""
        return self.cells[self.offset : self.offset + self.count * d].reshape(self.count, d)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, at an address that JAX can read in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def empty_chunk(count: int, capacity: int, d: int, dtype: Any) -> Chunk:
    """A chunk to write `count` rows into. All of one `capacity` share a compiled program."""
    cells = aligned_empty((capacity * d + ALIGNMENT,), dtype)
    cells[count * d :] = 0
    return Chunk(cells, 0, count)


def chunk_of(x: Shaped[np.ndarray, "n d"], start: int, capacity: int) -> Chunk:
    """The rows from `start` on: a view that begins at an aligned cell before them, or a copy."""
    rows, d = x[start : start + capacity], x.shape[1]
    offset, stray_bytes = divmod(rows.ctypes.data % ALIGNMENT, x.itemsize)
    first = start * d - offset
    stop = first + capacity * d + ALIGNMENT
    if x.flags.c_contiguous and not stray_bytes and first >= 0 and stop <= x.size:
        return Chunk(x.reshape(-1)[first:stop], offset, len(rows))
    chunk = empty_chunk(len(rows), capacity, d, x.dtype)
    chunk.rows(d)[:] = rows
    return chunk


def in_parallel(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map` on threads, with x64 on. Items are drawn in the caller's thread, a few ahead."""
    device = jax.default_device.value

    def run(item: T) -> U:
        # JAX's settings belong to a thread.
        with float64_scope(), jax.default_device(device):
            return work(item)

    # The first item goes alone, or every thread would compile the same program.
    items = iter(items)
    yield from map(run, itertools.islice(items, 1))
    yield from on_threads(run, items, _ACCELERATOR_WORKERS if on_accelerator() else 0)
