"""Find the delimiter under which the start of a file looks most like a table of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.cells import is_number
from dpgauss_jax.data.tables.header import MAX_HEAD_LINES, find_opening, head_of, shape_of
from dpgauss_jax.data.tables.records import (
    NO_DELIMITER,
    WHITE_SPACE,
    Joiner,
    is_blank,
    is_comment,
    split_cells,
)
from dpgauss_jax.data.tables.table import TableError

# In order of preference, where nothing else tells them apart.
CANDIDATES = (",", "\t", ";", "|", NO_DELIMITER, WHITE_SPACE)
# The start of a wide line shows its delimiter as well as all of it does.
MAX_JUDGED_CELLS = 200


@dataclass(frozen=True)
class _Reading:
    delimiter: str
    splits: bool
    header: int | None
    """The header's position, if this delimiter finds one."""
    is_sure: bool
    votes: int


def detect_delimiter(lines: Sequence[str], header: bool | None) -> str:
    lines = lines[:MAX_HEAD_LINES]
    readings = [_read(lines, *choice, header) for choice in _votes(lines).items()]
    best = max(
        readings,
        key=lambda r: (
            r.splits,
            r.header is not None,
            r.is_sure,
            r.delimiter != WHITE_SPACE,
            r.votes,
        ),
    )
    for rival in readings:
        if rival.header is None or best.header is None or not rival.is_sure:
            continue
        # `x` / `yes,no` / `1,5` may be one column, and then its first row must not name two.
        if rival.header < best.header and rival.votes >= best.votes:
            raise TableError(
                f"Cannot tell whether {listed([lines[rival.header]])} is a title or the header. "
                "Pass --header, with --skip-rows N if there are N lines above the table."
            )
    return best.delimiter


def _votes(lines: Sequence[str]) -> dict[str, int]:
    """Each line votes for the delimiters that put most of its digits in numbers.

    Counts stop at a majority, so that one line cannot part two delimiters that both have one.
    """
    head = head_of([line] for line in lines)
    votes, voters = dict.fromkeys(CANDIDATES, 0), 0
    for (line,) in head:
        digits = {delimiter: _digits(line, delimiter) for delimiter in CANDIDATES}
        if most := max(digits.values()):
            voters += 1
            for delimiter in CANDIDATES:
                votes[delimiter] += digits[delimiter] == most
    return {delimiter: min(times, voters // 2 + 1) for delimiter, times in votes.items()}


def _digits(line: str, delimiter: str) -> int:
    numbers = filter(is_number, split_cells(line, delimiter)[:MAX_JUDGED_CELLS])
    return sum(map(str.isdecimal, "".join(numbers)))


def _read(lines: Sequence[str], delimiter: str, votes: int, header: bool | None) -> _Reading:
    rows = Joiner(delimiter).rows(lines)
    head = head_of(split_cells(row, delimiter)[:MAX_JUDGED_CELLS] for row in rows)
    shape = shape_of(head)
    records = [record for record in head if not is_blank(record) and not is_comment(record)]
    # Half of the lines are enough: titles and bad rows are the rest.
    if delimiter == NO_DELIMITER:
        splits = 2 * len(shape.rows) >= len(records)
    else:
        splits = shape.width > 1 and 2 * sum(len(r) > 1 for r in records) >= len(records)
    if not splits or not shape.numeric or header is False:
        return _Reading(delimiter, splits, None, False, votes)
    if header:
        names = next(record for record in head if not is_blank(record))
        fits = len(names) >= max(shape.width - 1, min(shape.width, 2))
        return _Reading(delimiter, splits, 0 if fits else None, fits, votes)
    opening = find_opening(head, shape, delimiter)
    position = opening.position if opening.is_header else None
    return _Reading(delimiter, splits, position, opening.is_header and not opening.doubt, votes)
