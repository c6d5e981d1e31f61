"""The one check on what people pass as rows. It looks at shapes and types, never at a number."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from dpgauss_jax.data.frames import as_float, frame_columns, from_frame, stack
from dpgauss_jax.data.labels import column_names, in_order, positions


class NotNumbersError(TypeError, ValueError):
    """Cells of the wrong type. scikit-learn expects either base, by the type."""


def as_table(
    x: Any, columns: Sequence[str] | None = None, name: str = "x"
) -> tuple[Any, tuple[str, ...] | None]:
    """Any table in memory as an array of two axes, and its names. `columns` is as for `fit`."""
    names = column_names(columns)
    x, names = from_frame(x, names) or (x, names)
    array = real_array(name, x)
    if array.ndim != 2:
        remedy = f"{name}[:, None] is one column" if array.ndim < 2 else "use jax.vmap for batches"
        raise ValueError(
            f"{name} must have shape (rows, columns), and is {array.ndim}-dimensional. "
            f"Reshape your data: {remedy}"
        )
    return array, names


def as_rows(x: Any, d: int, names: Sequence[str] | None = None, name: str = "x") -> Any:
    """One row or many of a known table, with its `d` columns last. Labels are matched to `names`.

    A mapping or a pandas series is labelled by its keys, unless the series is the one column.
    """
    is_series = isinstance(x, getattr(sys.modules.get("pandas"), "Series", ()))
    if isinstance(x, Mapping) or (is_series and (d > 1 or (names and names[0] in x.index))):
        entries = in_order(name, x, names)
        in_jax = any(isinstance(entry, jax.Array) for entry in entries)
        x = jnp.stack(entries, -1) if in_jax else np.moveaxis(real_array(name, entries), 0, -1)
    elif d == 1 or hasattr(type(x), "columns") or getattr(getattr(x, "dtype", None), "names", None):
        x, found = from_frame(x, names) or (x, None)
        x = x[:, positions(name, found, None)] if found and names is None else x
    rows = real_array(name, x)
    if rows.ndim == 0 or rows.shape[-1] != d:
        raise ValueError(f"Expected rows with {d} columns in {name}, got shape {rows.shape}.")
    return rows if jnp.issubdtype(rows.dtype, jnp.floating) else rows.astype(float)


def real_array(name: str, value: Any) -> Any:
    """`value` as a NumPy or JAX array of a real type that JAX can read. Missing cells are NaN."""
    if isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        raise TypeError(f"{name} must be an array, not text or a path: read the file first")
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} must be a dense array: call .toarray() on a sparse matrix")
    if isinstance(value, Iterator):
        raise TypeError(f"{name} must be an array: for batches use data.streams.from_batches")
    if isinstance(value, jax.Array):
        return _real(name, value)
    with np.errstate(all="ignore"):  # an overflow warning would depend on a cell
        value = _exchanged(name, value)
        array = _rectangular(name, value) if (cells := numeric_frame(value)) is None else cells
        mask = np.ma.getmaskarray(array) if isinstance(array, np.ma.MaskedArray) else None
        array = _real(name, _floats(name, array) if array.dtype == object else np.asarray(array))
        # NumPy picks a list's type from its cells, which must not show.
        unread = array.dtype == np.longdouble or not array.dtype.isnative
        if unread or mask is not None or isinstance(value, list | tuple):
            array = array.astype(np.float64)
    if mask is not None:
        array[mask] = np.nan
    return array


def _exchanged(name: str, value: Any) -> Any:
    """A PyTorch tensor, or anything that offers only DLPack, as a NumPy array on the host."""
    if isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
        # NumPy has no bfloat16, and cannot read a tensor on a GPU or with a gradient.
        value = cast(Any, value).detach().cpu()
        value = value.float() if value.is_floating_point() and value.element_size() < 4 else value
    elif not hasattr(type(value), "__dlpack__") or hasattr(type(value), "__array__"):
        return value
    try:
        return np.from_dlpack(value)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(f"{name} cannot be read by DLPack: copy it to the CPU") from error


def numeric_frame(value: Any) -> np.ndarray | None:
    """A frame or series of numbers in float64, or None. To NumPy, one null changes its type."""
    columns = frame_columns(value)
    if not columns or any(column.kind != "numbers" for column in columns):
        return None
    is_series = not hasattr(type(value), "columns") and not isinstance(value, np.ndarray)
    return stack(columns)[:, 0] if is_series else stack(columns)


def _rectangular(name: str, value: Any) -> np.ndarray:
    try:
        if not isinstance(value, list | tuple):
            return np.asanyarray(value)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*converting a masked element")
            masked = any(isinstance(row, np.ma.MaskedArray) and row.ndim for row in value)
            return np.ma.asarray(value) if masked else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be rectangular: its rows differ in length") from None


def _floats(name: str, array: np.ndarray) -> np.ndarray:
    cells = [as_float(cell) for cell in np.ma.filled(array, np.nan).flat]
    if None in cells:
        raise NotNumbersError(
            f"{name} must hold real numbers. Each cell of that argument must be a number, or a "
            "string that spells a number: use NaN for missing cells"
        )
    return np.array(cells, np.float64).reshape(array.shape)


def _real(name: str, array: Any) -> Any:
    try:
        real = jnp.isdtype(np.dtype(array.dtype).type, ("bool", "integral", "real floating"))
    except (TypeError, ValueError):
        real = False
    if real or array.dtype == np.longdouble:
        return array
    remedy = "Convert text and dates, and use NaN for missing cells"
    if getattr(array.dtype, "kind", "") == "c":
        remedy = "Complex data not supported: split complex values into two columns"
    raise NotNumbersError(f"{name} must hold real numbers, got type {array.dtype}. {remedy}")
