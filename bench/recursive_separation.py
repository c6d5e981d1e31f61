"""Under pure DP the rows needed grow as d^2 log(kappa): drawn beside approximate DP.

python bench/recursive_separation.py

A point is the number of rows at which a centred Gaussian's covariance has relative Frobenius error
at most 0.5 in 9 trials of 10, at epsilon = 1. A decline counts as a miss.
"""

import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dpgauss_jax
from dpgauss_jax import bounds
from dpgauss_jax.estimators import recursive
from dpgauss_jax.estimators.recursive.assembly import Problem, rows_needed

ERROR, TRIALS, DELTA = 0.5, 10, 1e-6
KAPPAS, AT_D = (1e2, 1e4, 1e8, 1e12), 8
DIMENSIONS, AT_KAPPA = (4, 8, 16, 32), 1e4
FIGURE = Path(__file__).parents[1] / "docs/figures/recursive-separation.png"


def succeeds(estimate, n, d, kappa):
    """Half the eigenvalues are 1 and half are kappa, as in the lower bound's packing."""
    misses = 0
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.resize([1, math.sqrt(kappa)], d)
        covariance = np.asarray(estimate(rng.normal(size=(n, d)) @ root.T, jax.random.key(seed)))
        inverse = np.linalg.inv(root)
        misses += not np.linalg.norm(inverse @ covariance @ inverse.T - np.eye(d)) <= ERROR
        if misses > TRIALS // 10:
            return False
    return True


def accepted_rows(d, kappa):
    """The fewest rows that the method does not decline."""
    task = recursive.Task(1, d, 1.0)
    return int(rows_needed(Problem(recursive.ClippedOracle(), task, kappa, "covariance")))


def pure_rows(d, kappa):

    def estimate(x, key):
        return recursive.pure_dp_covariance(x, epsilon=1, kappa=kappa, key=key).covariance

    n = accepted_rows(d, kappa)
    while not succeeds(estimate, n, d, kappa):
        n = int(1.25 * n)
    return n


def approximate_rows(d, kappa):
    """The default method, told no bounds."""
    low, high = d, (size := 8000 + 60 * d * d)

    def estimate(x, key):
        options = {"epsilon": 1, "delta": DELTA, "known_mean": np.zeros(d), "key": key}
        return dpgauss_jax.fit(x, **options).covariance

    while high > 1.1 * low:
        middle = round(math.sqrt(low * high))
        low, high = (low, middle) if succeeds(estimate, middle, d, kappa) else (middle, high)
    return high if high < size else math.nan


def measure():
    cases = dict.fromkeys([(AT_D, k) for k in KAPPAS] + [(d, AT_KAPPA) for d in DIMENSIONS])
    print("d kappa | pure | pure / (d^2 ln kappa) | approximate | pure lower bound")
    for d, kappa in cases:
        lower = bounds.lower_bound_rows(d=d, error=ERROR, epsilon=1, kappa=kappa)
        pure, approximate = pure_rows(d, kappa), approximate_rows(d, kappa)
        cases[d, kappa] = pure, approximate, lower
        ratio = pure / d**2 / math.log(kappa)
        print(f"{d} {kappa:g} | {pure:,} | {ratio:.0f} | {approximate:,} | {lower:,}", flush=True)
    return cases


def draw(cases):
    wide = np.array([*DIMENSIONS, 64, 128, 256, 512])
    planned = np.array([accepted_rows(int(d), AT_KAPPA) for d in wide])
    print("planned / (d^2 ln kappa) at", wide, np.round(planned / wide**2 / math.log(AT_KAPPA)))
    labels = "pure DP: recursive method", f"δ = {DELTA:g}: default method", "pure DP: lower bound"
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 4), sharey=True, layout="constrained")
    panels = [
        (np.log10(KAPPAS), [cases[AT_D, k] for k in KAPPAS], "log₁₀ κ", f"d = {AT_D}", 1),
        (np.array(DIMENSIONS), [cases[d, AT_KAPPA] for d in DIMENSIONS], "d", "κ = 10⁴", 2),
    ]
    for axis, (x, rows, name, title, power) in zip(axes, panels, strict=True):
        for series, label, style in zip(np.array(rows).T, labels, ("o-", "s-", "^--"), strict=True):
            axis.loglog(x, series, style, label=label)
        anchor = rows[-1][0]
        if name == "d":
            axis.loglog(wide, planned, "o-", color="C0", alpha=0.35, label="planned, not run")
            x, anchor = wide, planned[-1]
        guide = 0.5 * anchor * (x / x[-1]) ** power
        axis.loglog(x, guide, ":", color="grey", label="slope of d² log κ")
        axis.set(xlabel=name, title=title)
        axis.set_xticks(x, [f"{value:g}" for value in x])
        axis.set_xticks([], minor=True)
    axes[0].set_ylabel(f"rows for error {ERROR} at ε = 1")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    draw(measure())
