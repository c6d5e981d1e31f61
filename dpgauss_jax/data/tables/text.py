"""Read delimited text: from bytes to lines, and from lines to rows."""

import dataclasses
import re
from functools import partial

from dpgauss_jax.data.tables.columns import listed
from dpgauss_jax.data.tables.delimiter import detect_delimiter
from dpgauss_jax.data.tables.grid import read_grid
from dpgauss_jax.data.tables.header import HEAD_RECORDS, head_of, usual_width
from dpgauss_jax.data.tables.lines import STRAY_BREAK, decode_lines
from dpgauss_jax.data.tables.records import (
    NO_DELIMITER,
    join_lines,
    leaves_quote_open,
    looks_like_one_row,
    split_cells,
)
from dpgauss_jax.data.tables.table import (
    TEXT_LAYOUT,
    ReadOptions,
    Table,
    TableError,
    count,
    is_declared,
    left_open,
    starts_with_row,
)

_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_FENCE = "```"


def read_text(data: bytes, options: ReadOptions) -> Table:
    lines, guessed_code_page = decode_lines(data, options)
    hint = None
    if lines and not starts_with_row(options):
        if lines[0].startswith(_FENCE):
            closed = lines[-1].strip() == _FENCE and not is_declared(options)
            lines = lines[1 : len(lines) - closed]
        hint = _EXCEL_HINT.fullmatch(lines[0]) if lines else None
    del lines[: max(options.skip_rows, hint is not None)]
    delimiter = options.delimiter or (hint[1] if hint else detect_delimiter(lines, options.header))
    rows = _rows(lines, delimiter, options)
    table = read_grid(rows, partial(split_cells, delimiter=delimiter), options, delimiter)

    notes = list(table.notes)
    if unclosed := sum('"' in row and leaves_quote_open(row, delimiter) for row in rows):
        notes.append(
            f"A quote is left open in {count(unclosed, 'line')}, and every line was read as a row. "
            "If quoted cells hold line breaks, that splits their rows: pass --multiline."
        )
    if broken := sum(STRAY_BREAK in row for row in rows):
        notes.append(
            f"Another kind of line end is inside {count(broken, 'row')}, and was read as white "
            "space. If it should end a row, save the file with one kind of line end."
        )
    doubtful = [name for name in table.columns if not name.isascii()]
    if guessed_code_page and doubtful:
        notes.append(f"The file is not UTF-8. If {listed(doubtful)} looks wrong, pass --encoding.")
    if delimiter == NO_DELIMITER and any("," in line for line in lines[1:HEAD_RECORDS]):
        notes.append("Read each line as one number, commas included. --delimiter , splits them.")
    return dataclasses.replace(table, notes=tuple(notes), detected=left_open(options, TEXT_LAYOUT))


def _rows(lines: list[str], delimiter: str, options: ReadOptions) -> list[str]:
    """The text of each row. A line with no cells in it becomes empty."""
    lines = [line if line.strip() or delimiter in line else "" for line in lines]
    if options.multiline:
        return list(join_lines(lines, delimiter, lambda span: True))
    if is_declared(options):
        if options.header and leaves_quote_open(next(filter(None, lines), ""), delimiter):
            raise TableError(
                "The header leaves a quote open. If a name holds a line break, pass --multiline."
            )
        return lines
    is_one_row = partial(looks_like_one_row, delimiter=delimiter)
    head = head_of(split_cells(row, delimiter) for row in join_lines(lines, delimiter, is_one_row))
    return list(join_lines(lines, delimiter, partial(is_one_row, width=usual_width(head))))
