"""How a fit ended. A code is always decided from noisy or public values."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from dpgauss_jax.release.diagnostics import Protection


class Status(IntEnum):
    """Codes below 10 are successes. Saved releases hold the names, so members are never renamed."""

    OK = 0
    OK_SINGULAR = 1
    OK_ROUGH = 2
    OK_NOT_GAUSSIAN = 3
    OK_NOISY = 4
    TOO_FEW_ROWS = 10
    TOO_FEW_COMPLETE_ROWS = 11
    NOT_CONVERGED = 12
    TOO_NOISY = 13
    OUT_OF_RANGE = 14
    TOO_MANY_OUTLIERS = 15
    BOUNDS_BROKEN = 16
    NOT_LOCATED = 17
    INVALID_EPSILON = 18


_FIRST_DECLINE = 10
# A status stays a few lines long, however many columns there are and whatever their names.
_MOST_NAMES, _LONGEST_NAME = 4, 60

# From here on, the rows that are left may well be a biased few.
_MANY_DROPPED = 0.1

_MESSAGES = {
    Status.OK: "ok",
    Status.OK_SINGULAR: (
        "ok; some columns are constant or collinear in all but a few rows, so the covariance is "
        "singular"
    ),
    Status.OK_ROUGH: (
        "ok; some columns have heavy tails or rare values that were clipped, which the error bars "
        "allow for. More rows, or a logarithm of the skewed columns, would narrow them"
    ),
    Status.OK_NOT_GAUSSIAN: (
        "ok as a summary of the rows kept, which are plainly not Gaussian: if the good rows should "
        "be, there are more outliers than declared, so raise outlier_rate"
    ),
    Status.OK_NOISY: (
        "ok; the error bars hold, but the noise hides some directions, so the covariance is "
        "regularised and its inverse is safe to use. More rows, fewer columns or a larger epsilon "
        "would show more"
    ),
    Status.TOO_FEW_ROWS: (
        "too few rows for this budget and this many columns: {rows}. Pass bounds (a public range "
        "for each column), raise epsilon, or use fewer columns"
    ),
    Status.TOO_FEW_COMPLETE_ROWS: (
        "too few rows are complete (a row with a missing or infinite cell counts for nothing): "
        "{rows}. Leave out columns that are mostly empty, or raise epsilon"
    ),
    Status.NOT_CONVERGED: (
        "too few rows to find the shape of the data, which is badly conditioned, before the "
        "budget ran out: {rows}. Raise epsilon, drop nearly collinear columns, or check the hints "
        "and outlier_rate"
    ),
    Status.TOO_NOISY: (
        "too few rows: the noise is as large as the variance in some direction, as happens with "
        "heavy tails; {rows}. Raise epsilon, use fewer columns, or transform heavy-tailed ones"
    ),
    Status.OUT_OF_RANGE: (
        "the estimate does not fit the floating-point type: rescale the columns, or enable x64"
    ),
    Status.TOO_MANY_OUTLIERS: (
        "the rows do not look like a Gaussian with the declared share of outliers: raise "
        "outlier_rate, or use method='adaptive'"
    ),
    Status.BOUNDS_BROKEN: (
        "the rows do not appear to keep the promised bounds: raise radius and kappa, and scale "
        "the columns so that no variance is below 1"
    ),
    Status.NOT_LOCATED: (
        "too few rows to locate {columns} through the noise. Pass bounds (a public range for each, "
        "however loose); without them {rows}"
    ),
    Status.INVALID_EPSILON: "epsilon must be positive and finite, so nothing was released",
}


def is_ok(code: Any) -> Any:
    """Whether a code, or each of an array of codes, is a success."""
    return code < _FIRST_DECLINE


def describe(
    code: int,
    rows_needed: float = math.nan,
    protection: Protection | None = None,
    unlocated: Sequence[str] = (),
    dropped: float = 0.0,
    unit: str = "rows",
) -> str:
    """The cause and the remedy, in words."""
    rows = "more are needed"
    if math.isfinite(rows_needed) and rows_needed >= 1:
        step = 10 ** max(0, int(math.log10(rows_needed)) - 1)
        rows = f"about {math.ceil(rows_needed / step) * step:,} are needed"
    text = _MESSAGES[Status(int(code))].format(rows=rows, columns=_listed(unlocated))
    if protection is not None and is_ok(int(code)):
        text += "; " + protection.describe()
    if dropped > _MANY_DROPPED:
        text += (
            f"; about {dropped:.0%} of the {unit} were left out for an empty cell, and "
            "missing='pairwise' (--incomplete pairwise) would use their other cells"
        )
    return text


def _listed(names: Sequence[str]) -> str:
    # `repr` spells out line breaks and escape codes, so a name cannot act on a terminal or a log.
    shown = ", ".join(repr(name[:_LONGEST_NAME]) for name in names[:_MOST_NAMES])
    more = len(names) - _MOST_NAMES
    return f"{shown} and {more:,} more" if more > 0 else shown or "some columns"
