"""Formats that carry their own types: .npy, Parquet, Arrow and .xlsx."""

import dataclasses
import importlib
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from dpgauss_jax.data.frames import Column, frame_columns, stack
from dpgauss_jax.data.tables.cells import Typed
from dpgauss_jax.data.tables.columns import (
    check_used,
    check_width,
    find_columns,
    listed,
    name_columns,
)
from dpgauss_jax.data.tables.grid import read_grid
from dpgauss_jax.data.tables.records import Record, is_blank
from dpgauss_jax.data.tables.source import format_of
from dpgauss_jax.data.tables.table import (
    TEXT_LAYOUT,
    ReadOptions,
    Table,
    TableError,
    is_declared,
    left_open,
)


def read_npy(data: bytes, options: ReadOptions) -> Table:
    with _reading("a .npy file"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        fields = [(name, array[name]) for name in array.dtype.names]
    elif array.ndim in (1, 2) and array.dtype.kind in "biuf":
        matrix = array[:, None] if array.ndim == 1 else array
        check_width(matrix.shape[1])
        fields = [("", column) for column in matrix.T]
    else:
        raise TableError(
            f"Expected real numbers of shape (rows, columns), got {array.dtype} of {array.shape}."
        )
    columns = [
        Column(name, str(v.dtype), v.dtype.kind in "biuf" and v.ndim == 1, partial(np.asarray, v))
        for name, v in fields
    ]
    return _from_schema(columns, options)


def read_arrow(data: bytes, options: ReadOptions) -> Table:
    """Read Parquet, or Arrow's own file format (Feather)."""
    arrow = _optional("pyarrow", "Parquet or Arrow")
    with _reading("a Parquet or Arrow file"):
        if format_of(data) == "Parquet":
            parquet = importlib.import_module("pyarrow.parquet")
            table = parquet.ParquetFile(arrow.BufferReader(data)).read()
        else:
            table = arrow.ipc.open_file(arrow.BufferReader(data)).read_all()
    # pandas stores a frame's index as a column of this name.
    found = [c for c in frame_columns(table) or [] if not c.name.startswith("__index_level_")]
    return _from_schema(found, options)


def read_xlsx(data: bytes, options: ReadOptions) -> Table:
    openpyxl = _optional("openpyxl", ".xlsx")
    # A workbook has neither to detect, so the other flags declare all of its layout.
    options = dataclasses.replace(options, delimiter=",", encoding="utf-8")
    with _reading("an .xlsx file"), warnings.catch_warnings():
        # They concern styles and extensions, which have no bearing on the values.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        elif options.sheet in titles:
            sheets = [book[options.sheet]]
        else:
            raise TableError(f"There is no sheet {options.sheet!r}, only {listed(titles)}.")
        filled = {sheet.title: rows for sheet in sheets if (rows := _sheet_records(sheet, options))}
    tables, errors = {}, []
    for title, records in filled.items():
        try:
            tables[title] = _read_records(records[options.skip_rows :], options)
        except TableError as error:
            errors.append(error)
    if len(tables) > 1:
        raise TableError(f"Several sheets hold numbers: {listed(list(tables))}. Pass --sheet.")
    if not tables:
        raise errors[0] if errors else TableError("The workbook is empty.")
    [(title, table)] = tables.items()
    notes = (f"Read sheet {title!r}. --sheet picks another.",) if len(titles) > 1 else ()
    detected = left_open(options, [*TEXT_LAYOUT, "sheet"] if len(titles) > 1 else TEXT_LAYOUT)
    return dataclasses.replace(table, notes=notes + table.notes, detected=detected)


def _read_records(records: list[Record], options: ReadOptions) -> Table:
    # A sheet goes on above and below its table, so blank rows count only between others.
    filled = [index for index, record in enumerate(records) if not is_blank(record)]
    first, last = min(filled, default=0), max(filled, default=-1)
    records = records[0 if is_declared(options) else first : last + 1]
    if records and options.header and is_declared(options):
        # Records are as wide as the widest row, but only the header may say what columns there are.
        width = max((index + 1 for index, name in enumerate(records[0]) if name), default=1)
        records = [record[:width] for record in records]
    return read_grid(records, list, options)


def _sheet_records(sheet: Any, options: ReadOptions) -> list[Record]:
    """A sheet's rows, from its first column in use, or from A if no cell may decide that."""
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    records = [[_as_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    if all(map(is_blank, records)):
        return []
    used = {index for record in records for index, cell in enumerate(record) if cell}
    first, stop = 0 if is_declared(options) else min(used), max(used) + 1
    return [(record + [""] * stop)[first:stop] for record in records]


def _as_cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(value)
    return "" if value is None else str(value)


def _from_schema(found: list[Column], options: ReadOptions) -> Table:
    names = name_columns([column.name for column in found], len(found))
    notes = []
    if options.columns is None:
        used = [index for index, column in enumerate(found) if column.numeric]
        others = [name for name, column in zip(names, found, strict=True) if not column.numeric]
        notes += [f"Left out as text or dates: {listed(others)}."] if others else []
    else:
        used = find_columns(names, options.columns)
        for index in used:
            if not found[index].numeric:
                raise TableError(f"Column {names[index]!r} holds {found[index].type}, not numbers.")
    if not used:
        raise TableError(f"No column has a numeric type. The file has {listed(names) or 'none'}.")
    check_used(names, used)
    values = stack([found[index] for index in used])
    if not len(values):
        raise TableError("The file has no rows.")
    return Table(values, tuple(names[index] for index in used), tuple(notes))


def _optional(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise TableError(
            f"Reading {kind} needs {module}: pip install 'dpgauss-jax[files]'."
        ) from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:  # Each library has many ways to fail on damaged bytes.
        raise TableError(f"This looks like {kind}, but cannot be read as one: {error}") from error
