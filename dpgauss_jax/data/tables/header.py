"""Tell the header from titles and from rows. Names are published, so a doubt is never guessed away.

Only the first line that is no title can be the header. The lines below it vote on the table's
shape, and may cast doubt on it, but never take its place.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from statistics import median

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.cells import is_number, is_text
from dpgauss_jax.data.tables.records import WHITE_SPACE, Record, is_blank, is_comment
from dpgauss_jax.data.tables.table import MAX_COLUMNS_IN_FILE

# The layout is judged from the first records: this many, or fewer if they hold this many cells.
HEAD_RECORDS, MIN_HEAD_RECORDS, HEAD_CELLS = 200, 12, 10_000
# Blank lines and comments do not count towards those, up to this many.
MAX_HEAD_LINES = 5_000
# What fewer of the rows have in a column is a slip of the hand.
MIN_COLUMN_SHARE = 0.1
# Row names are distinct, but a few may be missing or mistyped.
MIN_DISTINCT_SHARE = 0.9
FIRST_YEAR, LAST_YEAR = 1900, 2100

_DIGITS = re.compile(r"\d+")


@dataclass(frozen=True)
class Shape:
    """What the first rows agree on."""

    rows: list[Record]
    """Those that hold a number and have the usual width."""
    width: int
    filled: set[int]
    numeric: set[int]
    has_row_names: bool


@dataclass(frozen=True)
class Opening:
    """The first line of the table, below any titles."""

    position: int
    is_header: bool
    doubt: str = ""
    """Why the user must say what the line is, and how."""


def head_of(records: Iterable[Record]) -> list[Record]:
    head, widths = [], []
    for record in islice(records, MAX_HEAD_LINES):
        head.append(record[: MAX_COLUMNS_IN_FILE + 1])
        if not is_blank(record) and not is_comment(record):
            widths.append(len(record))
        seen = len(widths)
        if seen >= MIN_HEAD_RECORDS and seen >= min(HEAD_RECORDS, HEAD_CELLS / median(widths)):
            break
    return head


def usual_width(records: Iterable[Record]) -> int:
    widths = Counter(len(r) for r in records if not is_blank(r) and not is_comment(r))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def shape_of(head: list[Record]) -> Shape:
    rows = [record for record in head if not is_comment(record) and any(map(is_number, record))]
    # Titles may outnumber the rows, but it takes three rows to outvote a bad one.
    width = usual_width(rows if len(rows) > 2 else head)
    rows = [row for row in rows if len(row) == width]
    few = MIN_COLUMN_SHARE * len(rows)
    filled, numeric = set(), set()
    for index, cells in enumerate(zip(*rows, strict=True)):
        if sum(bool(cell.strip()) for cell in cells) > few:
            filled.add(index)
        if few < sum(map(is_number, cells)) >= sum(map(is_text, cells)):
            numeric.add(index)
    labels = {row[0].strip() for row in rows if row[0].strip().isdecimal() or is_text(row[0])}
    has_row_names = width - 1 in filled and len(labels) > MIN_DISTINCT_SHARE * len(rows)
    return Shape(rows, width, filled or set(range(width)), numeric, has_row_names)


def find_opening(head: list[Record], shape: Shape, delimiter: str | None) -> Opening:
    lines = [i for i in range(len(head)) if not _is_title(head, i, shape, delimiter)]
    if not lines:
        return Opening(len(head), False)
    first = lines[0]
    kind = _names_or_row(head[first], shape)
    if kind != "row" and (title := _rival_above(head[:first], shape, delimiter)):
        return Opening(first, True, _title_doubt(title, head[first]))
    if _may_be_title(head, first, shape, delimiter) and (names := _rival_below(head, lines, shape)):
        return Opening(first, True, _title_doubt(head[first], names))
    if kind != "either":
        return Opening(first, kind == "names")
    doubt = (
        f"The line {_quoted(head[first])} may be column names, which are published, or somebody's "
        "row. Pass --header or --no-header"
    )
    doubt += ", with --skip-rows for the lines above it." if first else "."
    return Opening(first, True, doubt)


def lacks_row_name(record: Record, shape: Shape) -> bool:
    """R leaves the column of row names out of the header."""
    return shape.has_row_names and len(record) == shape.width - 1


def _rival_above(titles: list[Record], shape: Shape, delimiter: str | None) -> Record | None:
    """A title that no blank line sets apart, and that could be a header with names missing."""
    for record in takewhile(lambda record: not is_blank(record), reversed(titles)):
        heads_one_column = lacks_row_name(record, shape) and delimiter != ","
        if not is_comment(record) and (len(record) > 1 or heads_one_column):
            return record
    return None


def _rival_below(head: list[Record], lines: list[int], shape: Shape) -> Record | None:
    """A line between the first one and the numbers that would be the header, were that a title."""
    first = lines[0]
    for index, record in enumerate(head[first + 1 :], first + 1):
        if index in lines and _names_or_row(record, shape) != "row":
            return record
        if is_comment(head[first]) and is_comment(record):
            return record
        if 2 * sum(map(is_number, record)) > len(shape.numeric):
            break
    return None


def _title_doubt(upper: Record, lower: Record) -> str:
    return (
        f"Cannot tell whether {_quoted(upper)} is a title, or the line {_quoted(lower)} below it "
        "is a row. Pass --header or --no-header, with --skip-rows N if there are N lines above "
        "the table."
    )


def _quoted(record: Record) -> str:
    return listed([" ".join(record).strip()])


def _is_title(head: list[Record], index: int, shape: Shape, delimiter: str | None) -> bool:
    """Whether a line is too short or too empty to be the header."""
    record = head[index]
    cells = [column for column, cell in enumerate(record) if cell.strip()]
    if not cells or (is_comment(record) and len(record) != shape.width):
        return True
    set_apart = head[index + 1 : index + 2] == [[""]]
    if lacks_row_name(record, shape) and not set_apart:
        return len(cells) == 1 and delimiter != WHITE_SPACE
    if len(record) <= max(shape.numeric, default=0):
        return True
    # pandas heads one column and its index with `,name`.
    names_all = cells != [0] and shape.numeric <= {0, *cells}
    return len(cells) == 1 < len(shape.filled) and is_text(record[cells[0]]) and not names_all


def _may_be_title(head: list[Record], index: int, shape: Shape, delimiter: str | None) -> bool:
    record = head[index]
    return (
        len(record) <= max(shape.filled, default=0)
        or (delimiter == WHITE_SPACE and len(record) != shape.width)
        or not all(record[column].strip() for column in shape.numeric - {0})
        or is_comment(record)
        or any(map(is_blank, head[index + 1 : index + 2]))
    )


def _names_or_row(record: Record, shape: Shape) -> str:
    """Whether a line holds "names", is a "row", or could be "either"."""
    record = [""] * lacks_row_name(record, shape) + record
    if not shape.numeric:
        return "names" if all(map(is_text, record[1:] or record)) else "either"
    cells = [cell.strip() for i, cell in enumerate(record) if i in shape.numeric and cell.strip()]
    words = [cell for cell in cells if is_text(cell)]
    if len(words) <= sum(map(_is_figure, cells)):
        return "either" if _is_numeric_header(record, shape.rows) else "row"
    is_plain = 2 * len(words) > len(cells) and not any(map(_is_figure, record))
    one_answer = len(set(words)) == 1 < len(words)
    return "names" if is_plain and not one_answer and not _recurs(record, shape) else "either"


def _is_figure(cell: str) -> bool:
    """`true` and `inf` are numbers, but may well be names."""
    return is_number(cell) and bool(_DIGITS.search(cell))


def _recurs(record: Record, shape: Shape) -> bool:
    """Whether several rows have one of its words in the same column, digits aside: `r1`, `r2`."""
    words = [(i, _DIGITS.sub("0", cell)) for i, cell in enumerate(record) if is_text(cell)]
    return any(
        sum(_DIGITS.sub("0", row[column]) == word for row in shape.rows) > 1
        for column, word in words
        if column < shape.width
    )


def _is_numeric_header(record: Record, rows: list[Record]) -> bool:
    """Columns may be named after years, or in even steps such as 0, 1, 2 above decimals."""

    def counts_up(cells: Record) -> bool:
        numbers = [cell.strip() for cell in cells if is_number(cell)]
        if len(numbers) < 2 or not all(map(str.isdecimal, numbers)):
            return False
        values = list(map(float, numbers))
        steps = {b - a for a, b in pairwise(values)}
        years = values[0] >= FIRST_YEAR and values[-1] <= LAST_YEAR
        even = len(steps) == 1 and (len(values) > 2 or values == [0, 1]) and has_decimals
        return min(steps) > 0 and (years or even)

    def holds_decimal(row: Record) -> bool:
        return any(("." in cell or "," in cell) and is_number(cell) for cell in row)

    few = MIN_COLUMN_SHARE * len(rows)
    has_decimals = sum(map(holds_decimal, rows)) > few
    return counts_up(record) and sum(counts_up(row) for row in rows if row is not record) <= few
