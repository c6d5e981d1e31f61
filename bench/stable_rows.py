"""How the rows that the stable estimators need for a fixed error grow with d.

python bench/stable_rows.py [mean] [covariance]

Each estimator runs on standard normal rows, as many as the law of its noise says are needed. That
number is then corrected by the square of the error found. `covariance` takes about six minutes.
"""

import math
import sys

import jax
import numpy as np

from dpgauss_jax.estimators.stable import StableProgramme, stable_covariance, stable_mean
from dpgauss_jax.estimators.stable.plan import Plan
from dpgauss_jax.privacy.budget import Budget

BUDGET, WIDTHS = Budget(1.0, 1e-6), (4, 8, 16, 32, 50)
ERRORS = {"mean": 0.1, "covariance": 0.3}
# Trials go on until this many entries have been estimated, which fixes the rows to about 5%.
ENTRIES = 800


def predicted_rows(target, d):
    n = 10_000
    for _ in range(20):
        plan = Plan(StableProgramme(n, d, target), BUDGET)
        variance = plan.noise(plan.programme.gaussian_bound) ** 2 + 1 / n
        n = round(n * variance * (d if target == "mean" else d * (d + 1)) / ERRORS[target] ** 2)
    return n


def measured_error(target, n, d):
    rng, squares = np.random.default_rng(d), []
    estimator = stable_mean if target == "mean" else stable_covariance
    for trial in range(math.ceil(ENTRIES / StableProgramme(n, d, target).width)):
        z, key = rng.normal(size=(n, d)), jax.random.key(1000 * d + trial)
        release = estimator(z, **vars(BUDGET), outlier_rate=0.05, key=key)
        squares.append(np.sum(release.mean**2) + np.sum((release.covariance - np.eye(d)) ** 2))
    return math.sqrt(np.mean(squares))


if __name__ == "__main__":
    for target in sys.argv[1:] or ERRORS:
        print(f"{target}: rows for an error of {ERRORS[target]} at {BUDGET}")
        rows = []
        for d in WIDTHS:
            n = predicted_rows(target, d)
            error = measured_error(target, n, d)
            rows.append(round(n * (error / ERRORS[target]) ** 2))
            print(f"  d={d:2d} error {error:.3f} at {n:9,} rows, so {rows[-1]:9,}", flush=True)
        print(f"  slope {np.polyfit(np.log(WIDTHS), np.log(rows), 1)[0]:.2f}")
