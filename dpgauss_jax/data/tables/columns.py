"""Name the columns, and choose among them."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.table import MAX_COLUMNS_IN_FILE, MAX_COLUMNS_USED, TableError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u200e\u200f"))


def check_width(width: int) -> None:
    if width > MAX_COLUMNS_IN_FILE:
        raise TableError(
            f"The file has too many columns: the limit is {MAX_COLUMNS_IN_FILE:,}. "
            "Each row must be one record: is the table transposed?"
        )


def tidy(name: str) -> str:
    """A name without stray spaces, line breaks and invisible marks, its accents composed."""
    return unicodedata.normalize("NFC", " ".join(name.translate(_INVISIBLE).split()))


def name_columns(header: Sequence[str], width: int) -> list[str]:
    """`width` distinct names. A nameless column is `column_3`; a second `x` is `x_2`."""
    check_width(width)
    given = [tidy(name) for name in header[:width]] + [""] * (width - len(header))
    reserved, taken = set(given), set()
    names = []
    for position, name in enumerate(given, 1):
        unique, suffix = name or f"column_{position}", 1
        while unique in taken or (unique != name and unique in reserved):
            # The position is a free suffix nearly always, so many repeats stay linear in time.
            suffix = 2 if suffix == 1 else max(suffix + 1, position)
            unique = f"{name or 'column'}_{suffix}"
        taken.add(unique)
        names.append(unique)
    return names


def find_columns(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where the wanted columns are, each given by name or else by position."""
    positions: dict[int, None] = {}
    exact, similar = {name: index for index, name in enumerate(names)}, defaultdict(list)
    for index, name in enumerate(names):
        similar[name.casefold()].append(index)
    for name in map(tidy, wanted):
        if name in exact:
            position = exact[name]
        elif len(similar[name.casefold()]) == 1:
            [position] = similar[name.casefold()]
        elif name.isdecimal() and 1 <= int(name) <= len(names):
            position = int(name) - 1
        else:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise TableError(f"There is no column {name!r}. {hint}The file has {listed(names)}.")
        if position in positions:
            raise TableError(f"--columns names {names[position]!r} twice.")
        positions[position] = None
    return list(positions)


def find_label(names: Sequence[str], person: str | None) -> int | None:
    return None if person is None else find_columns(names, [person])[0]


def last_position(wanted: Sequence[str]) -> int:
    """How many columns a file with no header needs, to have all of the wanted ones."""
    numbers = [tidy(name).casefold().removeprefix("column_") for name in wanted]
    for name, number in zip(wanted, numbers, strict=True):
        if not number.isdecimal() or int(number) < 1:
            raise TableError(f"There is no column {name!r}: with --no-header, count them from 1.")
    return max(map(int, numbers))


def check_used(names: Sequence[str], used: Sequence[int]) -> None:
    if not used:
        raise TableError(
            f"Found no column of numbers among {listed(names)}. If the file was split wrongly, "
            "pass --delimiter; if the numbers were not recognised, --decimal or --encoding."
        )
    if len(used) > MAX_COLUMNS_USED:
        raise TableError(
            f"{len(used):,} columns would be used, and the limit is {MAX_COLUMNS_USED:,}. "
            "Choose some with --columns."
        )
