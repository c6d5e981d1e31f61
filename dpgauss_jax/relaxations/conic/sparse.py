"""Sparse matrices whose pattern is fixed at compile time and whose values may be traced."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

# Rows are made dense this many numbers at a time: enough for a fast matmul, little for memory.
_CHUNK_ENTRIES = 2**20
# One scattered product costs about as much as this many multiply-adds inside a matmul.
_SCATTER_COST = 64
# Products are listed one by one only while the list stays within this multiple of the entries.
_MAX_PAIRS_PER_ENTRY = 8


def index_array(indices: ArrayLike) -> Array:
    """Constant indices, hidden from XLA's constant folding, which takes seconds on long arrays."""
    return jax.lax.optimization_barrier(jnp.asarray(np.asarray(indices, np.uint32)))


def take(values: Array, indices: ArrayLike) -> Array:
    """`values[indices]` for constant indices known to be in range."""
    if np.size(indices) == 0:
        return jnp.zeros(np.shape(indices), values.dtype)
    return values.at[index_array(indices)].get(mode="promise_in_bounds")


def sum_into(values: Array, indices: ArrayLike, size: int) -> Array:
    """Add each value to the slot that its constant index names."""
    total = jnp.zeros(size, values.dtype)
    if np.size(indices) == 0:
        return total
    return total.at[index_array(indices)].add(values, mode="promise_in_bounds")


def max_into(values: Array, indices: ArrayLike, size: int) -> Array:
    """As `sum_into`, keeping the largest of the non-negative values."""
    largest = jnp.zeros(size, values.dtype)
    if np.size(indices) == 0:
        return largest
    return largest.at[index_array(indices)].max(values, mode="promise_in_bounds")


class Pattern:
    """Where a matrix has entries. Equal patterns share compiled code."""

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> None:
        self.rows: NDArray[np.int64] = np.array(rows, np.int64)
        self.columns: NDArray[np.int64] = np.array(columns, np.int64)
        self.shape = (int(shape[0]), int(shape[1]))
        if self.rows.ndim != 1 or self.rows.shape != self.columns.shape:
            raise ValueError("Row and column indices must be vectors of one length.")
        for indices, size in zip((self.rows, self.columns), self.shape, strict=True):
            if np.any((indices < 0) | (indices >= size)):
                raise ValueError(f"An index lies outside a matrix of shape {self.shape}.")
            indices.flags.writeable = False
        flat = np.sort(self.rows * self.shape[1] + self.columns)
        if np.any(flat[1:] == flat[:-1]):
            raise ValueError("An entry is listed twice; add the duplicates together first.")
        digest = hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest()
        self._key = (self.shape, digest)

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self)})"


def merged_pattern(
    rows: NDArray[np.int64], columns: NDArray[np.int64], shape: tuple[int, int]
) -> tuple[Pattern, NDArray[np.intp]]:
    """The pattern of a list of positions with repeats, and each position's entry in it."""
    width = max(shape[1], 1)
    flat, slots = np.unique(rows * width + columns, return_inverse=True)
    return Pattern(flat // width, flat % width, shape), slots


def _grouped(rows: NDArray[np.int64], count: int) -> tuple[Any, Any, Any]:
    """An order that sorts entries by row, and each row's start and length in that order."""
    lengths = np.bincount(rows, minlength=count)
    return np.argsort(rows, kind="stable"), np.cumsum(lengths) - lengths, lengths


class SparseMatrix(eqx.Module):
    """A matrix with `values[k]` at `(pattern.rows[k], pattern.columns[k])`."""

    pattern: Pattern = eqx.field(static=True)
    values: Float[Array, " entries"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __matmul__(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        products = self.values * take(vector, self.pattern.columns)
        return sum_into(products, self.pattern.rows, self.shape[0])

    def transposed_times(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        products = self.values * take(vector, self.pattern.rows)
        return sum_into(products, self.pattern.columns, self.shape[1])

    def dense(self) -> Float[Array, "m n"]:
        where = (index_array(self.pattern.rows), index_array(self.pattern.columns))
        return jnp.zeros(self.shape, self.values.dtype).at[where].set(self.values)

    def gram(self) -> Float[Array, "n n"]:
        """The dense product of the transpose with the matrix."""
        lengths = np.bincount(self.pattern.rows, minlength=1)
        pairs = int(lengths @ lengths)
        multiply_adds = np.count_nonzero(lengths) * self.shape[1] ** 2
        if pairs <= min(_MAX_PAIRS_PER_ENTRY * len(self.pattern), multiply_adds / _SCATTER_COST):
            return self._gram_by_pairs()
        return self._gram_by_chunks()

    def _gram_by_pairs(self) -> Float[Array, "n n"]:
        (m, n), rows, columns = self.shape, self.pattern.rows, self.pattern.columns
        order, starts, lengths = _grouped(rows, m)
        partners = lengths[rows]
        left = np.repeat(np.arange(len(rows)), partners)
        rank = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
        right = order[starts[rows[left]] + rank]
        products = take(self.values, left) * take(self.values, right)
        where = (index_array(columns[left]), index_array(columns[right]))
        return jnp.zeros((n, n), products.dtype).at[where].add(products)

    def _gram_by_chunks(self) -> Float[Array, "n n"]:
        n = self.shape[1]
        used, rows = np.unique(self.pattern.rows, return_inverse=True)
        height = min(len(used), max(_CHUNK_ENTRIES // n, n // 4))
        order, starts, lengths = _grouped(rows // height, -(-len(used) // height))
        rank = np.arange(lengths.max())
        real = rank < lengths[:, None]
        entries = order[np.where(real, starts[:, None] + rank, 0)]
        # Padding lands in a spare row, which is cut off.
        places = np.where(
            real, rows[entries] % height * n + self.pattern.columns[entries], height * n
        )

        def add_chunk(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            flat = jnp.zeros(height * n + 1, total.dtype).at[chunk[0]].set(chunk[1])
            block = flat[:-1].reshape(height, n)
            return total + block.T @ block, None

        chunks = (index_array(places), take(self.values, entries))
        return jax.lax.scan(add_chunk, jnp.zeros((n, n), self.values.dtype), chunks)[0]


Matrix = Float[Array, "m n"] | SparseMatrix


def transposed_times(a: Matrix, vector: Float[Array, " m"]) -> Float[Array, " n"]:
    return a.transposed_times(vector) if isinstance(a, SparseMatrix) else vector @ a
