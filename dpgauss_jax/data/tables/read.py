"""Tell a file's format from its first bytes, and hand it to that format's reader."""

import dataclasses
import os
import re
from typing import BinaryIO

import numpy as np

from dpgauss_jax.data.tables import binary, source
from dpgauss_jax.data.tables.cells import read_cell
from dpgauss_jax.data.tables.columns import listed
from dpgauss_jax.data.tables.table import ReadOptions, Table, TableError, starts_with_row
from dpgauss_jax.data.tables.text import read_text

_LABEL_NAME = re.compile(r"(^|[ _.])(date|id)($|[ _.])", re.IGNORECASE)


def read_table(
    file: str | os.PathLike[str] | BinaryIO, options: ReadOptions | None = None
) -> Table:
    """Read the numeric columns of a CSV, TSV, .npy, Parquet, Arrow or .xlsx file.

    `file` is a path or a binary stream, and may be compressed with gzip, bzip2 or xz. Whatever
    `options` leaves open is detected from the contents, which is not private.
    """
    options = options or ReadOptions()
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            table = _read_stream(stream, options)
    else:
        table = _read_stream(file, options)
    # -999 stays missing when it is spelled -999.0, or stored as a number.
    for code in (read_cell(text, options.decimal or ".") for text in options.missing):
        if code is not None:
            table.values[table.values == code] = np.nan
    notes = table.notes
    labels = [name for name in table.columns if _LABEL_NAME.search(name)]
    if labels and options.columns is None:
        notes += (f"Used as numbers, though named like labels: {listed(labels)}. See --columns.",)
    return dataclasses.replace(table, notes=notes + _gaps(table))


def _read_stream(stream: BinaryIO, options: ReadOptions) -> Table:
    # A row can imitate any format's first bytes, but not the file's name.
    name = str(getattr(stream, "name", ""))
    suffixes = source.endings_of(name) if starts_with_row(options) else None
    data = source.read_bytes(stream, suffixes)
    match source.format_of(data, suffixes):
        case "xls":
            raise TableError(
                "This is an .xls or password-protected workbook: save it as .xlsx or CSV."
            )
        case "zip" if b"xl/workbook" not in data:
            raise TableError(
                "This is a zip archive but not an .xlsx file: unpack it, or save as CSV."
            )
        case "zip":
            return binary.read_xlsx(data, options)
        case "npy":
            return binary.read_npy(data, options)
        case "Parquet" | "Arrow":
            return binary.read_arrow(data, options)
    table = read_text(data, options)
    if (seeming := source.format_of(data)) == source.TEXT:
        return table
    note = (
        f"The file starts like {seeming} data, but was read as text, as the flags declare. "
        "If it is not text, unpack it first or give its name the usual ending."
    )
    return dataclasses.replace(table, notes=(note, *table.notes))


def _gaps(table: Table) -> tuple[str, ...]:
    present = np.isfinite(table.values)
    n, incomplete = len(present), int((~present.all(axis=1)).sum())
    if not incomplete:
        return ()
    notes = [f"Rows with a missing value count for nothing: {incomplete:,} of {n:,}."]
    for name, filled in zip(table.columns, present.sum(axis=0), strict=True):
        if 2 * filled < n:
            notes.append(
                f"Column {name!r} is mostly empty ({filled:,} of {n:,} cells hold a number). "
                "Leave it out with --columns to keep those rows."
            )
    return tuple(notes)
