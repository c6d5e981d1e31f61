"""A release as text for a terminal."""

import math
import textwrap

import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.cli.terminal import printable, table
from dpgauss_jax.privacy.report import ONE_PERSON
from dpgauss_jax.release.diagnostics import Uncertainty
from dpgauss_jax.release.result import Result
from dpgauss_jax.release.status import Status

# A wider correlation matrix would wrap, so only its strongest entries are listed.
MAX_MATRIX_COLUMNS, STRONGEST_PAIRS = 14, 10
LINE_WIDTH = 100
# A table with a line for each column is cut to the second length if it is longer than the first.
MAX_LINES, KEPT_LINES = 50, 10


def summary(result: Result, every_column: bool = False) -> str:
    """The guarantee, the estimates with their error bars, and where the budget went."""
    shares = result.privacy.spent.items()
    spent = ", ".join(f"{name} {_percent(float(share))}" for name, share in shares if share > 0)
    # For people, the guarantee's own words say whom it protects.
    neighbours = "" if result.privacy.neighbours == ONE_PERSON else ", for replacing one row"
    facts = [
        f"Private mean and covariance of {result.n:,} {_unit(result)} ({result.method})",
        f"Guarantee: {result.privacy}{neighbours}",
        *_caveat(result.privacy.detected),
        f"Budget:    {spent or 'nothing spent'}",
        f"Status:    {result.status}",
        *_clear(result),
    ]
    indent = " " * len("Guarantee: ")
    wrap = textwrap.TextWrapper(LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False).fill
    parts = ["\n".join(wrap(printable(fact)) for fact in facts)]
    if result.ok:
        parts.append(_columns(result, every_column))
    if result.ok and result.d > 1:
        parts.append(_correlations(result))
    return "\n\n".join(parts)


def components(result: Result, k: int, every_column: bool = False) -> str:
    found = result.principal_components(k, standardise=True)
    rows = [["components of the correlation", *(f"PC{index + 1}" for index in range(k))]]
    names, shown = result.names, _shown(abs(np.asarray(found.axes)).max(0), every_column)
    rows += [
        [names[index], *(f"{value:z.2f}" for value in found.axes[:, index])] for index in shown
    ]
    note = _left_out(len(shown), result.d, "with the largest loadings")
    rows.append(["(variance explained)", *(f"{share:.0%}" for share in found.explained)])
    if np.isnan(found.variance_bars).all():
        return "\n".join([table(rows), *note])
    values, bars = zip(*map(with_bar, found.variances, found.variance_bars), strict=True)
    rows += [["(variance)", *values], ["(+/-)", *bars]]
    clear = f"Components that stand clear of the noise: {found.clear:,} of {result.d:,}"
    return "\n".join([table(rows), *note, clear])


def regression(result: Result, target: str, every_column: bool = False) -> str:
    found = result.regress(target)
    rows = [[f"regression of {found.target}", "coefficient", "+/-"]]
    effects = np.abs(found.coefficients) * np.delete(result.std, result.column_index(target))
    shown = _shown(effects, every_column)
    terms = [(found.predictors[i], found.coefficients[i], found.coefficient_bars[i]) for i in shown]
    for name, value, bar in [*terms, ("(intercept)", found.intercept, found.intercept_bar)]:
        rows.append([name, *with_bar(float(value), float(bar))])
    note = _left_out(len(shown), len(effects), "with the largest standardised slopes")
    quality = f"R squared {found.r_squared:.3f}, residual std {found.residual_std:.4g}"
    return "\n".join([table(rows), *note, quality])


def with_bar(value: float, bar: float) -> tuple[str, str]:
    """A value and its error bar, both rounded at the bar's second digit.

    Nothing estimated is exact, so a bar of zero is shown as unknown.
    """
    if not 0 < bar < math.inf:
        return f"{value:z.10g}", "?"
    last = math.floor(math.log10(bar)) - 1
    first = math.floor(math.log10(max(abs(value), bar)))
    if last >= -7 and first < 15:
        return f"{value:z.{max(0, -last)}f}", f"{bar:.{max(0, -last)}f}"
    return f"{value:z.{min(first - last + 1, 15)}g}", f"{bar:.2g}"


def _shown(interest: Float[np.ndarray, " d"], every_column: bool) -> Int[np.ndarray, " shown"]:
    """The columns that get a line, in their own order."""
    if every_column or len(interest) <= MAX_LINES:
        return np.arange(len(interest))
    return np.sort(np.argsort(-interest, kind="stable")[:KEPT_LINES])


def _left_out(shown: int, total: int, which: str) -> list[str]:
    if shown == total:
        return []
    return [f"(The {shown} columns {which}, of {total:,}; --all-columns lists them all)"]


def _unit(result: Result) -> str:
    return "people" if result.privacy.neighbours == ONE_PERSON else "rows"


def _clear(result: Result) -> list[str]:
    if result.code != Status.OK_NOISY:
        return []
    count = f"{result.clear_components:,} of {result.d:,}"
    return [f"Signal:    {count} principal components of the covariance stand clear of the noise"]


def _caveat(detected: tuple[str, ...]) -> list[str]:
    if not detected:
        return []
    flags = ", ".join("--header or --no-header" if f == "--header" else f for f in detected)
    return [
        "Caveat:    the file's layout was detected from its rows, which the guarantee does not "
        f"cover. To settle it, pass {flags}"
    ]


def _percent(share: float) -> str:
    return "<1%" if share < 0.01 else f"{share:.0%}"


def _columns(result: Result, every_column: bool) -> str:
    bars = result.error_bars()
    rows = [["column", "mean", "+/-", "std", "+/-"]]
    numbers = np.column_stack([result.mean, bars.mean, result.std, bars.std]).tolist()
    noise = result.uncertainty
    given_mean = noise is not None and noise.mean_noise == 0
    given_std = noise is not None and noise.covariance_noise == 0
    names, shown = result.names, _shown(np.zeros(result.d), every_column)
    note = _left_out(len(shown), result.d, "that come first")
    for index in shown:
        mean, mean_bar, std, std_bar = numbers[index]
        means = (f"{mean:z.10g}", "given") if given_mean else with_bar(mean, mean_bar)
        stds = (f"{std:.10g}", "given") if given_std else with_bar(std, std_bar)
        rows.append([names[index], *means, *stds])
    if np.isnan(bars.mean).all() and np.isnan(bars.std).all():
        return "\n".join([table([[name, mean, std] for name, mean, _, std, _ in rows]), *note])
    return "\n".join([table(rows), *note, *_footnotes(noise, _unit(result))])


def _footnotes(uncertainty: Uncertainty | None, unit: str) -> list[str]:
    allowed = uncertainty is not None and uncertainty.variance_allowance is not None
    causes = "privacy noise, clipping" if allowed else "privacy noise"
    lines = [f"(+/-: 95% intervals for {causes} and sampling; the last assumes Gaussian rows)"]
    unseen = None if uncertainty is None else uncertainty.unseen_rows
    if unseen is not None and 1 < unseen < math.inf:
        rows = math.ceil(unseen)
        lines.append(f"(No bar covers a value or tail held by fewer than about {rows:,} {unit})")
    return lines


def _correlations(result: Result) -> str:
    matrix, names = np.asarray(result.correlation), result.names
    if result.d <= MAX_MATRIX_COLUMNS:
        rows = [["correlation", *(str(index + 1) for index in range(result.d))]]
        for index, name in enumerate(names):
            cells = [f"{value:z.2f}" if j <= index else "" for j, value in enumerate(matrix[index])]
            rows.append([f"{index + 1:>2} {name}", *cells])
        return table(rows)
    first, second = np.triu_indices(result.d, 1)
    order = np.argsort(-abs(matrix[first, second]))[:STRONGEST_PAIRS]
    pairs = zip(first[order], second[order], strict=True)
    rows = [[f"{names[i]} with {names[j]}", f"{matrix[i, j]:z.2f}"] for i, j in pairs]
    return table([["strongest correlations", ""], *rows])
