"""The default method on a wide table, beside two methods that are told more.

python bench/features.py FILE [--rows N ...] [--trials 3] [--epsilon 1] [--delta 1e-6]

FILE is a .npy of rows, or a .npz that holds them as `x`. If that also holds `train`, only the first
`train` rows are fitted; and if it holds labels `y` too, a classifier is tested on the other rows.

The rivals are our implementations, not their authors' code. They are told the exact mean and the
largest distance from it, at no charge. All methods have the same budget, for replacing one row.
Errors are medians, against the fitted rows' own covariance.
"""

import argparse
import math
from pathlib import Path

import jax
import numpy as np

import dpgauss_jax as dpg
from dpgauss_jax import metrics
from dpgauss_jax.nn import ClassGaussians

COMPONENTS = (10, 50)
# The non-private classifier adds this part of the mean variance, since pixels may be constant.
RIDGE = 1e-3


def noisy_matrix(rng, covariance, deviation):
    """With noise of this deviation along every symmetric direction of unit Frobenius norm."""
    noise = rng.normal(0, deviation, covariance.shape)
    return covariance + (noise + noise.T) / 2


def gaussian_mechanism(rng, covariance, deviation):
    """Noise in every entry, and then the nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(noisy_matrix(rng, covariance, deviation))
    return (vectors * np.maximum(values, 0)) @ vectors.T


def separate(rng, covariance, deviation):
    """Dong, Liang and Yi, "Differentially Private Covariance Revisited", with no clipping.

    Half the budget goes to the eigenvalues, and half to a noisy matrix that gives the eigenvectors.
    The sorted eigenvalues move no more than the matrix does, so the two need the same noise.
    """
    deviation *= math.sqrt(2)
    values = np.linalg.eigvalsh(covariance) + rng.normal(0, deviation, len(covariance))
    vectors = np.linalg.eigh(noisy_matrix(rng, covariance, deviation))[1]
    return (vectors * np.maximum(np.sort(values), 0)) @ vectors.T


RIVALS = {
    "Dong, Liang and Yi (our implementation)": separate,
    "Gaussian mechanism": gaussian_mechanism,
}


def errors(estimate, truth):
    """Frobenius error, variance missed by the leading components, and Fréchet distance."""
    best = np.linalg.eigvalsh(truth.covariance)[::-1]
    axes = np.linalg.eigh(estimate.covariance)[1][:, ::-1]
    held = np.sum(axes * (truth.covariance @ axes), axis=0)
    return [
        np.linalg.norm(estimate.covariance - truth.covariance) / np.linalg.norm(best),
        *(1 - held[:k].sum() / best[:k].sum() for k in COMPONENTS),
        metrics.frechet_distance(estimate, truth) / math.sqrt(best.sum()),
    ]


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def compare(rng, x, budget, trials):
    mean = x.mean(axis=0, dtype=np.float64)
    centred = x - mean
    truth = dpg.Gaussian(mean, centred.T @ centred / len(x))
    # Swapping a row for an orthogonal one of the largest norm moves the matrix most.
    sensitivity = math.sqrt(2) * np.einsum("ij,ij->i", centred, centred).max() / len(x)
    deviation = sensitivity / dpg.Budget(**budget).mu
    fits = [dpg.fit(x, **budget, key=new_key(rng)) for _ in range(trials)]
    estimates = {"`fit`": [result for result in fits if result.ok]}
    for name, rival in RIVALS.items():
        estimates[name] = [
            dpg.Gaussian(mean, rival(rng, truth.covariance, deviation)) for _ in range(trials)
        ]
    for name, found in estimates.items():
        declined = [[np.inf] * (len(COMPONENTS) + 2)] * (trials - len(found))
        medians = np.median([errors(estimate, truth) for estimate in found] + declined, axis=0)
        row(f"{len(x):,}", name, *(f"{value:.3f}" for value in medians))
    return [result.clear_components for result in fits]


def plain_predictions(x, y, test):
    """Linear discriminant analysis with no privacy."""
    means = np.stack([x[y == label].mean(axis=0, dtype=np.float64) for label in range(y.max() + 1)])
    residuals = x - means[y]
    within = residuals.T @ residuals / len(x)
    weights = np.linalg.solve(
        within + RIDGE * within.diagonal().mean() * np.eye(x.shape[1]), means.T
    )
    return np.argmax(test @ weights - np.sum(means.T * weights, 0) / 2 + np.log(np.bincount(y)), 1)


def classify(rng, x, y, train, budget, trials):
    classes = int(y.max()) + 1

    def wrong():
        options = {"shared_covariance": True, "key": new_key(rng), **budget}
        model = ClassGaussians.fit(x[:train], y[:train], classes, **options)
        return np.mean(np.asarray(model.predict(x[train:])) != y[train:])

    private = np.median([wrong() for _ in range(trials)])
    plain = np.mean(plain_predictions(x[:train], y[:train], x[train:]) != y[train:])
    print(f"Classifier's test error: {private:.1%}, against {plain:.1%} with no privacy.")


def new_key(rng):
    return jax.random.key(rng.integers(2**31))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("file", type=Path)
    add("--rows", type=int, nargs="+", help="fit the first so many rows (default: all)")
    add("--trials", type=int, default=3)
    add("--epsilon", type=float, default=1.0)
    add("--delta", type=float, default=1e-6)
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.delta <= 0:
        parser.error("the rivals add Gaussian noise, so --delta must be positive")
    if not args.file.is_file():
        parser.error(f"there is no file {args.file}")
    loaded = np.load(args.file)
    arrays = {"x": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    if np.ndim(arrays.get("x")) != 2 or not np.isfinite(arrays["x"]).all():
        parser.error("the file must hold a finite matrix, named x in a .npz")
    x, rng = arrays["x"], np.random.default_rng(args.seed)
    train, budget = int(arrays.get("train", len(x))), {"epsilon": args.epsilon, "delta": args.delta}
    print(f"{args.file.name}: {x.shape[1]:,} columns, medians of {args.trials}\n")
    row("rows", "method", "Frobenius", *(f"top {k} missed" for k in COMPONENTS), "Fréchet")
    row(*["---"] * (len(COMPONENTS) + 4))
    clear = {n: compare(rng, x[:train][:n], budget, args.trials) for n in args.rows or [train]}
    print(f"\nComponents clear of the noise, by rows and trial: {clear}")
    if "y" in arrays and train < len(x):
        classify(rng, x, np.unique(arrays["y"], return_inverse=True)[1], train, budget, args.trials)


if __name__ == "__main__":
    main()
