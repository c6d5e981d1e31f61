"""Sources of rows. A source adds up an integer-valued function of blocks, and nothing else."""

import functools
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, Shaped

from dpgauss_jax.backend import Array
from dpgauss_jax.data.chunks import Chunk, aligned_empty, chunk_of, in_parallel
from dpgauss_jax.devices import on_accelerator

# The proof's bound on rounding within a block holds up to this many rows.
MAX_BLOCK_ROWS = 2**13
# Blocks of about this many cells stay in a core's cache.
_BLOCK_CELLS = 2**18
_MIN_BLOCK_ROWS = 2**10
# Compiled passes take smaller ones: XLA loses time by spreading a larger block over the cores.
_COMPILED_BLOCK_CELLS = 2**13
# Cells handed to the device at a time: enough that the call's own cost is under 2%.
_CHUNK_CELLS = 2**20
# A GPU needs large products to be busy. A float64 copy of a block or chunk this big is 134 MB.
_ACCELERATOR_CELLS = 2**24
# NumPy makes all of a fit's passes over this many cells in less time than XLA compiles one.
UNCOMPILED_CELLS = 2**20

# Which of a block's rows are not padding. With two axes, it groups the rows by person.
Present = Bool[Array, " rows"] | Bool[Array, "people slots"]
# An Equinox module: (block, present) -> a pytree of int64 arrays.
BlockFunction = Callable[[Shaped[Array, "rows d"], Present], Any]


def block_rows(d: int, cells_on_cpu: int = _BLOCK_CELLS) -> int:
    """The most rows in a block of this width, on the default device."""
    cells = _ACCELERATOR_CELLS if on_accelerator() else cells_on_cpu
    return max(_MIN_BLOCK_ROWS, min(MAX_BLOCK_ROWS, cells // d))


def _compiled_block_rows(d: int) -> int:
    return block_rows(d, _COMPILED_BLOCK_CELLS)


def chunk_rows(d: int) -> int:
    """The most rows in a chunk of this width: a whole number of blocks."""
    size = _compiled_block_rows(d)
    if on_accelerator():
        return size * max(1, _ACCELERATOR_CELLS // (size * d))
    return size * max(2, _CHUNK_CELLS // (size * d))


class Rows(eqx.Module):
    """A table whose shape is public and whose values are private.

    Which block a row falls in depends on its position alone, and it is present in exactly one.
    """

    # Whether `sum` and `take` can be traced. If not, Python drives the passes.
    traceable: ClassVar[bool] = True
    if TYPE_CHECKING:  # each source has it, as a field or a property

        @property
        def shape(self) -> tuple[int, int]: ...

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.shape[0]

    @property
    def d(self) -> int:
        """The number of columns."""
        return self.shape[1]

    @property
    def by_person(self) -> bool:
        """Whether `n` and `take` count people, each of whom may have many rows."""
        return False

    @abstractmethod
    def sum(self, function: BlockFunction) -> Any:
        """The sum of `function` over blocks of at most `MAX_BLOCK_ROWS` rows."""

    @abstractmethod
    def take(self, indices: Int[Array, " m"]) -> "Rows":
        """The rows at strictly increasing positions, in memory."""

    def in_memory(self) -> "Rows":
        """These rows, held where many passes over them are cheap."""
        return self if self.traceable else self.take(np.arange(self.n))

    def afresh(self) -> "Rows":
        """This source for a new fit, with no memory of earlier passes."""
        return self


@eqx.filter_jit
def sum_blocks(x: Shaped[Array, "n d"], count: Any, function: BlockFunction) -> Any:
    """The sum of `function` over the first `count` rows of an array."""
    blocks = -(-len(x) // _compiled_block_rows(x.shape[1]))
    size = -(-len(x) // blocks)

    def one_block(index: Any) -> Any:
        # The last block steps back to stay inside the array, and masks the rows already seen.
        start = jnp.minimum(index * size, len(x) - size)
        position = start + jnp.arange(size)
        present = (position >= index * size) & (position < count)
        return function(jax.lax.dynamic_slice_in_dim(x, start, size), present)

    if blocks == 1:
        return function(x, jnp.arange(size) < count)

    def add(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, one_block(index))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, 0))
    return jax.lax.fori_loop(0, blocks, add, zero)


class ArrayRows(Rows):
    """Rows in one JAX array, of any real type."""

    x: Shaped[Array, "n d"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1]

    def sum(self, function: BlockFunction) -> Any:
        return sum_blocks(self.x, self.n, function)

    def take(self, indices: Int[Array, " m"]) -> "ArrayRows":
        return ArrayRows(jnp.asarray(self.x)[indices])


@functools.partial(jax.jit, static_argnums=(4, 5), donate_argnums=0)
def _add_chunk(
    total: Any, cells: Array, span: Int[Array, " 2"], arrays: Any, rest: Any, shape: tuple[int, int]
) -> Any:
    function, (size, d), (offset, count) = eqx.combine(arrays, rest), shape, span

    def add(index: Array, total: Any) -> Any:
        block = jax.lax.dynamic_slice_in_dim(cells, offset + index * size * d, size * d)
        part = function(block.reshape(size, d), index * size + jnp.arange(size) < count)
        return jax.tree.map(jnp.add, total, part)

    return jax.lax.fori_loop(0, (count + size - 1) // size, add, total)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _one_row(arrays: Any, rest: Any, d: int) -> Any:
    """Only its shapes are asked for, which `jit` remembers."""
    return eqx.combine(arrays, rest)(jnp.zeros((1, d)), jnp.zeros(1, bool))


class RunningSum:
    """The sum of a function over chunks, which stays on the device until it is asked for."""

    def __init__(self, function: BlockFunction, d: int) -> None:
        arrays, self._rest = eqx.partition(function, eqx.is_array)
        self._arrays, self._block_shape = jax.device_put(arrays), (_compiled_block_rows(d), d)
        shapes = _one_row.eval_shape(self._arrays, self._rest, d)
        self._zero = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        # A thread takes a total out while it adds to it, so there is at most one for each thread.
        self._totals: deque[Any] = deque()

    def add(self, chunk: Chunk) -> None:
        """Add a chunk with room for `chunk_rows(d)` rows. Threads may call this at once."""
        try:
            total = self._totals.pop()
        except IndexError:
            total = jax.device_put(jax.tree.map(np.copy, self._zero))
        span = np.array([chunk.offset, chunk.count])
        total = _add_chunk(total, chunk.cells, span, self._arrays, self._rest, self._block_shape)
        # Waiting keeps chunks from piling up ahead of the device.
        self._totals.append(jax.block_until_ready(total))

    def result(self) -> Any:
        """The sum so far, on the host."""
        return add_up([self._zero, *jax.device_get(list(self._totals))])


def add_up(parts: Iterable[Any]) -> Any:
    """The exact sum of pytrees of integers, on the host."""
    return functools.reduce(functools.partial(jax.tree.map, np.add), parts)


class HostRows(Rows):
    """Rows in a NumPy array, which a CPU reads in place and other devices a chunk at a time.

    No program depends on the number of rows, and a small table needs none.
    """

    traceable: ClassVar[bool] = False
    x: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1]

    def sum(self, function: BlockFunction) -> Any:
        if self.x.size <= UNCOMPILED_CELLS:
            blocks = np.array_split(self.x, -(-self.n // block_rows(self.d)) or 1)
            return add_up(function(block, np.ones(len(block), bool)) for block in blocks)
        size, total = chunk_rows(self.d), RunningSum(function, self.d)

        def add_from(start: int) -> None:
            total.add(chunk_of(self.x, start, size))

        list(in_parallel(add_from, range(0, self.n, size)))
        return total.result()

    def in_memory(self) -> "HostRows":
        return self

    def take(self, indices: Int[Array, " m"]) -> "HostRows":
        positions, size = np.asarray(indices), chunk_rows(self.d)
        taken = aligned_empty((len(positions), self.d), self.x.dtype)

        def copy_from(start: int) -> None:
            part = slice(start, start + size)
            # np.take is the faster, but would first copy the whole of any other array.
            if self.x.flags.c_contiguous and self.x.flags.aligned:
                np.take(self.x, positions[part], axis=0, out=taken[part], mode="clip")
            else:
                taken[part] = self.x[positions[part]]

        list(in_parallel(copy_from, range(0, len(positions), size)))
        return HostRows(taken)
