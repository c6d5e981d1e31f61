"""Turn records of text cells, from a text file or a spreadsheet, into rows of numbers."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from jaxtyping import Float

from dpgauss_jax.data.frames import STORED_INDEX
from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.cells import is_number, is_text, read_column
from dpgauss_jax.data.tables.columns import check_used, find_columns, find_label, name_columns, tidy
from dpgauss_jax.data.tables.layout import Layout
from dpgauss_jax.data.tables.people import People, without
from dpgauss_jax.data.tables.records import Record, is_blank, is_comment
from dpgauss_jax.data.tables.survey import Tally, decimal_marks, tally
from dpgauss_jax.data.tables.table import ReadOptions, Remarks, TableError, is_declared

# Cells converted at a time: as Python strings they take eight times the memory of their values.
BLOCK_CELLS = 20_000
# Totals come last, but remarks may follow them.
MAX_FOOTER_LINES = 10

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_APPENDED = (
    "the columns in another order, as if a second export were appended. The rows below would be "
    "mixed up: save the exports with one order of columns."
)


class Grid:
    """The columns to use and their decimal marks, settled by the flags or by a sample of rows."""

    def __init__(
        self,
        layout: Layout,
        sample: list[Record],
        footer: dict[int, Record],
        options: ReadOptions,
        delimiter: str | None = None,
    ) -> None:
        if not sample:
            raise TableError("The file has no rows of numbers below its header.")
        self.layout, self.options, self.notes = layout, options, list(layout.notes)
        self.names = name_columns(layout.header or [], layout.width)
        self.from_left = is_declared(options) and not options.header
        self.totals = _totals(footer) if options.header is None else set()
        self.label = find_label(self.names, options.person)
        # A header that is repeated further down is nobody's row.
        own_name = [] if self.label is None else [(layout.header or [])[self.label].strip()]
        self.people = People("", [*options.missing, *own_name])
        if is_declared(options):
            self.used = without(find_columns(self.names, options.columns or ()), self.label)
            check_used(self.names, self.used)
            self.marks = [options.decimal or "."] * len(self.used)
        else:
            self.used, self.marks = self._survey(sample, delimiter)
        if self.from_left and len({len(record) for record in sample if not is_blank(record)}) > 1:
            self.notes.append(
                "Rows differ in their number of cells. With no header to say how many there "
                "should be, each row is read from its left: check for stray delimiters and, "
                "between spaces, for blank cells."
            )
        self.columns = tuple(self.names[column] for column in self.used)
        self._examples: dict[str, str] = {}
        self._places = {tidy(name).casefold(): i for i, name in enumerate(layout.header or [])}
        self._places = {name: i for name, i in self._places.items() if is_text(name)}

    def convert(
        self, records: Iterable[tuple[int, Record]], remarks: Remarks
    ) -> Float[np.ndarray, "n d"]:
        """The values of rows, given with their positions. Each depends on its own row alone."""
        rows = self._cells(records, remarks)
        blocks = [np.empty((0, len(self.used) + (self.label is not None)))]
        while block := list(islice(rows, max(1, BLOCK_CELLS // len(self.used)))):
            cells = list(zip(*block, strict=True))
            codes = [] if self.label is None else [list(map(self.people.code, cells.pop()))]
            columns = zip(self.columns, cells, self.marks, strict=True)
            values = [self._read(*column, remarks) for column in columns]
            blocks.append(np.column_stack([*values, *codes]))
        return np.concatenate(blocks)

    def _read(self, name: str, cells: tuple[str, ...], mark: str, remarks: Remarks) -> np.ndarray:
        values, text = read_column(cells, mark)
        if text := [cell for cell in text if cell.strip() not in self.options.missing]:
            example = listed([self._examples.setdefault(name, text[0])])
            rest = f", such as {example}, read as missing."
            remarks[f"Column {name!r} has text in ", "cell", rest] += len(text)
        return values

    def _cells(self, records: Iterable[tuple[int, Record]], remarks: Remarks) -> Iterator[Record]:
        wanted = self.used if self.label is None else [*self.used, self.label]
        for position, record in records:
            if self._is_another_header(record):
                # A declared layout lets no row stop the reading, or change how others are read.
                if not is_declared(self.options):
                    raise TableError(f"The line {listed([' '.join(record)])} names {_APPENDED}")
                # With a name in the label's place it is nobody's row, and below it cells would
                # pass for labels unseen. One name alone may be somebody's label.
                named = [i for i, c in enumerate(record) if tidy(c).casefold() in self._places]
                if self.label in named and len(named) > 1:
                    raise TableError(f"A line names {_APPENDED}")
                remarks["Found ", "line", f" naming {_APPENDED}"] += 1
            if (
                why := "being totals below the table"
                if position in self.totals
                else self._why(record)
            ):
                remarks["Read ", "line", f" as missing, for {why}."] += 1
                record = []
            record += [""] * (self.layout.width - len(record))
            yield [record[column] for column in wanted]

    def _why(self, record: Record) -> str:
        """Why a record's cells cannot be put in columns, if so. One that ends early is padded."""
        if not record:
            return "having blank cells that do not line up under a header. Use a delimiter"
        if self.from_left or is_blank(record[self.layout.width :]):
            return ""
        # A stray delimiter has moved some cells, and nothing says which.
        hint = ". If each begins with a name that the header lacks, pass --row-names"
        return "having more cells than there are columns" + hint * bool(self.layout.header)

    def _is_another_header(self, record: Record) -> bool:
        if self._places.keys().isdisjoint(" ".join(cell.split()).casefold() for cell in record):
            return False
        shift = self.layout.has_row_names and len(record) < self.layout.width
        found = {tidy(cell).casefold(): index + shift for index, cell in enumerate(record)}
        moves = [(old, found[name]) for name, old in self._places.items() if name in found]
        read = {*self.used, self.label}
        matters = any(old != new and (old in read or new in read) for old, new in moves)
        is_names = 2 * len(moves) >= len(self._places) and not any(map(is_number, record))
        return matters and is_names and len(record) > 1

    def _survey(self, sample: list[Record], delimiter: str | None) -> tuple[list[int], list[str]]:
        options, width = self.options, self.layout.width
        voting = (record for record in sample if not is_blank(record) and not is_comment(record))
        rows = [[] if self._why(record) else record for record in voting]
        columns = zip(*([*row, *[""] * (width - len(row))][:width] for row in rows), strict=True)
        tallies = [tally(cells, options.missing) for cells in columns] or [Tally()] * width
        if options.columns is None:
            used = self._choose(tallies)
        else:
            used = find_columns(self.names, options.columns)
        check_used(self.names, used)
        if options.decimal is not None:
            return used, [options.decimal] * len(used)
        voters = dict.fromkeys(used + [i for i, found in enumerate(tallies) if found.is_numeric])
        marks, guesses = decimal_marks(
            [tallies[i] for i in voters], [self.names[i] for i in used], delimiter
        )
        self.notes += guesses
        return used, marks

    def _choose(self, tallies: list[Tally]) -> list[int]:
        header, used = self.layout.header, []
        left_out: dict[str, list[str]] = {}
        for index, (column, name) in enumerate(zip(tallies, self.names, strict=True)):
            nameless = not "".join((header or [])[index : index + 1]).strip()
            if column.is_empty:
                reason = "" if nameless else "empty"
            elif not column.is_numeric:
                reason = "text or dates"
            elif (index == 0 and header and nameless) or STORED_INDEX.fullmatch(name):
                reason = "row labels"
            else:
                used.append(index)
                continue
            if reason:
                left_out.setdefault(reason, []).append(name)
        self.notes += [f"Left out as {why}: {listed(found)}." for why, found in left_out.items()]
        return used


def _totals(footer: dict[int, Record]) -> set[int]:
    """Which of the last rows are totals. If most of them say `Total`, that is a category."""
    labels = {row: next(filter(None, map(str.strip, cells)), "") for row, cells in footer.items()}
    totals = {row for row, label in labels.items() if _TOTAL.fullmatch(label)}
    return totals if 2 * len(totals) <= len(footer) else set()
