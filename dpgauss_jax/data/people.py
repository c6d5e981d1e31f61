"""Tables with several rows a person, as a source in which each person takes the place of a row.

How many rows there are is private here, so no message states it.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from dpgauss_jax.backend import Array
from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.frames import Column, frame_columns, from_columns, is_missing
from dpgauss_jax.data.labels import column_names, listed, numbered
from dpgauss_jax.data.rows import BlockFunction, Rows, add_up

# Small enough that rare sizes of people waste little, and large enough to hide Python's own cost.
_BLOCK_ROWS = 2**11
# The proof's bound on rounding holds up to here. Of a person with more, this many evenly spaced
# rows are read, whose mean is within about 0.4% of a deviation of the mean of them all.
MOST_ROWS = 2**16
_NOBODY = -1
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,99}")


class PeopleRows(Rows):
    """Person i has the rows `x[order[starts[i] : starts[i] + counts[i]]]`. Only `n` is public.

    A block has a fixed place for each of a run of people, with room for 2^k rows. Those who need
    another k leave their places empty. So a person changes nobody else's place or arithmetic.
    """

    traceable: ClassVar[bool] = False
    x: np.ndarray
    order: Int[np.ndarray, " labelled"]
    starts: Int[np.ndarray, " n"]
    counts: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, x: np.ndarray, codes: Int[np.ndarray, " rows"]) -> "PeopleRows":
        """Rows with equal codes are one person's. Those with a negative code are nobody's."""
        order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        _, starts, counts = np.unique(codes[order], return_index=True, return_counts=True)
        return cls(x, order, starts, counts)

    @property
    def n(self) -> int:
        return len(self.starts)

    @property
    def d(self) -> int:
        return self.x.shape[1]

    @property
    def by_person(self) -> bool:
        return True

    def sum(self, function: BlockFunction) -> Any:
        return add_up(function(*block) for block in self._blocks())

    def take(self, indices: Int[Array, " m"]) -> "PeopleRows":
        """The people at these positions, in that order."""
        return PeopleRows(self.x, self.order, self.starts[indices], self.counts[indices])

    def in_memory(self) -> "PeopleRows":
        return self

    def _blocks(self) -> Iterator[tuple[np.ndarray, Bool[np.ndarray, "people slots"]]]:
        read = np.minimum(self.counts, MOST_ROWS)
        powers = np.frexp(read - 1)[1]
        for power in np.unique(powers).tolist():
            slots = np.arange(2**power)
            places = max(_BLOCK_ROWS >> power, 1)
            for run in np.unique(np.flatnonzero(powers == power) // places).tolist():
                who = slice(run * places, (run + 1) * places)
                present = (powers[who, None] == power) & (slots < read[who, None])
                spaced = slots * self.counts[who, None] // read[who, None]
                rows = self.order[self.starts[who, None] + np.where(present, spaced, 0)]
                yield np.ascontiguousarray(self.x[rows.ravel()]), present

    def __repr__(self) -> str:
        return f"PeopleRows({self.n} people, {self.d} columns)"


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
        return x.index.get_level_values(levels.index(name))
    if len(matches) != 1:
        known = listed([column.name for column in found])
        raise ValueError(f"person={name!r} must name exactly one of the columns {known}")
    return matches[0]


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
    if (hasattr(labels, "__array__") and np.ndim(labels) != 1) or not hasattr(labels, "__len__"):
        raise ValueError("person must be a column's name, or a sequence of one label for each row")
    kind = getattr(labels, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind in "biufmM":
        values = np.ma.getdata(labels)
        codes = np.unique(values, return_inverse=True)[1]
        return np.where(np.ma.getmaskarray(labels) | (values != values), _NOBODY, codes)
    to_list = (getattr(labels, name, None) for name in ("to_pylist", "to_list", "tolist"))
    cells = next((method() for method in to_list if method), labels)
    known: dict[Any, int] = {None: _NOBODY}
    return np.array([known.setdefault(_plain(cell), len(known)) for cell in cells], np.int64)


def _plain(label: Any) -> Any:
    """One form for labels that mean the same, such as 17, 17.0 and " 17". None is no label."""
    label = label.decode("latin-1") if isinstance(label, bytes) else label
    if isinstance(label, str):
        text = label.strip()
        return int(text) if _WHOLE_NUMBER.fullmatch(text) else text or None
    try:
        if is_missing(label) or label != label:
            return None
        hash(label)
    except (TypeError, ValueError, ArithmeticError):
        return str(label)
    # NumPy would compare a large integer with a float by rounding it.
    return label.item() if isinstance(label, np.generic) and isinstance(label, Number) else label
