"""With `--person`, settle the layout from the header and the flags alone.

One person may have most of the rows, so rows get no vote, and no note or error describes them.
"""

import dataclasses
import shlex
from collections.abc import Callable, Sequence

from dpgauss_jax.data.frames import STORED_INDEX
from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.columns import find_columns, name_columns, tidy
from dpgauss_jax.data.tables.records import WHITE_SPACE, Record
from dpgauss_jax.data.tables.table import ReadOptions, TableError, is_declared

_DELIMITERS = {",": ",", "\t": "tab", ";": ";", "|": "|", WHITE_SPACE: "space"}


def check_header(options: ReadOptions) -> None:
    if options.header is False:
        raise TableError(
            "--person needs a header: without one, a stray delimiter could move another cell into "
            "the labels' place unseen. Add a line of names to the file."
        )
    if options.header is None and tidy(options.person or "").isdecimal():
        raise TableError(
            "Give --person a column's name, or pass --header if the first line holds names."
        )


def declare_text(
    options: ReadOptions, marked: str | None, header: Callable[[ReadOptions], Record]
) -> tuple[ReadOptions, tuple[str, ...]]:
    """A declared layout, and notes on what it assumes. `marked` is a byte-order mark's encoding."""
    check_header(options)
    if is_declared(options):
        note = "Each line is read as a row. If cells may hold line breaks, pass --multiline."
        return options, () if options.multiline else (note,)
    encoding = options.encoding or marked or "utf-8"
    trial = ReadOptions(("1",), None, ".", True, options.skip_rows, encoding)
    trial = dataclasses.replace(trial, multiline=options.multiline, row_names=options.row_names)
    headers = {
        delimiter: header(dataclasses.replace(trial, delimiter=delimiter))
        for delimiter in options.delimiter or _DELIMITERS
    }
    delimiter = _delimiter(headers, options)
    if not options.encoding and any(set(name) & {"\ufffd", "\0"} for name in headers[delimiter]):
        raise TableError("The header is not UTF-8: pass --encoding, such as cp1252 or utf-16-le.")
    declared, notes = declare_columns(options, headers[delimiter])
    if delimiter == ";" and options.decimal is None:
        raise TableError(
            "With --person the rows may not show the decimal mark, and between semicolons either "
            "is usual. Pass --decimal point or --decimal comma."
        )
    assumed = {
        "delimiter": f"--delimiter {shlex.quote(_DELIMITERS.get(delimiter, delimiter))}",
        "decimal": "--decimal point",
        "encoding": f"--encoding {encoding}",
        "multiline": "--multiline",
    }
    if flags := " ".join(flag for field, flag in assumed.items() if not getattr(options, field)):
        notes = (f"With --person nothing is detected from the rows. Read as with {flags}.", *notes)
    # Rows cannot show that a cell holds a line break, so quotes mean what CSV says they do.
    settled = dataclasses.replace(declared, delimiter=delimiter, encoding=encoding, multiline=True)
    return settled, notes


def declare_columns(options: ReadOptions, header: Record) -> tuple[ReadOptions, tuple[str, ...]]:
    """By default every column that the header names is used, whatever it holds."""
    if options.header is None and not _names_person(header, options):
        # The line may be somebody's row, so it is not quoted.
        raise TableError(
            f"The first line has no column {options.person!r}, and --person needs a header that "
            "names it. Pass --skip-rows N if there are N lines above the header, --delimiter if "
            "that is unusual, or --header to have the line's names listed."
        )
    declared = dataclasses.replace(options, header=True, decimal=options.decimal or ".")
    if options.columns is not None:
        return declared, ()
    names = name_columns(header, len(header))
    [label] = find_columns(names, [options.person or ""])
    others = [name for name, cell in zip(names, header, strict=True) if tidy(cell)]
    others = [name for name in others if name != names[label] and not STORED_INDEX.fullmatch(name)]
    note = (
        f"Used as numbers: {listed(others)}. A column of text or dates would leave no row "
        "complete: choose with --columns."
    )
    return dataclasses.replace(declared, columns=(*others, names[label])), (note,)


def _delimiter(headers: dict[str, Record], options: ReadOptions) -> str:
    """The one under which the header names the person's column, or else any that splits it."""
    splitting = [delimiter for delimiter, names in headers.items() if len(names) > 1]
    naming = [delimiter for delimiter in splitting if _names_person(headers[delimiter], options)]
    found = naming or splitting or list(headers)[:1]
    if len(set(found) - {WHITE_SPACE}) > 1 and (naming or options.header):
        raise TableError("The header does not show which delimiter is meant: pass --delimiter.")
    return found[0]


def _names_person(header: Sequence[str], options: ReadOptions) -> bool:
    return tidy(options.person or "").casefold() in (tidy(name).casefold() for name in header)
