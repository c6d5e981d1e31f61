"""Symmetric matrices as vectors, with the Frobenius norm becoming the Euclidean one."""

import math
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

A = TypeVar("A", bound=jax.Array | np.ndarray)


def triangle(side: int) -> int:
    """The number of entries on and above the diagonal."""
    return side * (side + 1) // 2


def svec_layout(side: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """The row, the column and the multiplier of each entry of `svec`."""
    rows, columns = np.triu_indices(side)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def svec_positions(side: int) -> NDArray[np.intp]:
    """Where each entry of a symmetric matrix sits in its `svec`."""
    rows, columns = np.triu_indices(side)
    positions = np.empty((side, side), np.intp)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def _like(array: Any, factors: NDArray[np.float64]) -> Any:
    """The factors with the array's rank, and its precision if that is single."""
    single = array.dtype == np.float32
    return factors.astype(np.float32 if single else np.float64)[(None,) * (array.ndim - 1)]


def svec(matrix: A) -> A:
    """The upper triangle of the last two axes, row by row, with off-diagonals times sqrt(2).

    The factor makes `svec(a) @ svec(b)` the trace of `a @ b`. Takes NumPy or JAX arrays.
    """
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"svec needs square matrices, got shape {matrix.shape}.")
    rows, columns, factors = svec_layout(matrix.shape[-1])
    entries = matrix[..., rows, columns]
    return entries * _like(entries, factors)


def smat(vector: A) -> A:
    """The inverse of `svec`, on the last axis. The result is exactly symmetric."""
    side = math.isqrt(2 * vector.shape[-1])
    if triangle(side) != vector.shape[-1]:
        raise ValueError(f"{vector.shape[-1]} entries are not the triangle of any matrix.")
    return (vector / _like(vector, svec_layout(side)[2]))[..., svec_positions(side)]
