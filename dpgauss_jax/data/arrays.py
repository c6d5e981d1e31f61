"""Accept what people pass as an array. The checks look at shapes and types, never at a cell."""

import contextlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dpgauss_jax.data.frames import frame_columns, stack

_NUMBERS = (numbers.Real, np.bool_)


def is_missing(cell: Any) -> bool:
    """Whether a cell is one of the objects that Python, NumPy and pandas put for no value."""
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)
    return cell is None or cell is np.ma.masked or cell is pandas_missing


def _cell(value: Any) -> float:
    try:
        return math.nan if is_missing(value) else float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _floats(array: np.ndarray) -> np.ndarray:
    cells = np.ma.filled(array.astype(object), math.nan)
    return np.array([_cell(cell) for cell in cells.flat]).reshape(array.shape)


def _rectangular(name: str, value: Any) -> np.ndarray:
    try:
        if not isinstance(value, list | tuple):
            with np.errstate(all="ignore"):
                return np.asanyarray(value)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*converting a masked element")
            return np.asanyarray(value)
    except ValueError:
        raise ValueError(f"{name} must be rectangular: its rows differ in length") from None


def _widened(array: np.ndarray) -> np.ndarray:
    """A list's numbers in float64. NumPy picks its type from the cells, which must not show."""
    if array.dtype == object and all(isinstance(c, _NUMBERS) or is_missing(c) for c in array.flat):
        return _floats(array)
    with np.errstate(all="ignore"):
        return array.astype(np.float64) if array.dtype.kind in "biuf" else array


def real_array(name: str, value: Any) -> Any:
    """`value` as a NumPy or JAX array of a real type that JAX can read. Masked cells are NaN."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        raise TypeError(f"{name} must be an array, not text or a path: read the file first")
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} must be a dense array: call .toarray() on a sparse matrix")
    elif isinstance(value, Iterator):
        raise TypeError(f"{name} must be an array: for batches use data.streams.from_batches")
    else:
        array = np.asarray(_rectangular(name, value))
        if isinstance(value, list | tuple):
            array = _widened(array)
    try:
        real = jnp.isdtype(np.dtype(array.dtype).type, ("bool", "integral", "real floating"))
    except (TypeError, ValueError):
        real = False
    if not (real or array.dtype == np.longdouble):
        remedy = {"c": "split complex values into two columns"}.get(
            getattr(array.dtype, "kind", ""),
            "convert text and dates, and use NaN for missing cells",
        )
        raise TypeError(f"{name} must hold real numbers, got type {array.dtype}: {remedy}")
    if isinstance(array, np.ndarray):
        masked = isinstance(value, np.ma.MaskedArray)
        if masked or array.dtype == np.longdouble or not array.dtype.isnative:
            with np.errstate(all="ignore"):  # an overflow warning would depend on a cell
                array = array.astype(np.float64)
        if masked:
            array[np.ma.getmaskarray(value)] = np.nan
    return array


def numeric_frame(value: Any) -> np.ndarray | None:
    """A frame or series of numbers in float64, or None. To NumPy, one null changes its type."""
    columns = frame_columns(value)
    if not columns or not all(column.numeric for column in columns):
        return None
    return stack(columns) if hasattr(type(value), "columns") else stack(columns)[:, 0]


def coerced_array(name: str, value: Any) -> np.ndarray:
    """`value` in float64, as scikit-learn reads it: objects and text may stand for numbers."""
    if (cells := numeric_frame(value)) is not None:
        return cells
    if not (hasattr(value, "toarray") or isinstance(value, str | bytes | Iterator)):
        value = _rectangular(name, value)
        if value.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: split {name} into real columns")
        if value.dtype.kind in "OSU":
            value = _parsed(name, value)
    with np.errstate(all="ignore"):
        return np.asarray(real_array(name, value), np.float64)


def _parsed(name: str, array: np.ndarray) -> np.ndarray:
    with contextlib.suppress(ValueError):  # its message quotes the cell
        return _floats(array)
    raise ValueError(f"{name} holds text that is not a number: use NaN for missing cells")


def check_matrix(name: str, array: Any) -> None:
    """Raise unless the array has two axes."""
    if array.ndim != 2:
        remedy = "use x[:, None] for one column" if array.ndim < 2 else "use jax.vmap for batches"
        raise ValueError(f"{name} must have shape (rows, columns), got {array.shape}: {remedy}")


def column_names(columns: Sequence[str] | None) -> tuple[str, ...] | None:
    """A `columns` argument as a tuple."""
    if isinstance(columns, str):
        raise TypeError(f"columns must be a list of names, such as [{columns!r}]")
    return None if columns is None else tuple(map(str, columns))
