"""The default method's accuracy, and the coverage of its error bars, on real tables.

python bench/tables.py FILE.npz [--trials 5] [--epsilon 1] [--delta 1e-6]

Each array in the file is a table. Its incomplete rows and constant columns are left out, and the
truth is then its own mean and covariance. An error is the root mean square over the entries, with
every column in units of its standard deviation; a decline counts as infinite. Each line is the
median over its tables of the median over the trials.

The rival is the Gaussian mechanism on the first and second moments, told each column's true least
and greatest value at no charge. "With bounds" tells `fit` the same.
"""

import argparse
import itertools
import math

import jax
import numpy as np

import dpgauss_jax as dpg

SIZES = (200, 500, 1_000, 2_000, 5_000, 20_000, math.inf)
QUANTITIES = ("mean", "std", "correlation")
# The rival's share of the budget for the mean.
MEAN_SHARE = 0.25


def gaussian_mechanism(rng, x, mu):
    """Scale the columns to [-1, 1], add noise to both moments, and drop negative eigenvalues."""
    (n, d), middle, half = x.shape, (x.max(0) + x.min(0)) / 2, np.ptp(x, axis=0) / 2
    z = (x - middle) / half
    mean = z.mean(0) + rng.normal(0, 2 * math.sqrt(d / MEAN_SHARE) / (n * mu), d)
    noise = rng.normal(0, d * math.sqrt(2 / (1 - MEAN_SHARE)) / (n * mu), (d, d))
    mean = np.clip(mean, -1, 1)
    values, vectors = np.linalg.eigh(z.T @ z / n + (noise + noise.T) / 2 - np.outer(mean, mean))
    root = half[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return dpg.Gaussian(middle + half * mean, root @ root.T)


def error(estimate, truth):
    """The covariance's. It is infinite for a fit that declined."""
    gap = (estimate.covariance - truth.covariance) / np.outer(truth.std, truth.std)
    return np.nan_to_num(np.sqrt(np.mean(gap**2)), nan=np.inf, posinf=np.inf)


def covered(result, truth):
    """The share of each quantity's 95% intervals that hold the truth."""
    bars = result.error_bars(sampling=False)
    held = [abs(getattr(result, q) - getattr(truth, q)) <= getattr(bars, q) for q in QUANTITIES]
    return [held[0].mean(), held[1].mean(), held[2][np.triu_indices(result.d, 1)].mean()]


def measure(rng, x, args):
    """One table's median errors, its share of declines, and the coverage of each fit."""
    truth, budget = dpg.Gaussian(x.mean(0), np.cov(x.T, bias=True)), (args.epsilon, args.delta)

    def fits(bounds):
        keys = (jax.random.key(seed) for seed in rng.integers(2**31, size=args.trials))
        return [dpg.fit(x, epsilon=budget[0], delta=budget[1], bounds=bounds, key=k) for k in keys]

    free, bounded = fits(None), fits((x.min(0), x.max(0)))
    rival = [gaussian_mechanism(rng, x, dpg.Budget(*budget).mu) for _ in range(args.trials)]
    return {
        "errors": [np.median([error(e, truth) for e in found]) for found in (free, bounded, rival)],
        "declined": np.mean([not result.ok for result in free]),
        "covered": [covered(result, truth) for result in free if result.ok],
    }


def usable(array):
    x = np.asarray(array, np.float64)
    x = x[np.isfinite(x).all(axis=1)]
    return x[:, (x != x[:1]).any(axis=0)]


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("file")
    add("--trials", type=int, default=5)
    add("--epsilon", type=float, default=1.0)
    add("--delta", type=float, default=1e-6)
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.delta <= 0:
        parser.error("the rival adds Gaussian noise, so --delta must be positive")
    rng = np.random.default_rng(args.seed)
    tables = [usable(array) for array in np.load(args.file).values() if array.ndim == 2]
    errors = ("no bounds", "with bounds", "Gaussian mechanism", "tables won")
    row("rows", "tables", "declined", *errors, *(f"{name} held" for name in QUANTITIES))
    row(*["---"] * (3 + len(errors) + len(QUANTITIES)))
    for low, high in itertools.pairwise(SIZES):
        found = [measure(rng, x, args) for x in tables if low <= len(x) < high and x.shape[1] > 1]
        if not found:
            continue
        medians = np.array([table["errors"] for table in found])
        held = [shares for table in found for shares in table["covered"]]
        row(
            f"{low:,} to {high - 1:,}" if high < math.inf else f"{low:,} or more",
            str(len(found)),
            f"{np.mean([table['declined'] for table in found]):.0%}",
            *(f"{value:.3f}" for value in np.median(medians, axis=0)),
            str(np.sum(medians[:, 0] < medians[:, 2])),
            *(f"{share:.0%}" for share in (np.mean(held, 0) if held else [np.nan] * 3)),
        )


if __name__ == "__main__":
    main()
