"""Join lines into rows, and split a row into cells. A row's cells depend on no other row."""

import csv
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from dpgauss_jax.data.tables.cells import is_number, is_text
from dpgauss_jax.data.tables.table import MAX_LINE_BYTES

Record = list[str]

WHITE_SPACE = " "
# Stands for a file of one column: no line holds it.
NO_DELIMITER = "\x1f"
# Stands for a line break in a quoted cell, so that every row is one line. It is white space too.
JOINED_BREAK = "\v"

_WORD = re.compile(r'"[^"]*(?:""[^"]*)*"\S*|\S+')


def is_blank(record: Record) -> bool:
    return not "".join(record).strip()


def is_comment(record: Record) -> bool:
    """A line that starts with `#` and has no number; `#N/A,3` is data, and `#,a,b` a header."""
    first = record[0].strip()
    marked = first.startswith("#") and is_text(first) and (first != "#" or len(record) == 1)
    return marked and not any(map(is_number, record[1:]))


def split_cells(row: str, delimiter: str) -> Record:
    if delimiter == WHITE_SPACE and row.startswith("# ") and row[2:].strip():
        # NumPy writes a header as a comment, and the mark is no column.
        first, *others = row[2:].split()
        return [f"# {first}", *others]
    return split_row(row, delimiter)


def split_row(row: str, delimiter: str) -> Record:
    """`split_cells` for a line that cannot be a header, so that `#` is a cell like any other."""
    if '"' in row and not leaves_quote_open(row, delimiter):
        return split_quoted(row, delimiter)
    return row.split(None if delimiter == WHITE_SPACE else delimiter) or [""]


def split_quoted(row: str, delimiter: str) -> Record:
    """The cells of a row that is not empty. A quote that is left open runs to its end."""
    row = row.strip().replace("\t", " ") if delimiter == WHITE_SPACE else row.rstrip(" ")
    try:
        return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        # The module limits a cell's length, by a setting that is not ours to change.
        between = re.escape(delimiter)
        cell = rf'{between} *(?:"([^"]*(?:""[^"]*)*)"?)?([^{between}]*)'
        return [text.replace('""', '"') + rest for text, rest in re.findall(cell, delimiter + row)]


def split_aligned(row: str, header: str, width: int) -> Record:
    """The cells of a row that has too few between its spaces, or none if they cannot be placed.

    Each must start or end where a name does, and nothing may stand under or beside the other names.
    """
    names, edges = _name_edges(header)
    words, record = list(_WORD.finditer(row)), [""] * len(names)
    labels = [word[0] for word in words[: width - len(names)]]
    for word in words[len(labels) :]:
        found = {edges.get(("start", word.start())), edges.get(("end", word.end()))} - {None}
        if len(found) != 1 or record[column := found.pop() or 0]:
            return []
        record[column] = word[0]
    blank = (span for span, cell in zip(names, record, strict=True) if not cell)
    crowded = any(row[max(start - 1, 0) : end + 1].strip() for start, end in blank)
    if crowded or len(labels) > 1 or not names:
        return []
    return [split_row(word, WHITE_SPACE)[0] for word in (*labels, *record)]


@functools.lru_cache(1)
def _name_edges(header: str) -> tuple[list[tuple[int, int]], dict[tuple[str, int], int]]:
    spans = [name.span() for name in _WORD.finditer(re.sub("^# ", "  ", header))]
    sides = (zip(("start", "end"), span, strict=True) for span in spans)
    return spans, {edge: column for column, edges in enumerate(sides) for edge in edges}


def leaves_quote_open(line: str, delimiter: str) -> bool:
    """True of `1,"two` and not of `1,5ft 11"`, whose quote opens no cell."""
    return line.count('"') % 2 == 1 and not _well_quoted(delimiter).fullmatch(line)


class Joiner:
    """Joins the lines that a quoted cell spans, up to `reach` long, if `is_one_row` agrees."""

    def __init__(
        self,
        delimiter: str,
        is_one_row: Callable[[Sequence[str]], bool] | None = None,
        reach: float = MAX_LINE_BYTES,
    ) -> None:
        self.delimiter, self.reach = delimiter, reach
        self.is_one_row = is_one_row or functools.partial(looks_like_one_row, delimiter=delimiter)
        self.span: list[str] = []
        self._size = 0

    def rows(self, lines: Iterable[str]) -> Iterator[str]:
        yield from self.feed(lines)
        yield from self.span

    def feed(self, lines: Iterable[str]) -> Iterator[str]:
        """The rows that these lines complete. Those after an open quote wait in `span`."""
        for line in lines:
            if self.span:
                self._size += len(line) + 1
                if line.count('"') % 2 == 0 and self._size <= self.reach:
                    self.span.append(line)
                    continue
                span, self.span = [*self.span, line], []
                if _well_quoted(self.delimiter).fullmatch("\n".join(span)) and self.is_one_row(
                    span
                ):
                    yield JOINED_BREAK.join(span)
                    continue
                yield from span[:-1]
            if '"' in line and leaves_quote_open(line, self.delimiter):
                self.span, self._size = [line], 0
            else:
                yield line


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
