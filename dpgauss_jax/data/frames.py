"""pandas, Polars and Arrow tables, and NumPy's structured arrays, as plain arrays.

Which columns are used, and every error and warning, follows from the schema and never from a cell.
None of the three libraries is imported here: whoever holds a frame has imported its library.
"""

import math
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.data.labels import positions

__all__ = ["from_frame"]

# What pandas calls an index with no name, in Parquet and after a round trip through CSV.
STORED_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0(\.\d+)*")


class Column(NamedTuple):
    """Objects, which may be decimals, and a stored index are used only if asked for by name."""

    name: str
    type: str
    kind: Literal["numbers", "objects", "other"]
    read: Callable[[], np.ndarray]
    is_index: bool = False
    # The column as its library holds it.
    cells: Any = None

    @property
    def numeric(self) -> bool:
        return self.kind == "numbers" and not self.is_index


def from_frame(
    x: Any, columns: Sequence[str] | None = None
) -> tuple[Float[np.ndarray, "n d"], tuple[str, ...]] | None:
    """A frame's cells in float64 and its column names, or None if `x` is not a frame.

    Nulls become NaN. By default all columns of numbers or booleans are used, and a warning names
    the others. `columns` picks columns by name instead, in that order.
    """
    found = frame_columns(x)
    return None if found is None else from_columns(found, columns)


def from_columns(
    found: list[Column], columns: Sequence[str] | None
) -> tuple[Float[np.ndarray, "n d"], tuple[str, ...]]:
    """`from_frame`, for a frame's schema."""
    names = _numeric(found) if columns is None else tuple(columns)
    used = [found[index] for index in positions("The table", (c.name for c in found), names)]
    if others := [column for column in used if column.kind == "other"]:
        raise ValueError(f"Column {_describe(others[:1])} does not hold numbers: convert it.")
    return stack(used), names


def stack(columns: Sequence[Column]) -> Float[np.ndarray, "n d"]:
    # Narrowing a long double may overflow, which must not warn.
    with np.errstate(all="ignore"):
        return np.column_stack([np.asarray(column.read(), np.float64) for column in columns])


def frame_columns(x: Any) -> list[Column] | None:
    """The schema of a frame or series, with a way to read each column."""
    pandas, polars, arrow = map(sys.modules.get, ("pandas", "polars", "pyarrow"))
    stored = []
    if pandas and isinstance(x, pandas.DataFrame | pandas.Series):
        frame = x.to_frame() if isinstance(x, pandas.Series) else x
        describe, named = partial(_from_pandas, pandas), list(frame.items())
    elif polars and isinstance(x, polars.DataFrame | polars.LazyFrame | polars.Series):
        frame = x.to_frame() if isinstance(x, polars.Series) else x.lazy().collect()
        describe, named = partial(_from_polars, polars), list(frame.to_dict().items())
    elif arrow and isinstance(x, arrow.Table | arrow.RecordBatch):
        describe = partial(_from_arrow, arrow)
        named = list(zip(x.column_names, x.columns, strict=True))
        stored = (x.schema.pandas_metadata or {}).get("index_columns", [])
    elif arrow and isinstance(x, arrow.Array | arrow.ChunkedArray):
        describe, named = partial(_from_arrow, arrow), [("0", x)]
    elif isinstance(x, np.ndarray) and x.dtype.names and x.ndim == 1:
        describe, named = partial(_from_field), [(name, x[name]) for name in x.dtype.names]
    else:
        return None
    return [
        describe(name, cells)._replace(
            is_index=name in stored or bool(STORED_INDEX.fullmatch(name)), cells=cells
        )
        for name, cells in ((str(label), cells) for label, cells in named)
    ]


def labels_of(x: Any) -> list[str]:
    """The names of a frame's columns, or the keys of a series or mapping. An array has none."""
    keys = x.keys() if hasattr(x, "keys") else (column.name for column in frame_columns(x) or ())
    return list(map(str, keys))


def is_missing(cell: Any) -> bool:
    """Whether a cell is one of the objects that Python, NumPy and pandas put for no value."""
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)
    return cell is None or cell is np.ma.masked or cell is pandas_missing


def as_float(cell: Any) -> float | None:
    """The number that an object stands for, NaN if it is missing, or None if it is neither."""
    if isinstance(cell, np.complexfloating | np.ndarray) and not is_missing(cell):
        return None  # `float` would warn, and keep a part of it
    try:
        return math.nan if is_missing(cell) else float(cell)
    except OverflowError:
        return math.inf if cell > 0 else -math.inf
    except (TypeError, ValueError):
        return None


def _from_pandas(pandas: Any, name: str, series: Any) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pandas.ArrowDtype):
        arrow = sys.modules["pyarrow"]
        return _from_arrow(arrow, name, arrow.array(series))
    if pandas.api.types.is_object_dtype(dtype):
        return Column(name, "object", "objects", lambda: np.array([*map(as_float, series)], float))
    numeric = dtype.kind in "biuf" and not isinstance(dtype, pandas.CategoricalDtype)
    read = partial(series.to_numpy, dtype=np.float64, na_value=np.nan)
    return Column(name, str(dtype), "numbers" if numeric else "other", read)


def _from_polars(polars: Any, name: str, series: Any) -> Column:
    def read() -> np.ndarray:
        return series.cast(polars.Float64, strict=False).to_numpy()

    numeric = series.dtype.is_numeric() or series.dtype == polars.Boolean
    # An Enum's full name lists its categories.
    return Column(name, str(series.dtype.base_type()), "numbers" if numeric else "other", read)


def _from_arrow(arrow: Any, name: str, array: Any) -> Column:
    def read() -> np.ndarray:
        # Arrow's own cast of a decimal can miss the nearest float, and that of its digits cannot.
        exact = array.cast(arrow.string()) if types.is_decimal(array.type) else array
        # A safe cast would raise on an integer above 2^53.
        return exact.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)

    types = arrow.types
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    kind: Any = "numbers" if any(test(array.type) for test in tests) else "other"
    # A file's part in which a column is empty may give it no type.
    return Column(name, str(array.type), "objects" if types.is_null(array.type) else kind, read)


def _from_field(name: str, field: np.ndarray) -> Column:
    kind: Any = "numbers" if field.dtype.kind in "biuf" and field.ndim == 1 else "other"
    return Column(name, str(field.dtype), kind, lambda: np.ma.filled(field.astype(float), np.nan))


def _describe(columns: Sequence[Column]) -> str:
    return ", ".join(f"{column.name!r} ({column.type})" for column in columns)


def _numeric(found: list[Column]) -> tuple[str, ...]:
    used = tuple(column.name for column in found if column.numeric)
    others = [column for column in found if not column.numeric and not column.is_index]
    objects = any(column.kind == "objects" for column in others)
    remedy = " To use objects that are numbers, such as decimals, list them in columns=." * objects
    if not used:
        held = _describe(found) or "no columns"
        raise ValueError(f"The table has no column of numbers; it has {held}.{remedy}")
    if others:
        warnings.warn(
            f"Left out columns whose type is not numeric: {_describe(others)}. "
            f"Convert them to use them, or drop them to silence this.{remedy}",
            stacklevel=7,
        )
    return used
