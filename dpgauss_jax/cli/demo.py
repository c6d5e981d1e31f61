"""See what the estimator makes of a small table, and of one with outliers. Needs no file.

The first is a made-up survey in mixed units, fitted with no bounds. The second is drawn from a
Gaussian with known answers, and an adversary replaces some of its rows.
"""

import argparse
from typing import TYPE_CHECKING, Any

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.cache import add_cache_argument, configure_cache
from dpgauss_jax.cli.terminal import DECLINED, table, tell

if TYPE_CHECKING:
    import numpy as np

    from dpgauss_jax.release.result import Result

# About the fewest rows that the default budget answers without bounds.
SURVEY_ROWS = 500
SURVEY_COLUMNS = ("age", "height", "income", "smoker")
# Far from the origin and badly conditioned, neither of which the estimators are told.
KAPPA, RADIUS = 1e4, 1e3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add(*flags: str, what: str, **options: Any) -> None:
        parser.add_argument(*flags, help=f"{what} (default: %(default)s)", **options)

    add("-n", "--rows", type=arguments.count, default=100_000, what="rows in the second table")
    add("-d", "--dimension", type=arguments.count, default=5, what="columns in it")
    add("--epsilon", type=arguments.positive, default=1.0, what="the budget of each fit")
    add("--delta", type=arguments.fraction, default=1e-6, what="0 for pure DP")
    add("--outlier-rate", type=arguments.fraction, default=0.05, what="share of rows replaced")
    add("--attack", default="cluster", what="such as gross, near, point, mirror or scales")
    parser.add_argument("--seed", type=arguments.seed, help="repeat a run")
    add_cache_argument(parser)


def run(args: argparse.Namespace) -> int:
    import jax
    import numpy as np

    from dpgauss_jax import synthetic
    from dpgauss_jax.estimators.fit import fit
    from dpgauss_jax.metrics import mahalanobis_error, relative_frobenius_error, total_variation
    from dpgauss_jax.release.gaussian import Gaussian

    configure_cache(args)
    rng = np.random.default_rng(args.seed)
    truth = synthetic.random_gaussian(rng, args.dimension, kappa=KAPPA, radius=RADIUS)
    clean = synthetic.draw(rng, truth, args.rows)
    rows = synthetic.contaminate(rng, clean, truth, args.outlier_rate, args.attack)

    def private(x: np.ndarray, **options: Any) -> "Result":
        key = None if args.seed is None else jax.random.key(rng.integers(2**31))
        return fit(x, epsilon=args.epsilon, delta=args.delta, key=key, **options)

    print(
        f"Each private fit is told epsilon = {args.epsilon:g} and delta = {args.delta:g}, and no "
        f"bounds.\n\n1. A made-up survey of {SURVEY_ROWS} people.\n",
        flush=True,
    )
    survey = _survey(rng)
    print(_comparison(private(survey, columns=SURVEY_COLUMNS), survey))
    print(
        f"\n2. {args.rows:,} rows and {args.dimension} columns from a Gaussian with condition "
        f"number {KAPPA:,.0f}.\nAn adversary has replaced {100 * args.outlier_rate:g}% of the "
        f"rows (attack: {args.attack}).\nThe robust fit is also told that rate.\n",
        flush=True,
    )

    def ordinary(x: np.ndarray) -> Gaussian:
        with np.errstate(all="ignore"):
            centred = x - x.mean(axis=0)
            return Gaussian(x.mean(axis=0), centred.T @ centred / len(x))

    def errors(estimate: Gaussian) -> list[str]:
        measures = (mahalanobis_error, relative_frobenius_error, total_variation)
        with np.errstate(all="ignore"):
            return [f"{measure(estimate, truth):#.3g}" for measure in measures]

    lines = [["error against the truth", "mean", "covariance", "total variation"]]
    lines.append(["ordinary, not private", *errors(ordinary(rows))])
    status = 0
    for name, rate in (("private", 0.0), ("private and robust", args.outlier_rate)):
        result = private(rows, outlier_rate=rate)
        lines.append([name, *(errors(result) if result.ok else ["declined"] * 3)])
        if not result.ok:
            tell(f"dpgauss demo: the {name} fit declined: {result.status}")
            status = DECLINED
    lines.append(["(ordinary, before the attack)", *errors(ordinary(clean))])
    print(table(lines))
    print(
        "\nSmaller is better. The mean's error is in standard deviations, and the covariance's is\n"
        "relative, in Frobenius norm. On your own table:\n\n"
        "    dpgauss fit table.csv --epsilon 1 --delta 1e-6 -o release.json"
    )
    return status


def _survey(rng: "np.random.Generator") -> "np.ndarray":
    import numpy as np

    age = rng.integers(18, 80, SURVEY_ROWS)
    height = rng.normal(170, 10, SURVEY_ROWS)
    income = 900 * age * rng.lognormal(0, 0.3, SURVEY_ROWS)
    return np.column_stack([age, height, income, rng.random(SURVEY_ROWS) < 0.3])


def _comparison(result: "Result", x: "np.ndarray") -> str:
    """Each column's private mean and deviation beside the table's own."""
    from dpgauss_jax.cli.report import with_bar

    if not result.ok:
        return f"The fit declined: {result.status}"
    bars = result.error_bars(sampling=False)
    parts = (x.mean(axis=0), result.mean, bars.mean), (x.std(axis=0), result.std, bars.std)
    lines = [["column", "true mean", "private", "+/-", "true std", "private", "+/-"]]
    for index, name in enumerate(result.names):
        lines.append([name])
        for part in parts:
            true, found, bar = (float(values[index]) for values in part)
            lines[-1] += [with_bar(true, bar)[0], *with_bar(found, bar)]
    return table(lines)
