"""Argument types and checks that several subcommands share."""

import argparse
import csv
import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")
STANDARD_STREAM = "-"


def checked(
    convert: Callable[[str], T], holds: Callable[[T], bool], expected: str
) -> Callable[[str], T]:
    """An argparse type that says what it expected."""

    def parse(text: str) -> T:
        try:
            if holds(value := convert(text)):
                return value
        except (ValueError, csv.Error):
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


def _split(text: str) -> tuple[str, ...]:
    return tuple(next(csv.reader([text], skipinitialspace=True)))


positive = checked(float, lambda value: 0 < value < math.inf, "a positive number")
fraction = checked(float, lambda value: 0 <= value < 1, "a number that is at least 0 and under 1")
count = checked(lambda text: int(text.replace(",", "")), lambda n: n > 0, "a positive whole number")
# With x64 off, JAX would silently drop the high bits of a larger seed.
seed = checked(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 4294967295")
names = checked(_split, lambda found: bool(found) and all(found), "names separated by commas")


class Bound(NamedTuple):
    """One `--bounds`. With no name, it is for every column that has none of its own."""

    name: str | None
    ends: tuple[float, float]


def _bound(text: str) -> Bound:
    # A range holds no equals sign, so a name may.
    name, equals, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        fault = "expected NAME=LOW:HIGH or LOW:HIGH, such as age=0:120"
    else:
        if not (math.isfinite(low) and math.isfinite(high)):
            fault = "both ends must be finite, and a loose range costs little"
        elif low > high:
            fault = "the ends are reversed: write the lower first"
        elif equals and not name.strip():
            fault = "expected a column's name before ="
        else:
            return Bound(name or None, (low, high))
    raise argparse.ArgumentTypeError(f"{fault}, got {text!r}")


def add_bounds_argument(add: Callable[..., object]) -> None:
    add(
        "--bounds",
        type=_bound,
        action="append",
        default=[],
        metavar="[NAME=]LOW:HIGH",
        help="a public range for one column, such as age=0:120, or with no name for all the "
        "others; may be repeated. It helps with few rows, and cells outside are clamped",
    )


def add_all_columns_argument(add: Callable[..., object]) -> None:
    add("--all-columns", action="store_true", help="print a line for every column of a wide table")


def join_bounds(words: Sequence[str]) -> list[str]:
    """`--bounds -1:1` as `--bounds=-1:1`, since argparse would take the range for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--bounds"] and ":" in word:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def check_bounds(bounds: Sequence[Bound]) -> None:
    """Refuse two ranges for one name."""
    for name, times in Counter(bound.name for bound in bounds).items():
        if times > 1:
            what = "a range with no name" if name is None else repr(name)
            raise ValueError(f"--bounds gives {what} twice: keep one.")


def check_output(path: str | None, source: str | None = None) -> None:
    """Refuse an output that cannot be written, before any work is done or budget spent."""
    if path is None or path == STANDARD_STREAM:
        return
    if not path or os.path.isdir(path) or path.endswith(os.sep):
        raise ValueError(f"The output {path!r} must name a file, not a folder.")
    exists, folder = os.path.exists(path), os.path.dirname(os.path.realpath(path))
    if exists and source and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"The output {path} is the input: choose another name.")
    if not os.path.isdir(folder):
        raise ValueError(f"Cannot write {path}: the folder {folder} does not exist.")
    replaced = not exists or os.path.isfile(path)
    if (exists and not os.access(path, os.W_OK)) or (replaced and not os.access(folder, os.W_OK)):
        raise ValueError(f"Cannot write {path}: permission denied.")
