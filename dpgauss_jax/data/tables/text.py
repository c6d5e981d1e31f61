"""Read delimited text: settle its layout from some of the lines, then read it in blocks."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice, takewhile

import numpy as np

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.progress import counter
from dpgauss_jax.data.tables.bulk import Bulk
from dpgauss_jax.data.tables.cells import is_number
from dpgauss_jax.data.tables.defaults import declare_text
from dpgauss_jax.data.tables.delimiter import detect_delimiter
from dpgauss_jax.data.tables.grid import MAX_FOOTER_LINES, Grid
from dpgauss_jax.data.tables.header import HEAD_RECORDS, MAX_HEAD_LINES, head_of, usual_width
from dpgauss_jax.data.tables.layout import Layout, find_layout
from dpgauss_jax.data.tables.lines import STRAY_BREAK, Decoder, Lines, marked_encoding
from dpgauss_jax.data.tables.records import (
    NO_DELIMITER,
    WHITE_SPACE,
    Joiner,
    Record,
    leaves_quote_open,
    looks_like_one_row,
    split_aligned,
    split_cells,
    split_quoted,
    split_row,
)
from dpgauss_jax.data.tables.source import File
from dpgauss_jax.data.tables.survey import Sample
from dpgauss_jax.data.tables.table import (
    MAX_COLUMNS_IN_FILE,
    MAX_LINE_BYTES,
    QUIET_CELLS,
    TEXT_LAYOUT,
    ReadOptions,
    Remarks,
    Scan,
    TableError,
    is_declared,
    left_open,
    starts_with_row,
)
from dpgauss_jax.data.threads import on_threads

_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_FENCE = "```"
# Up to this much text is kept from the survey, which saves unpacking and decoding it again.
_MOST_HELD_BYTES = 2**27
_OPEN_QUOTE = (
    "A quote is left open in ",
    "line",
    ", and every line was read as a row. If quoted cells hold line breaks, that splits their "
    "rows: pass --multiline.",
)
_STRAY_BREAK = (
    "Another kind of line end is inside ",
    "row",
    ", and was read as white space. If it should end a row, save the file with one kind of "
    "line end.",
)


def scan_text(file: File, options: ReadOptions, progress: bool) -> Scan:
    assumed: tuple[str, ...] = ()
    if options.person is not None:
        options, assumed = declare_text(
            options,
            marked_encoding(file.head()),
            lambda trial: _Text(file, trial).layout.header or [],
        )
    text = _Text(file, options)
    sample, footer, n = text.survey(progress)
    grid = Grid(text.layout, sample, footer, options, text.delimiter)
    width = min(max(usual_width(sample), text.layout.width), MAX_COLUMNS_IN_FILE)
    width = width if grid.label is None else text.layout.width
    spare = range(width if grid.from_left else text.layout.width, width)
    coded = {} if grid.label is None else {grid.label: grid.people.of_arrow}
    bulk = Bulk(text.delimiter, width, grid.used, grid.marks, spare, coded)
    split = text.split if grid.label is None else text.split_labelled

    def blocks(remarks: Remarks) -> Iterator[np.ndarray]:
        start = 0
        for lines, values, odd in on_threads(lambda ls: (ls, *bulk(ls)), text.rows()):
            odd[[row - start for row in grid.totals if 0 <= row - start < len(lines)]] = True
            rows = {index: lines[index] for index in np.flatnonzero(odd).tolist()}
            empty = [index for index, row in rows.items() if text.is_no_row(row)]
            for index in empty:
                del rows[index]
            records = ((start + index, split(row, remarks)) for index, row in rows.items())
            values[list(rows)] = grid.convert(records, remarks)
            yield np.delete(values, empty, 0) if empty else values
            start += len(lines)
        if bulk.arrow is None and text.delimiter.isascii() and n * width > QUIET_CELLS:
            advice = ". pip install 'dpgauss-jax[files]' makes that much quicker."
            remarks["Without pyarrow, Python read ", "line", advice] = start

    notes = [*assumed, *grid.notes]
    doubtful = [name for name in grid.columns if not name.isascii()]
    if text.decoder.guessed_code_page and doubtful:
        notes.append(f"The file is not UTF-8. If {listed(doubtful)} looks wrong, pass --encoding.")
    is_one_cell = text.delimiter == NO_DELIMITER and options.delimiter is None
    if is_one_cell and any("," in record[0] for record in sample):
        notes.append("Read each line as one number, commas included. --delimiter , splits them.")
    return Scan(grid.columns, blocks, n, tuple(notes), left_open(options, TEXT_LAYOUT), grid.marks)


class _Text:
    """What the first lines settle: the delimiter, the layout, and how lines become rows."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.decoder, self.options = Decoder(file, options), options
        first = [] if starts_with_row(options) else _first(self.decoder.blocks(), 2)
        self.fenced = bool(first) and first[0].startswith(_FENCE)
        hint = _EXCEL_HINT.fullmatch("".join(first[self.fenced :][:1]))
        self.skipped = self.fenced + max(options.skip_rows, hint is not None)
        lines = _first(self._lines(), MAX_HEAD_LINES)
        self.delimiter = options.delimiter or (
            hint[1] if hint else detect_delimiter(lines, options.header)
        )
        lines = ["" if self._is_empty(line) else line for line in lines]
        self.joiner = self._joiner(lines)
        rows = list(self.joiner().rows(lines)) if self.joiner else lines
        asked = options.header and not is_declared(options)
        blank = len(list(takewhile(lambda row: not row, rows))) if asked else 0
        records = (split_cells(row, self.delimiter) for row in rows[blank:])
        self.layout: Layout = find_layout(records, options, self.delimiter)
        self.start = blank + self.layout.start
        self.header = rows[self.start - 1] if self.layout.header else ""
        self.held: list[Lines] = []

    def rows(self) -> Iterator[Lines]:
        """The rows below the header, one to a line."""
        if self.held:
            return iter(self.held)
        blocks = self._lines()
        return _after(_joined(blocks, self.joiner()) if self.joiner else blocks, self.start)

    def survey(self, progress: bool) -> tuple[list[Record], dict[int, Record], int]:
        """Rows from the whole file, the last ones by position, and how many there are."""
        show = counter("counting", 10 ** len(str(QUIET_CELLS // self.layout.width)))
        sample, start, size = Sample(self.layout.width), 0, 0
        held: list[Lines] = []
        footer: deque[tuple[int, str]] = deque(maxlen=MAX_FOOTER_LINES)
        for lines, length in on_threads(lambda block: (block, len(block)), self.rows()):
            sample.offer(lines)
            last = ((start + index, lines[index]) for index in reversed(range(length)))
            kept = (item for item in last if not self.is_no_row(item[1]))
            footer.extend(reversed(list(islice(kept, MAX_FOOTER_LINES))))
            start, size = start + length, size + len(lines.data)
            held = [*held, lines] if size <= _MOST_HELD_BYTES else []
            if progress:
                show(start)
        self.held = held
        rows = [row for row in sample.rows if not self.is_no_row(row)] or [row for _, row in footer]
        totals = {index: split_cells(row, self.delimiter) for index, row in footer}
        return [self.split(row, Remarks()) for row in rows], totals, start

    def split(self, row: str, remarks: Remarks) -> Record:
        if '"' in row and leaves_quote_open(row, self.delimiter):
            remarks[_OPEN_QUOTE] += 1
        if STRAY_BREAK in row:
            remarks[_STRAY_BREAK] += 1
        record = split_cells(row, self.delimiter)
        is_short = self.delimiter == WHITE_SPACE and len(record) < self.layout.width
        if is_short and any(map(is_number, record)):
            return split_aligned(row, self.header, self.layout.width)
        return record

    def split_labelled(self, row: str, remarks: Remarks) -> Record:
        """No moved cell may pass for a label, nor a label for data. The first cannot move."""
        if leaves_quote_open(row, self.delimiter):
            return split_quoted(row, self.delimiter)[:1]
        record, width = split_row(row, self.delimiter), self.layout.width
        if self.delimiter == WHITE_SPACE and len(record) < width:
            return split_aligned(row, self.header, width)
        return record[:1] if len(record) > width else record

    def is_no_row(self, row: str) -> bool:
        return self._is_empty(row) and self.layout.width > 1 and not is_declared(self.options)

    def _is_empty(self, line: str) -> bool:
        return not line.strip() and self.delimiter not in line

    def _lines(self) -> Iterator[Lines]:
        blocks = _after(self.decoder.blocks(), self.skipped)
        if not self.fenced or is_declared(self.options):
            return blocks
        return (Lines.of(line for line in lines if line.strip() != _FENCE) for lines in blocks)

    def _joiner(self, lines: list[str]) -> Callable[[], Joiner] | None:
        delimiter = self.delimiter
        if self.options.multiline:
            return partial(Joiner, delimiter, lambda span: True, math.inf)
        if not is_declared(self.options):
            head = head_of(split_cells(row, delimiter) for row in Joiner(delimiter).rows(lines))
            is_one_row = partial(looks_like_one_row, delimiter=delimiter, width=usual_width(head))
            return partial(Joiner, delimiter, is_one_row)
        if self.options.header and lines and leaves_quote_open(lines[0], delimiter):
            raise TableError(
                "The header leaves a quote open. If a name holds a line break, pass --multiline."
            )
        return None


def _first(blocks: Iterable[Lines], most: int) -> list[str]:
    """The first lines, or fewer of a file so wide that they would fill the memory."""
    lines, size = [], 0
    for line in chain.from_iterable(blocks):
        lines.append(line)
        size += len(line)
        if len(lines) == most or (len(lines) > HEAD_RECORDS and size > MAX_LINE_BYTES):
            break
    return lines


def _after(blocks: Iterable[Lines], skipped: int) -> Iterator[Lines]:
    for lines in blocks:
        dropped = skipped and min(skipped, len(lines))
        yield Lines(lines.data[lines.offsets[dropped] :]) if dropped else lines
        skipped -= dropped


def _joined(blocks: Iterable[Lines], joiner: Joiner) -> Iterator[Lines]:
    for lines in blocks:
        if joiner.span or _has_odd_quotes(lines):
            lines = Lines.of(joiner.feed(lines.data.decode().split("\n")[:-1]))
        yield lines
    yield Lines.of(joiner.span)


def _has_odd_quotes(lines: Lines) -> bool:
    if b'"' not in lines.data:
        return False
    quotes = np.flatnonzero(np.frombuffer(lines.data, np.uint8) == ord('"'))
    return bool((np.searchsorted(quotes, lines.offsets) % 2).any())
