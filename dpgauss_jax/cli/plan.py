"""Predict the error for a number of rows, or the rows for an error.

It uses public numbers only, and spends no budget. The prediction is for Gaussian rows; heavy
tails need more.
"""

import argparse
import math

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.terminal import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-d", "--d", "--columns", type=arguments.count, required=True, help="number of columns")
    add("--epsilon", type=arguments.positive, required=True, help="such as 1")
    add("--delta", type=arguments.fraction, required=True, help="such as 1e-6; 0 for pure DP")
    given = parser.add_mutually_exclusive_group(required=True).add_argument
    given("-n", "--n", "--rows", type=arguments.count, help="predict the error at this many rows")
    given("--error", type=arguments.positive, help="predict the rows for this covariance error")
    add("--outlier-rate", type=arguments.fraction, default=0.0, help="such as 0.05 (default: 0)")
    add("--kappa", type=float, default=1e4, help="a guess at the condition number (default: 1e4)")
    add("--method", choices=("adaptive", "stable"), default="adaptive", help="as for fit")
    arguments.add_bounds_argument(add)


def run(args: argparse.Namespace) -> int:
    from dpgauss_jax.estimators.planning import plan

    names = ("d", "epsilon", "delta", "n", "error", "outlier_rate", "kappa", "method")
    arguments.check_bounds(args.bounds)
    # Only the number of columns with a range matters, and a range with no name covers them all.
    ranges = dict(args.bounds)
    bounds = ranges.get(None, ranges or None)
    found = plan(**{name: getattr(args, name) for name in names}, bounds=bounds)
    if math.isinf(found.covariance_error):
        print(f"With {found.n:,} rows the fit is expected to decline.")
        print(f"It needs about {found.least_rows:,}.")
        return 0
    method = "default" if args.method == "adaptive" else args.method
    lines = [
        ["", f"error at {found.n:,} rows", f"rows for error {found.covariance_error:.3g}"],
        [f"{method} method, predicted", f"{found.covariance_error:.3g}", f"{found.n:,}"],
        ["no privacy", f"{found.non_private_error:.3g}", f"{found.non_private_rows:,}"],
    ]
    if found.lower_bound_error is not None:
        bound = [f"{found.lower_bound_error:.3g}", f"{found.lower_bound_rows:,}"]
        lines.append(["lower bound for pure DP", *bound])
    print("Relative Frobenius error of the covariance:\n")
    print(table(lines))
    print(f"\nThe mean's predicted error is {found.mean_error:.3g} standard deviations.")
    print(f"The noise in each correlation is about {found.correlation_error:.2g}.")
    if found.clear_rows is not None:
        print(f"From about {found.clear_rows:,} rows no direction is hidden by noise.")
    print(f"Below about {found.least_rows:,} rows the fit declines.")
    if found.lower_bound_error is None:
        print("The paper's lower bound is for pure DP only (--delta 0).")
    if found.outlier_floor:
        print(f"Outliers that mimic good rows can add {found.outlier_floor:.3g} to any method.")
    return 0
