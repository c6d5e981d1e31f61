"""Read an .xlsx workbook. Only filled cells are kept, since a stray one can lie very far away."""

import dataclasses
import io
import warnings
from typing import Any

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.cells import Typed
from dpgauss_jax.data.tables.columns import check_width
from dpgauss_jax.data.tables.defaults import check_header, declare_columns
from dpgauss_jax.data.tables.grid import MAX_FOOTER_LINES, Grid
from dpgauss_jax.data.tables.layout import find_layout
from dpgauss_jax.data.tables.records import Record
from dpgauss_jax.data.tables.source import File, optional, reading
from dpgauss_jax.data.tables.survey import Sample
from dpgauss_jax.data.tables.table import (
    TEXT_LAYOUT,
    ReadOptions,
    Scan,
    TableError,
    is_declared,
    left_open,
)

# A longer run of empty columns is cut to this length. Shorter ones keep their positions.
MAX_GAP = 26

Row = dict[int, str]


def scan_xlsx(file: File, options: ReadOptions) -> Scan:
    openpyxl = optional("openpyxl", ".xlsx")
    # A workbook has neither to detect, so the other flags declare all of its layout.
    options = dataclasses.replace(options, delimiter=",", encoding="utf-8")
    with reading("This looks like an .xlsx file, but cannot be read"), warnings.catch_warnings():
        # They concern styles and extensions, which have no bearing on the values.
        warnings.simplefilter("ignore")
        data = io.BytesIO(b"".join(file.chunks()))
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        elif options.sheet in titles:
            sheets = [book[options.sheet]]
        else:
            raise TableError(f"There is no sheet {options.sheet!r}, only {listed(titles)}.")
        if options.person is not None and len(sheets) > 1:
            raise TableError(f"With --person, pass --sheet to choose among {listed(titles)}.")
        filled = {sheet.title: rows for sheet in sheets if any(rows := _rows(sheet))}
    scans, errors = {}, []
    for title, rows in filled.items():
        try:
            scans[title] = _scan_rows(rows[options.skip_rows :], options)
        except TableError as error:
            errors.append(error)
    if len(scans) > 1:
        raise TableError(f"Several sheets hold numbers: {listed(list(scans))}. Pass --sheet.")
    if not scans:
        raise errors[0] if errors else TableError("The workbook is empty.")
    [(title, scan)] = scans.items()
    notes = (f"Read sheet {title!r}. --sheet picks another.",) if len(titles) > 1 else ()
    fields = [*TEXT_LAYOUT, "sheet"] if len(titles) > 1 else TEXT_LAYOUT
    detected = left_open(options, fields) if options.person is None else ()
    return scan._replace(notes=notes + scan.notes, detected=detected)


def _rows(sheet: Any) -> list[Row]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows = (enumerate(row) for row in sheet.iter_rows(values_only=True))
    return [
        {i: cell for i, v in row if v is not None and (cell := _as_cell(v)).strip()} for row in rows
    ]


def _as_cell(value: Any) -> str:
    # A writer may store 7 as 7.0, and as a label or a name they must be spelled alike.
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Typed(value) if is_number else str(value)


def _scan_rows(rows: list[Row], options: ReadOptions) -> Scan:
    assumed: tuple[str, ...] = ()
    if options.person is not None:
        check_header(options)
        first = rows[0] if rows else {}
        header = [first.get(column, "") for column in range(max(first, default=0) + 1)]
        options, assumed = declare_columns(options, header)
    # A sheet goes on above and below its table, so blank rows count only between others.
    filled = [index for index, row in enumerate(rows) if row]
    rows = rows[0 if is_declared(options) else min(filled, default=0) : max(filled, default=-1) + 1]
    places = _places(rows, options)

    def record(row: Row) -> Record:
        cells = [""] * len(places)
        for column in row.keys() & places.keys():
            cells[places[column]] = row[column]
        return cells

    layout = find_layout(map(record, rows), options, None)
    rows, sample = rows[layout.start :], Sample(layout.width)
    sample.offer(rows)
    footer = {index: record(rows[index]) for index in range(len(rows))[-MAX_FOOTER_LINES:]}
    grid = Grid(layout, list(map(record, sample.rows)), footer, options)
    return Scan(
        grid.columns,
        lambda remarks: [grid.convert(enumerate(map(record, rows)), remarks)],
        len(rows),
        (*assumed, *grid.notes),
        marks=grid.marks,
    )


def _places(rows: list[Row], options: ReadOptions) -> dict[int, int]:
    """Where each of the sheet's columns goes in a record."""
    if is_declared(options):
        # No row may say what columns there are: the header does, or else the flags.
        width = max(rows[0], default=0) + 1 if options.header and rows else 1
        width = width if options.header else find_layout([], options, None).width
        check_width(width)
        return {column: column for column in range(width)}
    used = {column for row in rows for column in row}
    first = min(used, default=0)
    kept = {near for column in used for near in range(max(first, column - MAX_GAP), column + 1)}
    return {column: place for place, column in enumerate(sorted(kept))}
