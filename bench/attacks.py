"""Errors of the robust default method under attack, and its breakdown point.

python bench/attacks.py [attacks] [breakdown] [--rows N] [--columns D] [--delta DELTA]
"""

import argparse
from typing import NamedTuple
from unittest import mock

import adversary
import jax
import numpy as np

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic
from dpgauss_jax.estimators import arguments


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def norm_matched(rng, z, rate):
    """A slab whose other coordinates shrink, so that its norms look right after whitening."""
    d = z.shape[1]
    z[:, 1:] *= np.sqrt(max(d - 9 / (1 + 8 * rate), 0) / (d - 1))
    z[:, 0] = 3
    return z


def many_clusters(rng, z, rate):
    """Sixteen clusters, each in a direction of its own."""
    d = z.shape[1]
    return 0.3 * z + np.sqrt(2 * d) * unit(rng.normal(size=(16, d)))[rng.integers(16, size=len(z))]


def subspace_sphere(rng, z, rate):
    """No single direction holds them."""
    z[:, :4] = 4.5 * unit(z[:, :4])
    return z


def inside_the_limit(rng, z, rate):
    """A shell just inside the outer cut."""
    d = z.shape[1]
    return np.sqrt(d + 3.8 * np.sqrt(2 * d)) * unit(z)


def decoy(rng, z, rate):
    """Half are far and use up the declared rate; half are near."""
    z[::2, 0], z[1::2, 1] = 1e4, 3
    return z


def fourth_moment_matched(rng, z, rate):
    """Two slabs placed so that the first five moments are those of a wider Gaussian."""
    squares = np.roots([1 - 3 * rate, -6 + 6 * rate, 3 - 3 * rate])
    z[:, 0] = np.sqrt(squares.max()) * rng.choice([-1, 1], len(z))
    return z


def subspace(rng, z, rate):
    """Ordinary norms, in a third of the dimensions."""
    norms = np.linalg.norm(z, axis=1, keepdims=True)
    z[:, max(z.shape[1] // 3, 1) :] = 0
    return norms * unit(z)


AIMED = [
    subspace,
    norm_matched,
    many_clusters,
    subspace_sphere,
    inside_the_limit,
    decoy,
    fourth_moment_matched,
]


def corrupted(rng, truth, n, rate, attack):
    x = synthetic.draw(rng, truth, n)
    if isinstance(attack, str):
        return synthetic.contaminate(rng, x, truth, rate, attack)
    if isinstance(attack, tuple):
        return truth.unwhiten(adversary.corrupt(rng, truth.whiten(x), rate, *attack))
    if attack is not None:
        z = attack(rng, rng.normal(size=(int(rate * n), truth.d)), rate)
        x[: len(z)] = truth.unwhiten(z @ np.linalg.qr(rng.normal(size=(truth.d,) * 2))[0])
    return x


class Figures(NamedTuple):
    """Median errors of the fit, which are infinite if it declined, and of np.cov."""

    mean: float
    covariance: float
    removed: float
    plain: float
    stated_mean: float
    stated_covariance: float
    # The largest error of any trial, over the bias that its result said could be hidden.
    over_stated: float


def measure(args, rate, attack):
    rng, rows = np.random.default_rng(args.seed), []
    for trial in range(args.trials):
        truth = synthetic.random_gaussian(rng, args.columns, kappa=1e4, radius=1e3)
        x = corrupted(rng, truth, args.rows, rate, attack)
        key = jax.random.key(1000 * args.seed + trial)
        result = dpg.fit(x, epsilon=1, delta=args.delta, outlier_rate=rate, key=key)
        x = x[(np.abs(x) < 1e100).all(axis=1)]
        plain = metrics.relative_frobenius_error(dpg.Gaussian(x.mean(0), np.cov(x.T)), truth)
        if not result.ok:
            rows.append([np.inf, np.inf, np.nan, plain, np.nan, np.nan, 0])
            continue
        protection, measures = (
            result.protection,
            (metrics.mahalanobis_error, metrics.relative_frobenius_error),
        )
        errors = np.array([error(result, truth) for error in measures])
        stated = np.array([protection.mean_bias, protection.covariance_bias])
        rows.append([*errors, protection.removed, plain, *stated, max(errors / stated)])
    return Figures(*np.median(rows, axis=0)[:-1], np.max(rows, axis=0)[-1])


def name(attack):
    if isinstance(attack, tuple):
        return f"optimised for the {attack[1]}"
    return getattr(attack, "__name__", attack) or "none"


def optimised(goal):
    return [(allowance, goal) for allowance in adversary.ALLOWANCES]


def attacks(args):
    print("| attack | mean | covariance | removed | np.cov |\n|---|---|---|---|---|")
    found = {attack: measure(args, 0.05, attack) for attack in (None, *synthetic.ATTACKS, *AIMED)}
    shown = list(found)
    for goal in ("mean", "covariance"):
        found |= {attack: measure(args, 0.05, attack) for attack in optimised(goal)}
        shown.append(max(optimised(goal), key=lambda attack: getattr(found[attack], goal)))
    for attack in shown:
        print("| {} | {:.3f} | {:.3f} | {:.1%} | {:.2g} |".format(name(attack), *found[attack]))
    print("Stated on clean rows: {:.2g} and {:.2g}.".format(*found[None][4:]), end=" ")
    print(f"Largest error over the stated bias: {max(f.over_stated for f in found.values()):.2f}")


def breakdown(args):
    print("| rate | worst mean | worst covariance | by | stated bias | largest error over it |")
    print("|---|---|---|---|---|---|")
    tried = ["cluster", "mirror", "scales", "inliers", many_clusters, fourth_moment_matched]
    tried += [*optimised("mean")[:1], *optimised("covariance")[1:3]]
    with mock.patch.object(arguments, "MAX_OUTLIER_RATE", 0.5):
        for rate in (0.01, 0.1, 0.15, 0.2, 0.25, 0.3):
            found = {attack: measure(args, rate, attack) for attack in tried}
            worst = max(found, key=lambda attack: found[attack].covariance)
            mean, *_, over = np.max(list(found.values()), axis=0)
            error, stated = found[worst].covariance, found[worst].stated_covariance
            print(
                f"| {rate} | {mean:.2g} | {error:.2g} | {name(worst)} | {stated:.2g} | {over:.2f} |"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["attacks", "breakdown"])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=10)
    parser.add_argument("--delta", type=float, default=1e-6)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for section in args.sections:
        {"attacks": attacks, "breakdown": breakdown}[section](args)
