"""Whose each row is. Whether two labels are equal follows from those two alone.

Labels and the number of rows are private, so no message states them.
"""

import re
import sys
from collections.abc import Mapping, Sequence, Set
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.frames import Column, frame_columns, from_columns, is_missing
from dpgauss_jax.data.labels import column_names, listed, numbered
from dpgauss_jax.data.rows import Rows

_NOBODY = -1
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,99}")


class Labelled(NamedTuple):
    """A table without its people's labels, and a number in their place that tells them apart."""

    x: np.ndarray
    names: tuple[str, ...] | None
    codes: Int[np.ndarray, " rows"]


def split_labels(x: Any, person: Any, columns: Sequence[str] | None = None) -> Labelled:
    """Take `fit`'s arguments apart. `person` is a column's name, or one label for each row."""
    if isinstance(x, Rows):
        raise ValueError(
            "person= needs all of a person's rows at once, which a stream or shards cannot give: "
            "load the table into memory"
        )
    names, found = column_names(columns), frame_columns(x)
    if found is not None:
        name, labels = frame_labels(x, found, person)
        if names is not None and name in names:
            raise ValueError(f"{name!r} labels the people, so it cannot also be in columns")
        table, names = from_columns([column for column in found if column.name != name], names)
    elif names_a_column(person):
        table, names, labels = _without_column(x, names, person)
    else:
        (table, names), labels = as_table(x, names), person
    codes = label_codes(labels)
    if len(codes) != len(table):
        raise ValueError("person must be a column's name, or have one label for each row of x")
    return Labelled(np.asarray(table), names, codes)


def names_a_column(person: Any) -> bool:
    return isinstance(person, str | int | np.integer) and not isinstance(person, bool)


def frame_labels(x: Any, found: list[Column], person: Any) -> tuple[str | None, Any]:
    """The name of the column that is no data, if there may be one, and each row's label."""
    if names_a_column(person):
        return str(person), _labels_named(x, found, str(person))
    name = getattr(person, "name", None)
    return None if name is None else str(name), _aligned(x, person)


def _labels_named(x: Any, found: list[Column], name: str) -> Any:
    matches = [column.cells for column in found if column.name == name]
    levels = [str(level) for level in getattr(getattr(x, "index", None), "names", ())]
    if not matches and name in levels:
        return _level(x.index, levels.index(name))
    if len(matches) != 1:
        known = listed([column.name for column in found])
        raise ValueError(f"person={name!r} must name exactly one of the columns {known}")
    return matches[0]


def _level(index: Any, place: int) -> Any:
    if not hasattr(index, "levels"):
        return index
    # `get_level_values` would round large integers to floats if any were missing.
    codes = np.append(label_codes(index.levels[place]), _NOBODY)[index.codes[place]]
    return np.ma.masked_less(codes, 0)


def _aligned(x: Any, labels: Any) -> Any:
    pandas = sys.modules.get("pandas")
    indexed = pandas and isinstance(labels, pandas.Series) and isinstance(x, pandas.DataFrame)
    if indexed and not labels.index.equals(x.index):
        raise ValueError(
            "person and x have different indexes: align them, or pass person.to_numpy() if they "
            "are in the same order"
        )
    return labels


def _without_column(
    x: Any, names: tuple[str, ...] | None, person: Any
) -> tuple[np.ndarray, tuple[str, ...] | None, np.ndarray]:
    # The labels may be text, or integers that floats would merge, so cells stay as they are.
    cells = np.array(x, object) if isinstance(x, list | tuple) else np.asanyarray(x)
    if cells.ndim != 2 or (names is not None and len(names) != cells.shape[1]):
        raise ValueError("x must have two axes, and columns must name all its columns, person too")
    labels = names or numbered(cells.shape[1])
    index = labels.index(str(person)) if str(person) in labels else person
    if str(person) not in labels and (names or person not in range(len(labels))):
        raise ValueError(f"person={person!r} must name exactly one of the columns {listed(labels)}")
    others = np.arange(len(labels)) != index
    kept = names and tuple(name for name in names if name != labels[index])
    return as_table(cells[:, others])[0], kept, cells[:, index]


def label_codes(labels: Any) -> Int[np.ndarray, " rows"]:
    """Equal numbers for equal labels, and a negative one for a row with none."""
    unordered = isinstance(labels, Mapping | Set) or not hasattr(labels, "__len__")
    if unordered or len(getattr(labels, "shape", [None])) != 1:
        raise ValueError("person must be a column's name, or a sequence of one label for each row")
    labels = _stored(labels)
    kind = getattr(labels, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind in "biufmM":
        values, masked = np.asarray(labels), isinstance(labels, np.ma.MaskedArray)
        absent = (values != values) | (masked and np.ma.getmaskarray(labels))
        return np.where(absent, _NOBODY, np.unique(values, return_inverse=True)[1])
    to_list = (getattr(type(labels), name, None) for name in ("to_pylist", "to_list", "tolist"))
    cells = next((method(labels) for method in to_list if method), labels)
    known: dict[Any, int] = {None: _NOBODY}
    return np.array([known.setdefault(_plain(cell), len(known)) for cell in cells], np.int64)


def _stored(labels: Any) -> Any:
    """Arrow's and Polars' times as integers, since Python's dates cannot hold them all."""
    arrow, polars = sys.modules.get("pyarrow"), sys.modules.get("polars")
    if arrow and hasattr(getattr(labels, "dtype", None), "pyarrow_dtype"):
        labels = arrow.array(labels)
    if polars and isinstance(labels, polars.Series):
        nested = labels.dtype.is_nested()
        labels = labels.to_physical() if labels.dtype.is_temporal() else labels
    elif arrow and isinstance(labels, arrow.Array | arrow.ChunkedArray):
        kind = labels.type.value_type if arrow.types.is_dictionary(labels.type) else labels.type
        nested = arrow.types.is_nested(kind) or arrow.types.is_interval(kind)
        if arrow.types.is_temporal(kind) and not nested:
            labels = labels.cast(kind).cast(f"int{kind.bit_width}")
    else:
        return labels
    if nested:
        raise ValueError("person's labels are lists or records: join their parts into text")
    return labels


def _plain(label: Any) -> Any:
    """One form for labels that mean the same, such as 17, 17.0 and " 17". None is no label."""
    if isinstance(label, bytes):
        return bytes(label) or None
    if isinstance(label, str):
        text = label.strip()
        return int(text) if _WHOLE_NUMBER.fullmatch(text) else text or None
    if isinstance(label, tuple | list):
        parts = tuple(map(_plain, label))
        return parts if any(part is not None for part in parts) else None
    try:
        if is_missing(label) or label != label:
            return None
        hash(label)
    except (TypeError, ValueError, ArithmeticError):
        return str(label)
    # NumPy would compare a large integer with a float by rounding it.
    return label.item() if isinstance(label, np.generic) and isinstance(label, Number) else label
