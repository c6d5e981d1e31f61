"""Print or plot a saved release.

This spends no budget.
"""

import argparse
from pathlib import Path

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.terminal import DECLINED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("release", help="a file saved by dpgauss fit --output")
    add("--components", type=arguments.count, metavar="K", help="also K principal components")
    add("--regress", metavar="COLUMN", help="also the regression of this column on the others")
    add("--plot", metavar="FILE", help="draw the release into a .png, .svg or .pdf file")
    arguments.add_all_columns_argument(add)


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args.plot, args.release)
    picture_format = Path(args.plot or "").suffix.lower().removeprefix(".")
    if args.plot and picture_format not in ("png", "svg", "pdf"):
        raise ValueError(f"--plot must name a .png, .svg or .pdf file, got {args.plot!r}.")

    from dpgauss_jax.cli import report
    from dpgauss_jax.release.atomic import atomic_write
    from dpgauss_jax.release.result import load

    result = load(args.release)
    parts = [report.summary(result, args.all_columns)]
    if result.ok and args.components:
        parts.append(report.components(result, args.components, args.all_columns))
    if result.ok and args.regress:
        parts.append(report.regression(result, args.regress, args.all_columns))
    if result.ok and args.plot:
        from dpgauss_jax import plot

        figure = plot.overview(result)
        with atomic_write(args.plot) as stream:
            figure.savefig(stream, format=picture_format, dpi=150)
    print("\n\n".join(parts))
    return 0 if result.ok else DECLINED
