"""Turn records of text cells, from a text file or a spreadsheet, into a table of numbers."""

import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, dropwhile, islice
from typing import TypeVar

import numpy as np

from dpgauss_jax.data.tables.cells import read_column
from dpgauss_jax.data.tables.columns import check_used, find_columns, listed, name_columns
from dpgauss_jax.data.tables.layout import Layout, find_layout
from dpgauss_jax.data.tables.records import Record, is_blank, is_comment
from dpgauss_jax.data.tables.survey import Tally, decimal_marks, tally
from dpgauss_jax.data.tables.table import ReadOptions, Table, TableError, count, is_declared

Row = TypeVar("Row", str, Record)

# Columns are judged on rows drawn from the whole file, since sorted files mislead at the top.
SAMPLE_ROWS, MIN_SAMPLE_ROWS, SAMPLE_CELLS = 2_000, 200, 40_000
# Cells converted at a time: as Python strings they take eight times the memory of their values.
BLOCK_CELLS = 20_000
# Totals come last, but remarks may follow them.
MAX_FOOTER_LINES = 10

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def read_grid(
    rows: Sequence[Row],
    split: Callable[[Row], Record],
    options: ReadOptions,
    delimiter: str | None = None,
) -> Table:
    """Read rows that `split` turns into cells. What a row holds never keeps it from being one."""
    if options.header and not is_declared(options):
        rows = list(dropwhile(lambda row: not row, rows))
    layout = find_layout(map(split, rows), options, delimiter)
    names = name_columns(layout.header or [], layout.width)
    notes = list(layout.notes)
    rows = rows[layout.start :]
    if layout.width > 1 and not is_declared(options):
        rows = [row for row in rows if row]
    if not rows:
        raise TableError("The file has no rows of numbers below its header.")

    sample = [split(rows[index]) for index in _sample(len(rows), layout.width)]
    if is_declared(options):
        used = find_columns(names, options.columns or ())
        check_used(names, used)
        marks = [options.decimal or "."] * len(used)
    else:
        used, marks = _survey(sample, names, layout, options, delimiter, notes)

    spoiled: Counter[str] = Counter()
    records: Iterable[Record] = map(split, rows)
    if options.header is None:
        footer = _blank_totals([split(row) for row in rows[-MAX_FOOTER_LINES:]], spoiled)
        records = chain(map(split, rows[:-MAX_FOOTER_LINES]), footer)
    elif is_declared(options) and not options.header:
        records = (record[: layout.width] for record in records)
        if len({len(record) for record in sample if not is_blank(record)}) > 1:
            notes.append(
                "Rows differ in their number of cells. With no header to say how many there "
                "should be, each row is read from its left: check for stray delimiters."
            )
    fitted = _fit_width(records, layout.width, spoiled)
    values, text = _convert(fitted, layout.width, used, marks, options.missing)
    notes += [f"Read as missing, {why}: {count(times, 'line')}." for why, times in spoiled.items()]
    for column, (times, example) in text.items():
        notes.append(
            f"Column {names[column]!r} has text in {count(times, 'cell')}, such as "
            f"{listed([example])}, read as missing."
        )
    return Table(values, tuple(names[column] for column in used), tuple(notes))


def _blank_totals(footer: list[Record], spoiled: Counter[str]) -> list[Record]:
    """The last rows, with totals made blank. If most of them say `Total`, that is a category."""
    labels = (next(filter(None, map(str.strip, record)), "") for record in footer)
    totals = [index for index, label in enumerate(labels) if _TOTAL.fullmatch(label)]
    if not totals or 2 * len(totals) > len(footer):
        return footer
    spoiled["for being totals below the table"] = len(totals)
    return [[""] if index in totals else record for index, record in enumerate(footer)]


def _fit_width(records: Iterable[Record], width: int, spoiled: Counter[str]) -> Iterator[Record]:
    for record in records:
        if len(record) == width:
            yield record
        elif is_blank(record[width:]):
            yield record[:width] + [""] * (width - len(record))
        else:
            # A stray delimiter has moved some cells, and nothing says which.
            spoiled["for having more cells than there are columns"] += 1
            yield [""] * width


def _sample(length: int, width: int) -> list[int]:
    size = min(SAMPLE_ROWS, max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // width))
    # A fixed seed reads a file the same way every time; an even stride would trip on periodic rows.
    return sorted(random.Random(0).sample(range(length), min(size, length)))


def _survey(
    sample: list[Record],
    names: list[str],
    layout: Layout,
    options: ReadOptions,
    delimiter: str | None,
    notes: list[str],
) -> tuple[list[int], list[str]]:
    """The columns to use, and the decimal mark of each."""
    voting = (record for record in sample if not is_blank(record) and not is_comment(record))
    rows = list(_fit_width(voting, layout.width, Counter()))
    tallies = [tally([row[i] for row in rows], options.missing) for i in range(layout.width)]
    if options.columns is None:
        used = _choose(tallies, names, layout, notes)
    else:
        used = find_columns(names, options.columns)
    check_used(names, used)
    if options.decimal is not None:
        return used, [options.decimal] * len(used)
    voters = dict.fromkeys(used + [i for i, found in enumerate(tallies) if found.is_numeric])
    marks, guesses = decimal_marks(
        [tallies[i] for i in voters], [names[i] for i in used], delimiter
    )
    notes += guesses
    return used, marks


def _choose(tallies: list[Tally], names: list[str], layout: Layout, notes: list[str]) -> list[int]:
    used: list[int] = []
    left_out: dict[str, list[str]] = {}
    for index, (column, name) in enumerate(zip(tallies, names, strict=True)):
        nameless = not "".join((layout.header or [])[index : index + 1]).strip()
        if column.is_empty:
            reason = "" if nameless else "empty"
        elif not column.is_numeric:
            reason = "text or dates"
        elif index == 0 and layout.header and nameless:
            reason = "row labels"
        else:
            used.append(index)
            continue
        if reason:
            left_out.setdefault(reason, []).append(name)
    notes += [f"Left out as {reason}: {listed(found)}." for reason, found in left_out.items()]
    return used


def _convert(
    rows: Iterator[Record], width: int, used: list[int], marks: list[str], missing: Sequence[str]
) -> tuple[np.ndarray, dict[int, tuple[int, str]]]:
    """The values, and for each column with text in it, how many such cells and the first."""
    blocks = []
    text: dict[int, tuple[int, str]] = {}
    while block := list(islice(rows, max(1, BLOCK_CELLS // width))):
        values = np.empty((len(block), len(used)))
        for position, (column, mark) in enumerate(zip(used, marks, strict=True)):
            cells = [row[column] for row in block]
            if missing:
                cells = ["" if cell.strip() in missing else cell for cell in cells]
            values[:, position], unread = read_column(cells, mark)
            if unread:
                times, example = text.get(column, (0, unread[0]))
                text[column] = times + len(unread), example
        blocks.append(values)
    return np.concatenate(blocks), text
