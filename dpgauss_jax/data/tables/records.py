"""Join lines into rows, and split a row into cells. A row's cells depend on no other row."""

import csv
import functools
import re
from collections.abc import Callable, Iterator, Sequence

from dpgauss_jax.data.tables.cells import is_number, is_text

Record = list[str]

WHITE_SPACE = " "
# Stands for a file of one column: no line holds it.
NO_DELIMITER = "\x1f"


def is_blank(record: Record) -> bool:
    return not "".join(record).strip()


def is_comment(record: Record) -> bool:
    """A line that starts with `#` and has no number; `#N/A,3` is data, and `#,a,b` a header."""
    first = record[0].strip()
    marked = first.startswith("#") and is_text(first) and (first != "#" or len(record) == 1)
    return marked and not any(map(is_number, record[1:]))


def split_cells(row: str, delimiter: str) -> Record:
    spaced = delimiter == WHITE_SPACE
    if spaced and row.startswith("# ") and row[2:].strip():
        # NumPy writes a header as a comment, and the mark is no column.
        first, *others = row[2:].split()
        return [f"# {first}", *others]
    if '"' in row and not leaves_quote_open(row, delimiter):
        trimmed = row.strip().replace("\t", " ") if spaced else row.rstrip(" ")
        try:
            return next(csv.reader([trimmed], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return row.split(None if spaced else delimiter) or [""]


def leaves_quote_open(line: str, delimiter: str) -> bool:
    """True of `1,"two` and not of `1,5ft 11"`, whose quote opens no cell."""
    return line.count('"') % 2 == 1 and not _well_quoted(delimiter).fullmatch(line)


def join_lines(
    lines: Sequence[str], delimiter: str, is_one_row: Callable[[Sequence[str]], bool]
) -> Iterator[str]:
    """The rows of a file. Lines that a quoted cell spans are joined, if `is_one_row` agrees."""
    start = 0
    while start < len(lines):
        row, stop = lines[start], start + 1
        if '"' in row and leaves_quote_open(row, delimiter):
            ends = (i + 1 for i in range(stop, len(lines)) if lines[i].count('"') % 2)
            span = lines[start : next(ends, stop)]
            joined = "\n".join(span)
            if _well_quoted(delimiter).fullmatch(joined) and is_one_row(span):
                row, stop = joined, start + len(span)
        yield row
        start = stop


def looks_like_one_row(span: Sequence[str], delimiter: str, width: int | None = None) -> bool:
    """Whether lines between two quotes are parts of a row, and not rows with stray quotes."""
    cells = len(split_cells("\n".join(span), delimiter))
    width = width or cells
    whole = [record for line in span if len(record := split_cells(line, delimiter)) == width]
    are_rows = len(whole) > 1 and any(is_number(cell) for record in whole for cell in record)
    return cells == width and not are_rows


@functools.cache
def _well_quoted(delimiter: str) -> re.Pattern[str]:
    between, pad = (r" \t", "") if delimiter == WHITE_SPACE else (re.escape(delimiter), " *")
    cell = rf'(?:{pad}"[^"]*(?:""[^"]*)*"{pad}|(?!{pad}")[^{between}\n]*)'
    return re.compile(rf"{cell}(?:[{between}]{cell})*")
