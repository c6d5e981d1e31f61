"""How far a pass over a stream or a file has come, in public numbers only."""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

__all__ = ["Progress"]

# Unasked, nothing is shown for a pass shorter than this.
_QUIET_SECONDS = 2.0
# A log gets a line for each tenth of a pass; a terminal's line is redrawn for each hundredth.
_LOG_PERCENT, _TERMINAL_PERCENT = 10, 1


class Progress(NamedTuple):
    """`rows` of the table's `total` are done, in pass `number` (from 1) of this fit.

    `rows` moves in steps fixed by the table's shape, whatever the sizes of the source's batches.
    The number of passes follows from noisy values that the budget has paid for.
    """

    number: int
    rows: int
    total: int


# True prints to standard error, and None does so only for long passes on a terminal.
Display = Callable[[Progress], None] | bool | None


def reporter(display: Display, number: int) -> Callable[[int, int], None]:
    """What to call during one pass, with the rows done and their total."""
    if callable(display):
        return lambda rows, total: display(Progress(number, rows, total))
    return meter(f"pass {number}: {{percent:3d}}% of {{total:,}} rows", display)


def meter(line: str, display: bool | None) -> Callable[[int, int], None]:
    """What to call with how much of a step is done, and of how much.

    Every mark is printed once, since where a block of text ends depends on its cells.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if display is None else display):
        return lambda done, total: None
    quiet_until = time.monotonic() + (_QUIET_SECONDS if display is None else 0.0)
    step, percent = _TERMINAL_PERCENT if terminal else _LOG_PERCENT, 0

    def show(done: int, total: int) -> None:
        nonlocal percent
        while percent <= 100 * done // max(total, 1) and time.monotonic() >= quiet_until:
            end = "\r" if terminal and percent < 100 else "\n"
            print(line.format(percent=percent, total=total), end=end, file=sys.stderr, flush=True)
            percent += step

    return show


def counter(step: str, first: int) -> Callable[[int], None]:
    """What to call with the rows so far, if their total is unknown. It shows each doubling."""
    mark = first

    def show(rows: int) -> None:
        nonlocal mark
        while mark <= rows:
            print(f"{step}: {mark:,} rows", file=sys.stderr, flush=True)
            mark *= 2

    return show
