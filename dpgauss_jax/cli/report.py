"""A release as text for a terminal."""

import math
import textwrap

import numpy as np

from dpgauss_jax.cli.terminal import printable, table
from dpgauss_jax.result import Result

# A wider correlation matrix would wrap, so only its strongest entries are listed.
MAX_MATRIX_COLUMNS, STRONGEST_PAIRS = 14, 10
LINE_WIDTH = 100


def summary(result: Result) -> str:
    """The guarantee, the estimates with their error bars, and where the budget went."""
    shares = result.privacy.spent.items()
    spent = ", ".join(f"{name} {_percent(float(share))}" for name, share in shares if share > 0)
    facts = [
        f"Private mean and covariance of {result.n:,} rows ({result.method})",
        f"Guarantee: {result.privacy}, for replacing one row",
        *_caveat(result.privacy.detected),
        f"Budget:    {spent or 'nothing spent'}",
        f"Status:    {result.status}",
    ]
    indent = " " * len("Guarantee: ")
    wrap = textwrap.TextWrapper(LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False).fill
    parts = ["\n".join(wrap(printable(fact)) for fact in facts)]
    if result.ok:
        parts.append(_columns(result))
    if result.ok and result.d > 1:
        parts.append(_correlations(result))
    return "\n\n".join(parts)


def components(result: Result, k: int) -> str:
    found = result.principal_components(k, standardise=True)
    rows = [["components of the correlation", *(f"PC{index + 1}" for index in range(k))]]
    rows += [
        [name, *(f"{value:z.2f}" for value in loadings)]
        for name, loadings in zip(result.names, found.axes.T, strict=True)
    ]
    return table([*rows, ["(variance explained)", *(f"{share:.0%}" for share in found.explained)]])


def regression(result: Result, target: str) -> str:
    found = result.regress(target)
    rows = [[f"regression of {found.target}", "coefficient", "+/-"]]
    terms = zip(found.predictors, found.coefficients, found.coefficient_bars, strict=True)
    for name, value, bar in [*terms, ("(intercept)", found.intercept, found.intercept_bar)]:
        rows.append([name, *with_bar(float(value), float(bar))])
    return f"{table(rows)}\nR squared {found.r_squared:.3f}, residual std {found.residual_std:.4g}"


def with_bar(value: float, bar: float) -> tuple[str, str]:
    """A value and its error bar, both rounded at the bar's second digit."""
    if not 0 < bar < math.inf:
        return f"{value:z.10g}", "0" if bar == 0 else "?"
    last = math.floor(math.log10(bar)) - 1
    first = math.floor(math.log10(max(abs(value), bar)))
    if last >= -7 and first < 15:
        return f"{value:z.{max(0, -last)}f}", f"{bar:.{max(0, -last)}f}"
    return f"{value:z.{min(first - last + 1, 15)}g}", f"{bar:.2g}"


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


def _columns(result: Result) -> str:
    bars = result.error_bars()
    rows = [["column", "mean", "+/-", "std", "+/-"]]
    numbers = np.column_stack([result.mean, bars.mean, result.std, bars.std]).tolist()
    for name, (mean, mean_bar, std, std_bar) in zip(result.names, numbers, strict=True):
        rows.append([name, *with_bar(mean, mean_bar), *with_bar(std, std_bar)])
    if np.isnan(bars.mean).all() and np.isnan(bars.std).all():
        return table([[name, mean, std] for name, mean, _, std, _ in rows])
    return (
        table(rows) + "\n(+/-: 95% intervals for privacy noise and sampling, if rows are Gaussian)"
    )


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
