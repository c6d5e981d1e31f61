"""Checks on `fit`'s public arguments. They look at shapes and types, never at a cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpgauss_jax.data.arrays import check_matrix, column_names, real_array
from dpgauss_jax.data.files import from_memmap, is_mapped
from dpgauss_jax.data.frames import from_frame
from dpgauss_jax.data.rows import ArrayRows, HostRows, Rows
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.budget import positive_number, public_number

# A little below the default method's measured breakdown point (docs/outliers.md).
MAX_OUTLIER_RATE = 0.25
# The release holds d^2 numbers and every round factors them; beyond this nothing fits in memory.
MAX_COLUMNS = 10_000
# A NumPy array larger than this is read a chunk at a time instead of being copied whole.
_COPY_BYTES = 2**23


def _array_rows(x: Any) -> Rows:
    if is_mapped(x):
        mapped = from_memmap(x)
        if x.nbytes > _COPY_BYTES:
            return mapped
    array = real_array("x", x)
    check_matrix("x", array)
    large = isinstance(array, np.ndarray) and array.nbytes > _COPY_BYTES
    return HostRows(array) if large else ArrayRows(array)


def as_source(x: Any, columns: Sequence[str] | None) -> tuple[Rows, tuple[str, ...] | None]:
    """The rows, and their column names if they have any."""
    names = column_names(columns)
    if isinstance(x, Rows):
        rows, own = x.afresh(), getattr(x, "columns", None)
        if names and own and names != own:
            raise ValueError(f"x has the columns {list(own)}: choose others where it is opened")
        names = names or own
    else:
        x, names = from_frame(x, columns) or (x, names)
        rows = _array_rows(x)
    if rows.n == 0 or not 0 < rows.d <= MAX_COLUMNS:
        raise ValueError(
            f"x must have at least one row and 1 to {MAX_COLUMNS:,} columns, got shape "
            f"({rows.n}, {rows.d}): each row is one person's record"
        )
    if names is not None and not len(set(names)) == len(names) == rows.d:
        raise ValueError(f"columns must be {rows.d} distinct names, got {list(names)}")
    return rows, names


def _known(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = real_array(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match x, got {array.shape}")
    if is_traced(array):
        return array
    array = np.asarray(array, np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def checked_mean(value: Any, d: int) -> Any:
    """`known_mean` as an array, if given."""
    return None if value is None else _known("known_mean", value, (d,))


def checked_covariance(value: Any, d: int) -> Any:
    """`known_covariance` as an array, if given. A traced one that is not valid gives a decline."""
    if value is None:
        return None
    array = _known("known_covariance", value, (d, d))
    if is_traced(array):
        return array
    if (np.diag(array) > 0).all():
        scales = np.sqrt(np.diag(array))
        correlation = array / scales / scales[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-5:
            raise ValueError("known_covariance must be symmetric")
        if np.linalg.eigvalsh(correlation)[0] > 2.0**-50:
            return (array + array.T) / 2
    raise ValueError(
        "known_covariance must be positive definite: drop constant or collinear columns"
    )


def checked_rate(value: Any) -> float:
    """`outlier_rate` as a float."""
    rate = public_number("outlier_rate", value)
    if not 0 <= rate <= MAX_OUTLIER_RATE:
        raise ValueError(
            f"outlier_rate must be a fraction from 0 to {MAX_OUTLIER_RATE}, short of the breakdown "
            f"point, got {rate}: for 5% write 0.05"
        )
    return rate


def checked_hints(radius: Any, kappa: Any) -> tuple[float | None, float | None]:
    """`radius` and `kappa` as floats, if given."""
    if radius is not None:
        radius = public_number("radius", radius)
        if not 0 <= radius < 1e150:
            raise ValueError(
                f"radius bounds the mean's norm: it must be finite and not negative, got {radius}"
            )
        radius = max(radius, 1e-150)
    if kappa is not None:
        kappa = positive_number("kappa", kappa)
        if kappa < 1:
            raise ValueError(
                f"kappa promises I <= covariance <= kappa I, so it must be at least 1, got {kappa}"
            )
    return radius, kappa
