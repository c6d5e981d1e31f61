"""Pictures of a release. Each draws on the given Matplotlib axes, or on new ones, and returns them.

A picture of a release alone is private. One that also shows rows is not.
"""

import io
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from dpgauss_jax.data.arrays import as_rows
from dpgauss_jax.data.kinds import TableLike
from dpgauss_jax.release.gaussian import Gaussian
from dpgauss_jax.release.result import Result

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise ImportError("Plots need Matplotlib: pip install 'dpgauss-jax[plot]'.") from error

__all__ = ["budget", "correlation", "ellipses", "overview", "spectrum"]

# Beyond these counts, points hide each other and labels overlap.
MAX_POINTS, MAX_NUMBERED_COLUMNS, MAX_NAMED_COLUMNS, MAX_NAME_LENGTH = 5_000, 12, 30, 24
# Rows are shown out to this many deviations, so that one gross outlier cannot squash the picture.
VIEW_DEVIATIONS = 12
# With more columns, a heat map's cells are smaller than pixels and single pairs say little.
WIDE_COLUMNS = 100
# A wide heat map's colours run out at this quantile of the correlations' sizes.
COLOUR_QUANTILE = 0.999


def ellipses(
    result: Result,
    x: TableLike | None = None,
    columns: Sequence[str | int] | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.95),
    label: str = "private estimate",
    ax: Axes | None = None,
) -> Axes:
    """Ellipses holding these shares of the released Gaussian, over the rows `x` if given.

    `columns` are two names or indices, by default the first two.
    """
    _require_one(result)
    columns = result.names[:2] if columns is None else columns
    if result.d < 2 or len(columns) != 2:
        raise ValueError("Ellipses need exactly two columns.")
    if not levels or not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1, got {levels}.")
    pair = np.array([result.column_index(column) for column in columns])
    plane = Gaussian(result.mean[pair], result.covariance[pair[:, None], pair])
    ax = ax or _new_axes()
    if x is not None:
        _scatter(ax, np.asarray(as_rows(x, result.d, result.columns))[:, pair], plane)
    angles = np.linspace(0, 2 * math.pi, 200)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    [centre] = ax.plot(*plane.mean, "+", markersize=9)
    for order, level in enumerate(sorted(levels)):
        outline = plane.unwhiten(math.sqrt(-2 * math.log1p(-level)) * circle)
        style = "--" if order else "-"
        ax.plot(*outline.T, style, color=centre.get_color(), label=f"{label}, {100 * level:g}%")
    ax.set(xlabel=_label(result.names[pair[0]]), ylabel=_label(result.names[pair[1]]))
    ax.legend(fontsize="small")
    return ax


def correlation(result: Result, *, ax: Axes | None = None) -> Axes:
    """The released correlation matrix as a heat map."""
    _require_one(result)
    ax = ax or _new_axes()
    matrix = np.asarray(result.correlation)
    ax.set_title("Correlation")
    if result.d > WIDE_COLUMNS:
        limit = float(np.quantile(abs(matrix[~np.eye(result.d, dtype=bool)]), COLOUR_QUANTILE)) or 1
        # Averaging neighbouring cells would cancel correlations of opposite signs.
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
        ax.figure.colorbar(image, ax=ax, shrink=0.8, extend="both")
        ax.set(xlabel="column", ylabel="column")
        return ax
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, ticks=[-1, -0.5, 0, 0.5, 1])
    ticks = range(0, result.d, math.ceil(result.d / MAX_NAMED_COLUMNS))
    names = [_label(result.names[index]) for index in ticks]
    size = "small" if result.d <= MAX_NUMBERED_COLUMNS else "x-small"
    ax.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set_yticks(ticks, names, fontsize=size)
    if result.d <= MAX_NUMBERED_COLUMNS:
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if abs(value) > 0.6 else "black"
            points = min(10, 70 / result.d)
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=ink, size=points)
    return ax


def spectrum(result: Result, *, ax: Axes | None = None) -> Axes:
    """The variance of each principal component, and which of them stand clear of the noise."""
    _require_one(result)
    ax = ax or _new_axes()
    found = result.principal_components()
    variances, ranks = np.asarray(found.variances), np.arange(1, result.d + 1)
    clear, stated = ranks <= found.clear, not np.isnan(found.variance_bars).all()
    hidden = ~clear & (variances > 0)
    if clear.any():
        ax.plot(ranks[clear], variances[clear], ".-", label=f"{found.clear:,} clear of the noise")
    if hidden.any():
        label = f"{hidden.sum():,} within the noise" if stated else "noise not stated"
        ax.plot(ranks[hidden], variances[hidden], ".-", color="0.6", label=label)
    ax.set(xscale="log", xlabel="component", ylabel="variance", title="Principal components")
    if ax.lines:
        ax.set_yscale("log")
        ax.legend(fontsize="small")
    return ax


def budget(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each step's share of the privacy budget. A declined fit has one too."""
    _require_one(result, ok=False)
    ax = ax or _new_axes()
    privacy = result.privacy
    shares = {name: float(share) for name, share in privacy.spent.items() if share > 0}
    bars = ax.barh(range(len(shares)), list(shares.values()), height=0.6)
    ax.bar_label(bars, [f"{share:.1%}" for share in shares.values()], padding=3)
    ax.set_yticks(range(len(shares)), [textwrap.fill(_escape(name), 16) for name in shares])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.spines[["top", "right"]].set_visible(False)
    delta = rf"$\delta$ = {privacy.delta:g}" if privacy.delta else "pure"
    ax.set(
        xlim=(0, 1.2),
        xticks=np.linspace(0, 1, 5),
        ylim=(max(len(shares), 1) - 0.4, -0.6),
        xlabel=r"share of $\epsilon$" if privacy.mu is None else r"share of $\mu^2$ (Gaussian DP)",
        title=rf"Budget: $\epsilon$ = {privacy.epsilon:g}, {delta}",
    )
    return ax


class _Picture(Figure):
    """A figure that a notebook shows even if pyplot was never used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def overview(result: Result) -> Figure:
    """The heat map, the most correlated pair of columns and the budget, in one figure.

    A wide table has its spectrum in place of the pair.
    """
    _require_one(result)
    if result.d == 1:
        figure = _Picture(figsize=(5, 3.5), layout="constrained")
        budget(result, ax=figure.subplots())
        return figure
    figure = _Picture(figsize=(14, 4.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1.3, 1, 0.8])
    correlation(result, ax=left)
    if result.d > WIDE_COLUMNS:
        spectrum(result, ax=middle)
    else:
        first, second = np.triu_indices(result.d, 1)
        strongest = np.argmax(abs(np.asarray(result.correlation)[first, second]))
        pair = [result.names[indices[strongest]] for indices in (first, second)]
        ellipses(result, columns=pair, ax=middle)
        middle.set_title("Most correlated pair")
    budget(result, ax=right)
    return figure


def _scatter(ax: Axes, points: np.ndarray, plane: Gaussian) -> None:
    points = points[np.isfinite(points).all(axis=1)]
    with np.errstate(over="ignore"):
        near = (abs(points - plane.mean) <= VIEW_DEVIATIONS * plane.std) | (plane.std == 0)
    shown = points[near.all(axis=1)]
    hidden = len(points) - len(shown)
    if len(shown) > MAX_POINTS:
        shown = np.random.default_rng(0).choice(shown, MAX_POINTS, replace=False)
    label = "rows (not private)" + (f", {hidden:,} out of view" if hidden else "")
    across, up = shown.T
    ax.scatter(across, up, 5, color="0.45", alpha=0.35, linewidths=0, label=label, rasterized=True)


def _require_one(result: Result, *, ok: bool = True) -> None:
    if result.mean.ndim > 1:
        raise ValueError("Plot one member of a batch at a time: result[i].")
    if ok:
        result.require_ok()


def _new_axes() -> Axes:
    # Importing pyplot picks a window system, which a caller with their own axes does not need.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _escape(text: str) -> str:
    """Text that Matplotlib will not take for mathematics."""
    return "".join(char if char.isprintable() else " " for char in text).replace("$", r"\$")


def _label(name: str) -> str:
    return _escape(name if len(name) <= MAX_NAME_LENGTH else name[: MAX_NAME_LENGTH - 3] + "...")
