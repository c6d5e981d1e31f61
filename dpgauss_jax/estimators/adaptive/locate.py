"""The first stage: a rough centre and scale for each column, with no bound but a float's range."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, choose, repeat, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.columns import Columns, believed_absent, read_columns
from dpgauss_jax.estimators.adaptive.problem import Problem, bin_noise
from dpgauss_jax.estimators.adaptive.tuning import LOCATE
from dpgauss_jax.estimators.adaptive.window import PerBin, Window, closer_window, first_window
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import MAGNITUDE_BINS, Magnitudes


class _Search(NamedTuple):
    """`parts` averages the looks through `window`, and `precision` is its inverse variance."""

    looks: Int[Array, ""]
    window: Window
    parts: PerBin
    precision: Float[Array, " d"]
    columns: Columns
    wanted: Bool[Array, " d"]
    account: Account


def locate(rows: Rows, problem: Problem, account: Account) -> tuple[Columns, Account]:
    """Look at all columns, again at those that showed little, and closer at crowded ones."""

    def go_on(search: _Search) -> Array:
        affordable = search.account.remaining > 1 - LOCATE.most_locating
        return xp.any(search.wanted) & affordable & (search.looks < LOCATE.most_looks)

    d = problem.d
    steps = _steps(problem, account, d, problem.look_share(account, d, True))
    window = first_window(problem.bounds, problem.usual_size, steps)
    nothing = np.zeros((d, MAGNITUDE_BINS)), np.zeros(d), Columns.unknown(d)
    start = np.int64(0), window, *nothing, np.ones(d, bool), account
    search = repeat(go_on, lambda search: _look(rows, problem, search), _Search(*start))
    return search.columns, search.account


def _steps(problem: Problem, account: Account, columns: Any, share: Any) -> Array:
    """How finely a window may be split before the noise hides its bins."""
    rows = LOCATE.zoom_evidence * bin_noise(account, columns, share)
    return (problem.usable / rows) ** LOCATE.zoom_power


def _look(rows: Rows, problem: Problem, search: _Search) -> _Search:
    before, wanted, count = search.columns, search.wanted, xp.sum(search.wanted) * 1.0
    cells = problem.usable * _present(problem, before)
    typical = problem._replace(usable=xp.sum(cells * wanted) / count)
    share = typical.look_share(search.account, count, search.looks == 0)
    zoom = wanted & before.crowded
    steps = _steps(problem._replace(usable=cells), search.account, count, share)
    window = choose(zoom, closer_window(before.span, steps), search.window)
    statistic = Magnitudes(window.start, window.shift, wanted, problem.pairwise)
    noisy, account = search.account.measure(rows, statistic, share, "locate")

    seen = noisy.value.reshape(problem.d, -1) / problem.usable
    weight = (problem.usable / noisy.deviation) ** 2
    precision = xp.where(zoom, 0.0, search.precision) + weight
    parts = search.parts + (seen[:, :MAGNITUDE_BINS] - search.parts) * (weight / precision)[:, None]
    if problem.pairwise:
        noise = (before.absent_noise**-2 + weight * wanted) ** -0.5
        absent = before.absent + (seen[:, -1] - before.absent) * weight * wanted * noise**2
        before = before._replace(absent=absent, absent_noise=noise)
    read = _read(problem, before, window, parts, precision**-0.5, account.pure)
    # Rows too spread out to show in a closer look are about as wide as they first seemed.
    better = wanted & ~(zoom & (read.found < LOCATE.least_found))
    read = read._replace(found=xp.maximum(read.found, zoom * before.found))
    columns = choose(better, read, before)
    again = better & (columns.crowded | (columns.vague & np.isinf(problem.bounds.low)))
    return _Search(search.looks + 1, window, parts, precision, columns, again, account)


def _present(problem: Problem, columns: Columns) -> Float[Array, " d"]:
    """The part of the usable rows that has each column."""
    if not problem.pairwise:
        return np.ones(problem.d)
    present = 1 - believed_absent(columns.absent, columns.absent_noise)
    return xp.maximum(present, xp.minimum(columns.absent_noise, 1.0))


def _read(
    problem: Problem, counted: Columns, window: Window, parts: PerBin, noise: Array, pure: bool
) -> Columns:
    """The histograms of the cells that are present."""
    present = _present(problem, counted)
    problem = problem._replace(present=present)
    read = read_columns(problem, window, parts / present[:, None], noise / present, pure)
    # The noise in the histogram of an empty column must not pass for its cells.
    empty = problem.pairwise & (present < LOCATE.evidence * counted.absent_noise)
    return read._replace(
        found=read.found * ~empty,
        vague=read.vague | empty,
        absent=counted.absent,
        absent_noise=counted.absent_noise,
    )
