"""PureDPMean with both oracles: rows against the radius, and error against the outlier rate.

python bench/recursive_oracles.py
"""

import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from dpgauss_jax.estimators import recursive
from dpgauss_jax.estimators.recursive import coarse
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.randomness import secret_key

D, N = 6, 300_000
RADII, RATES = (1e2, 1e5, 1e8, 1e11), (0.001, 0.006, 0.036)
# Where the outliers sit, in units of 1 / sqrt(rate): at 1 they just double the variance.
DISTANCES = (0.5, 0.7, 1, 2, 100)
ORACLES = {"clipped": recursive.ClippedOracle(), "sum of squares": recursive.SumOfSquaresOracle()}
FIGURE = Path(__file__).parents[1] / "docs/figures/recursive-oracles.png"


def heavy_tailed(rng, n):
    """Student's t with 3 degrees of freedom and unit variance."""
    return rng.standard_t(3, size=(n, D)) / math.sqrt(3)


@in_float64
def centres(key, rows, task):
    keys = jax.random.split(key, len(rows))
    return jax.lax.map(lambda each: coarse.coarse_centre(*each, task), (keys, rows))


def coarse_rows(radius):
    """The rows at which the coarse stage, which both oracles share, succeeds 9 times in 10."""
    rng, task = np.random.default_rng(0), recursive.Task(1, D, 1.0, radius=radius)
    mean = np.full(D, radius / math.sqrt(D))
    planned = coarse.least_rows(task)
    rows = heavy_tailed(rng, 60 * planned).reshape(60, planned, D) + mean
    low, high = 1, planned
    while high > 1.03 * low:
        middle = round(math.sqrt(low * high))
        some = np.where(np.arange(planned)[:, None] < middle, rows, np.nan)
        errors = np.linalg.norm(centres(secret_key(jax.random.key(0)), some, task) - mean, axis=1)
        found = np.mean(errors <= coarse.start_radius(task)) >= 0.9
        low, high = (low, middle) if found else (middle, high)
    return high, planned


def worst_error(oracle, rate):
    """The median of three trials, at the distance that hurts most.

    The radius is too small for a coarse stage, whose medians would find this symmetric mean alone.
    """
    rng, medians = np.random.default_rng(0), []
    x, mean = heavy_tailed(rng, N), np.full(D, 1.2)
    for distance in DISTANCES:
        x[: int(rate * N)] = distance / math.sqrt(rate * D)
        options = {"epsilon": 1, "radius": 4.5, "outlier_rate": rate, "oracle": oracle}
        answers = [
            recursive.pure_dp_mean(x + mean, key=jax.random.key(rng.integers(2**31)), **options)
            for _ in range(3)
        ]
        errors = [np.linalg.norm(a.value - mean) if a.ok else np.inf for a in answers]
        medians.append(np.median(errors))
    return max(medians)


def main():
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    measured, planned = np.array([coarse_rows(radius) for radius in RADII]).T
    print("radius", RADII, "measured rows", measured, "planned", planned, flush=True)
    left.semilogx(RADII, planned, "s--", label="planned")
    left.semilogx(RADII, measured, "o-", label="succeeds 9 times in 10")
    left.set(xlabel="radius", ylabel="rows", title="The coarse stage", ylim=0)

    for name, oracle in ORACLES.items():
        errors = np.array([worst_error(oracle, rate) for rate in RATES])
        ratios = errors / np.sqrt(RATES)
        print(name, RATES, "error", errors.round(3), "over sqrt(rate)", ratios.round(2), flush=True)
        right.loglog(RATES, errors, "o-", label=name)
    right.loglog(RATES, np.sqrt(RATES), ":", color="grey", label="√rate")
    right.set(xlabel="outlier rate", ylabel="error of the mean", title="The worst attack")
    left.legend()
    right.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    main()
