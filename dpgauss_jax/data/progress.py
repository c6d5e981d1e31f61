"""How far a pass over a stream has come, in public numbers only."""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

__all__ = ["Progress"]

# Unasked, nothing is shown for a pass shorter than this.
_QUIET_SECONDS = 2.0
# A log gets a line for each tenth of a pass; a terminal's line is redrawn for each hundredth.
_LOG_STEPS, _TERMINAL_STEPS = 10, 100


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
    return meter(f"pass {number}", "rows", display)


def meter(step: str, unit: str, display: bool | None) -> Callable[[int, int], None]:
    """What to call with how much of a step is done, and of how much."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if display is None else display):
        return lambda done, total: None
    quiet_until = time.monotonic() + (_QUIET_SECONDS if display is None else 0.0)
    parts, shown = _TERMINAL_STEPS if terminal else _LOG_STEPS, -1

    def show(done: int, total: int) -> None:
        nonlocal shown
        part = parts * done // total
        if part > shown and time.monotonic() >= quiet_until:
            shown, end = part, "\r" if terminal and done < total else "\n"
            line = f"{step}: {100 * done // total:3d}% of {total:,} {unit}"
            print(line, end=end, file=sys.stderr, flush=True)

    return show
