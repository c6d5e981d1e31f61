"""Decide from a sample of the rows which columns hold numbers, and with which decimal mark.

Each decision is a vote, and a row has one however many cells it has.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpgauss_jax.data.tables.cells import read_cell
from dpgauss_jax.data.tables.table import TableError

# A column with numbers in fewer of its cells than this is empty but for slips of the hand.
MIN_FILLED_SHARE = 0.01
# Rows that show the decimal mark must be at least this share of those whose value hangs on it.
MIN_EVIDENCE_SHARE = 0.005
# A sample has this many rows, or fewer if they hold this many cells.
SAMPLE_ROWS, MIN_SAMPLE_ROWS, SAMPLE_CELLS = 2_000, 200, 40_000

# The commonest cell, which no decimal comma can explain: its point is not before three digits.
_POINT_ONLY = re.compile(r"-?[0-9]+\.([0-9]{1,2}|[0-9]{4,})")


class Sample:
    """Rows from all of a file, since sorted ones mislead at the top. Positions alone pick them."""

    def __init__(self, width: int) -> None:
        self._size = min(SAMPLE_ROWS, max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // width))
        # A fixed seed reads a file the same way every time; a stride would trip on periodic rows.
        self._random, self._ranks = np.random.default_rng(0), np.empty(0)
        self.rows: list[Any] = []

    def offer(self, rows: Any) -> None:
        drawn, old = self._random.random(len(rows)), len(self.rows)
        hopeful = np.flatnonzero(drawn < (self._ranks.max() if old == self._size else 1))
        ranks = np.append(self._ranks, drawn[hopeful])
        kept = np.arange(len(ranks))
        if len(ranks) > self._size:
            kept = np.sort(np.argpartition(ranks, self._size)[: self._size])
        stay, new = kept[kept < old].tolist(), hopeful[kept[kept >= old] - old]
        # Indexing an array with them all makes a copy, so that the block can be let go.
        picked = rows[new] if isinstance(rows, np.ndarray) else map(rows.__getitem__, new.tolist())
        self.rows = [*map(self.rows.__getitem__, stay), *picked]
        self._ranks = ranks[kept]


@dataclass
class Tally:
    """What the sampled cells of one column are."""

    cells: int = 0
    numbers: int = 0
    text: int = 0
    points: set[int] = field(default_factory=set)
    """The rows with a cell like 1.5, which is a number only if the decimal mark is a point."""
    commas: set[int] = field(default_factory=set)
    ambiguous: list[str] = field(default_factory=list)
    """Cells like 1,234, which are a different number under each mark."""

    @property
    def is_numeric(self) -> bool:
        return self.numbers > max(self.text, MIN_FILLED_SHARE * self.cells, self.cells > 10)

    @property
    def is_empty(self) -> bool:
        return self.numbers + self.text <= max(MIN_FILLED_SHARE * self.cells, self.cells > 10)


def tally(cells: Sequence[str], missing: Sequence[str]) -> Tally:
    result = Tally(len(cells))
    for row, cell in enumerate(cells):
        if not cell or (missing and cell.strip() in missing):
            continue
        if type(cell) is str and _POINT_ONLY.fullmatch(cell):
            result.numbers += 1
            result.points.add(row)
            continue
        point = comma = read_cell(cell, ".")
        if "." in cell or "," in cell:
            comma = read_cell(cell, ",")
        if point is None and comma is None:
            result.text += 1
        elif point is None or not math.isnan(point):
            result.numbers += 1
            if comma is None:
                result.points.add(row)
            elif point is None:
                result.commas.add(row)
            elif point != comma:
                result.ambiguous.append(cell.strip())
    return result


def decimal_marks(
    tallies: Sequence[Tally], names: Sequence[str], delimiter: str | None
) -> tuple[list[str], list[str]]:
    """The decimal mark of each named column, and notes on any guesses.

    A column's own cells decide if they can, and otherwise those of all `tallies`, which may go on
    past the named ones.
    """
    points = len({row for column in tallies for row in column.points})
    commas = len({row for column in tallies for row in column.commas})
    marks, notes = [], []
    for column, name in zip(tallies, names, strict=False):
        at_stake = len(column.ambiguous)
        mark = _vote(len(column.points), len(column.commas), at_stake)
        mark = mark or _vote(points, commas, at_stake)
        if mark is None and at_stake:
            # The middle one has a comma if most of them do.
            example = sorted(column.ambiguous, key=lambda cell: "," in cell)[at_stake // 2]
            question = f"{example!r} in column {name!r}"
            is_open = delimiter != "," and ("," in example or delimiter == ";")
            # One row alone may not stop the reading.
            if is_open and at_stake > 1:
                raise TableError(
                    f"{question} is a different number with a decimal point than with a decimal "
                    "comma, and the file does not show which it uses. "
                    "Pass --decimal point or --decimal comma."
                )
            if is_open or "," in example:
                meaning = "thousands" if "," in example else "a decimal"
                notes.append(f"Read {question} as {meaning}. --decimal comma says otherwise.")
        marks.append(mark or ("," if commas > points and not at_stake else "."))
    return marks, notes


def _vote(points: int, commas: int, at_stake: int) -> str | None:
    if abs(points - commas) <= max(1, MIN_EVIDENCE_SHARE * at_stake):
        return None
    return "." if points > commas else ","
