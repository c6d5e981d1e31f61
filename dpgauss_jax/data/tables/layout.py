"""Settle the names, the width and the first row, from the flags or else from the first lines."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.cells import is_number, is_text
from dpgauss_jax.data.tables.columns import last_position
from dpgauss_jax.data.tables.header import (
    Shape,
    find_opening,
    head_of,
    lacks_row_name,
    shape_of,
    usual_width,
)
from dpgauss_jax.data.tables.records import Record, is_blank, is_comment
from dpgauss_jax.data.tables.table import ReadOptions, TableError, is_declared


@dataclass(frozen=True)
class Layout:
    header: Record | None
    start: int
    """How many records come before the data."""
    width: int
    notes: tuple[str, ...] = ()
    has_row_names: bool = False
    """Whether the header's line lacks the first of its cells."""


def find_layout(records: Iterable[Record], options: ReadOptions, delimiter: str | None) -> Layout:
    if options.header:
        return _below_header(iter(records), options, delimiter)
    if is_declared(options):
        # The rows may not vote on the width, so it reaches as far as the columns asked for.
        return Layout(None, 0, last_position(options.columns or ()))
    head = head_of(records)
    if all(map(is_blank, head)):
        raise TableError("The file is empty.")
    if options.header is None:
        return _detect(head, options, delimiter)
    return Layout(None, 0, max(usual_width(head), 1))


def _below_header(records: Iterator[Record], options: ReadOptions, delimiter: str | None) -> Layout:
    record = next(records, None)
    if record is None:
        raise TableError("The file is empty.")
    if is_blank(record):
        raise TableError(
            "The first line has no names, and the next may be somebody's row. "
            "Pass over it with --skip-rows, and say what follows with --header or --no-header."
        )
    shape = shape_of([] if is_declared(options) else head_of(records))
    names = _names(record, shape, options, delimiter)
    return Layout(names, 1, len(names), (), len(names) > len(record))


def _detect(head: list[Record], options: ReadOptions, delimiter: str | None) -> Layout:
    shape = shape_of(head)
    opening = find_opening(head, shape, delimiter)
    if opening.doubt:
        raise TableError(opening.doubt)
    start, width = opening.position, max(shape.width, 1)
    if opening.is_header:
        names = _names(head[start], shape, options, delimiter)
        if len(names) < width and width - 1 in shape.numeric:
            raise _too_few_names(names, width)
        notes, has_row_names = _skipped(head[:start]), len(names) > len(head[start])
        return Layout(names, start + 1, max(len(names), width), notes, has_row_names)
    above = [record for record in head[:start] if not is_blank(record) and not is_comment(record)]
    if above and 1 < len(above[-1]) < width and all(map(is_text, above[-1])):
        raise _too_few_names(above[-1], width)
    # With no header above them, lines that are blank, short or sparse may be rows as well.
    start = next((i for i, record in enumerate(head[:start]) if _may_be_row(record, width)), start)
    note = "Found no header, so the columns are numbered. --header says there is one."
    return Layout(None, start, width, (note, *_skipped(head[:start])))


def _may_be_row(record: Record, width: int) -> bool:
    return not is_comment(record) and (len(record) >= width or is_number(record[0]))


def _names(record: Record, shape: Shape, options: ReadOptions, delimiter: str | None) -> Record:
    """The header's cells, after an empty one for any row names."""
    names = [record[0].removeprefix("# "), *record[1:]]
    if not options.row_names and not lacks_row_name(record, shape):
        return names
    # Between commas, the cell too many may as well be the end of a number like 2,500.
    if not options.row_names and delimiter == ",":
        raise _too_few_names(names, shape.width)
    return ["", *names]


def _skipped(records: list[Record]) -> tuple[str, ...]:
    above = [" ".join(record).strip() for record in records if not is_blank(record)]
    return (f"Skipped above the table: {listed(above)}. See --skip-rows.",) if above else ()


def _too_few_names(names: Record, width: int) -> TableError:
    return TableError(
        f"The header has {len(names)} names, but most rows have {width} cells. Name every "
        "column, and put quotes around numbers that hold the delimiter. If each row begins with "
        "a name of its own, as R writes them, pass --row-names. If the line "
        f"{listed(names)} is a title, pass --skip-rows."
    )
