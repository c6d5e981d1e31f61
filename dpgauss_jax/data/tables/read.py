"""Tell a file's format from its first bytes, and hand it to that format's reader."""

import os
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from dpgauss_jax.data.parquet import find_parts
from dpgauss_jax.data.tables import binary, source
from dpgauss_jax.data.tables.cells import read_cell, read_either
from dpgauss_jax.data.tables.notes import Review
from dpgauss_jax.data.tables.people import renumbered
from dpgauss_jax.data.tables.sheets import scan_xlsx
from dpgauss_jax.data.tables.table import (
    ReadOptions,
    Remarks,
    Scan,
    Table,
    TableError,
    starts_with_row,
)
from dpgauss_jax.data.tables.text import scan_text

# For each format that is not read, a module and its call that makes a pandas frame of it.
_CONVERSIONS = {
    "Stata": ("pandas", "read_stata(sys.argv[1], convert_categoricals=False)"),
    "SPSS": ("pyreadstat", "read_sav(sys.argv[1])[0]"),
    "SPSS portable": ("pyreadstat", "read_por(sys.argv[1])[0]"),
    "SAS": ("pyreadstat", "read_sas7bdat(sys.argv[1])[0]"),
    "SAS transport": ("pyreadstat", "read_xport(sys.argv[1])[0]"),
    "JSON lines": ("pandas", "read_json(sys.argv[1], lines=True, precise_float=True)"),
    "JSON": ("pandas", "read_json(sys.argv[1], precise_float=True)"),
}
_REFUSALS = {
    "xls": "This is an .xls, .xlsb, .ods or password-protected workbook: save it as .xlsx or CSV.",
    "tar": "This is a tar archive: unpack it, and name the file or the folder of Parquet parts.",
} | {
    kind: f"{kind} files are not read. Convert this one to Parquet:\n"
    f"  pip install {' '.join(sorted({'pandas', 'pyarrow', module}))}\n"
    f'  python -c "import sys, {module}; {module}.{call}.to_parquet(sys.argv[2])" FILE out.parquet'
    for kind, (module, call) in _CONVERSIONS.items()
}

FileLike = str | os.PathLike[str] | BinaryIO


def read_table(file: FileLike, options: ReadOptions | None = None) -> Table:
    """Read the numeric columns of a CSV, TSV, .npy, Parquet, Arrow or .xlsx file into memory.

    `file` is a path, a binary stream or a folder of Parquet parts, and may be compressed with gzip,
    bzip2, xz, Zstandard or zip. Whatever `options` leaves open is detected from the contents,
    which is not private.
    """
    options = options or ReadOptions()
    if options.person is not None:
        return _read_people(file, options)
    scan = scan_table(file, options)
    review = Review(scan, options)
    return Table(review.read(), scan.columns, review.notes(), scan.detected)


def _read_people(file: FileLike, options: ReadOptions) -> Table:
    """No note, error or progress tells of the rows, or of how many there are."""
    try:
        scan = scan_table(file, options)
        cells = np.concatenate([np.empty((0, len(scan.columns) + 1)), *scan.blocks(Remarks())])
    except source.DamageError as error:
        raise TableError(f"{error.complaint}.") from None
    if np.isnan(cells[:, -1]).all():
        raise TableError(
            f"Found nobody in column {options.person!r}. A row with more cells than the header "
            "has no label: if each begins with a name that the header lacks, pass --row-names."
        )
    return Table(cells[:, :-1], scan.columns, scan.notes, person=renumbered(cells[:, -1]))


def scan_table(file: FileLike, options: ReadOptions, progress: bool = False) -> Scan:
    """Settle a file's layout, so that its rows can be read in blocks as often as needed."""
    scan = _scan(file, options, progress)
    # -999 stays missing when it is spelled -999.0, or stored as a number.
    marks = scan.marks or [options.decimal or "."] * len(scan.columns)
    codes = [
        np.array([read_cell(text, mark) or read_either(text) for mark in marks], float)
        for text in options.missing
    ]
    # In a column of float32, -999.9 is the nearest float32.
    if scan.floats:
        with np.errstate(all="ignore"):
            codes += [np.array([kind(code[0]) for kind in scan.floats], float) for code in codes]

    def blocks(remarks: Remarks) -> Iterator[np.ndarray]:
        for block in scan.blocks(remarks):
            cells = block[:, : len(marks)]
            for code in codes:
                cells[cells == code] = np.nan
            yield block

    return scan._replace(blocks=blocks)


def _scan(file: FileLike, options: ReadOptions, progress: bool) -> Scan:
    if isinstance(file, str | os.PathLike) and os.path.isdir(file):
        with source.reading("The folder cannot be read"):
            parts = find_parts(file)
        return binary.scan_arrow(parts, "Parquet", options)
    # A row can imitate any format's first bytes, but not the file's name.
    found, kind = source.open_file(file, starts_with_row(options))
    if kind in _REFUSALS:
        raise TableError(_REFUSALS[kind])
    match kind:
        case "xlsx":
            return scan_xlsx(found, options)
        case "npy":
            return binary.scan_npy(found.whole(), options)
        case "Parquet" | "Arrow":
            return binary.scan_arrow([found.whole()], kind, options)
    scan = scan_text(found, options, progress)
    if not starts_with_row(options) or (seeming := source.format_of(found.head())) == source.TEXT:
        return scan
    note = (
        f"The file starts like {seeming} data, but was read as text, as the flags declare. "
        "If it is not text, unpack it first or give its name the usual ending."
    )
    return scan._replace(notes=(note, *scan.notes))
