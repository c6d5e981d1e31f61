"""What the readers are told, what they return, and their limits."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Far above real use: a spreadsheet has at most 16,384 columns.
MAX_COLUMNS_IN_FILE = 20_000
# The limit of `fit`, repeated so that a wider file is refused before its rows are read.
MAX_COLUMNS_USED = 10_000
MAX_LINE_BYTES = 4 * 2**20
# A table of fewer cells is read in about a second, and shows no progress.
QUIET_CELLS = 2**23

# With all of these options given, nothing about a text file is detected.
TEXT_LAYOUT = ("columns", "header", "delimiter", "decimal", "encoding")


class TableError(ValueError):
    """A file cannot be read as a table. The message names the cause and the remedy."""


@dataclass(frozen=True)
class ReadOptions:
    """What would otherwise be detected from the file. Each field is a flag of `dpgauss fit`."""

    columns: tuple[str, ...] | None = None
    """Names, or positions counted from 1, of the columns to use."""
    delimiter: str | None = None
    """One character. A space stands for any run of white space."""
    decimal: str | None = None
    """The decimal mark, "." or ",". The other one then separates thousands."""
    header: bool | None = None
    skip_rows: int = 0
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    """Further spellings of a missing value, such as "-999"."""
    sheet: str | None = None
    multiline: bool = False
    """Whether to trust the file's quotes, so that any quoted cell may hold line breaks."""
    row_names: bool = False
    """Whether each row of text begins with a name for which the header has no cell, as in R."""
    person: str | None = None
    """The column that says whose each row is. Nothing is then detected from the rows."""

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise TableError(f"--delimiter must be one character, got {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise TableError(f"--decimal must be '.' or ',', got {self.decimal!r}.")
        if self.skip_rows < 0:
            raise TableError(f"--skip-rows cannot be negative, got {self.skip_rows}.")
        if self.columns is not None and not self.columns:
            raise TableError("--columns names no column.")
        if self.person is not None and not self.person.strip():
            raise TableError("--person names no column.")


@dataclass(frozen=True)
class Table:
    """The numeric part of a file. A cell that is missing or is not a number is NaN."""

    values: Float[np.ndarray, "n d"]
    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()
    """Remarks for the data's owner. They are not private."""
    detected: tuple[str, ...] = ()
    """The flags that were left to detection, which is not private either."""
    person: Float[np.ndarray, " n"] | None = None
    """With that option, a code for each row's label, or NaN for none. Give it to `fit`."""


# How often each oddity was met in a pass, by the words before the count, its noun and those after.
Remarks = Counter[tuple[str, str, str]]


class Scan(NamedTuple):
    """A `Table` whose layout is settled, and whose rows are still in the file."""

    columns: tuple[str, ...]
    blocks: Callable[[Remarks], Iterable[Float[np.ndarray, "rows d"]]]
    """Reads all the rows. With `ReadOptions.person`, a further column holds the labels' codes."""
    most_rows: int
    """The number of rows, and of any empty lines that will not count."""
    notes: tuple[str, ...] = ()
    detected: tuple[str, ...] = ()
    marks: Sequence[str] = ()
    """Each column's decimal mark, if its cells are text."""
    floats: Sequence[type] = ()
    """The float to which each column's cells were rounded, if they have a type."""


def left_open(options: ReadOptions, fields: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"--{field}" for field in fields if getattr(options, field) is None)


def is_declared(options: ReadOptions) -> bool:
    return not left_open(options, TEXT_LAYOUT)


def starts_with_row(options: ReadOptions) -> bool:
    """Whether a file's first bytes are declared to be a row's, and so may decide nothing."""
    return is_declared(options) and not options.header and not options.skip_rows


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
