"""Release the mean and covariance of a file.

The guarantee covers standard output and --output, but not the notes on standard error, which are
for the data's owner. Every run spends its budget, even one that declines.
"""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.cache import add_cache_argument, configure_cache
from dpgauss_jax.cli.terminal import DECLINED, tell

if TYPE_CHECKING:
    from dpgauss_jax.data.tables.table import ReadOptions, Scan, Table

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DECIMAL_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}
# A table of more cells than this, which are 256 MiB, is read again for each pass instead of held.
MAX_HELD_CELLS = 2**25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        help="CSV, TSV, Parquet, .npy or .xlsx, compressed or not; a folder of Parquet parts; "
        "or - for standard input",
    )
    add("-o", "--output", metavar="FILE", help="save the release as JSON; - for standard output")
    add("--seed", type=arguments.seed, help="for experiments only: a known seed voids privacy")
    arguments.add_all_columns_argument(add)
    add_cache_argument(parser)

    add = parser.add_argument_group("privacy (--epsilon and --delta are required)").add_argument
    add("--epsilon", type=arguments.positive, required=True, help="such as 1")
    add("--delta", type=arguments.fraction, required=True, help="such as 1e-6; 0 for pure DP")
    add(
        "--person",
        metavar="COLUMN",
        help="the column that says whose each row is, to protect all of a person's rows together "
        "(default: each row is one person)",
    )

    add = parser.add_argument_group("estimator").add_argument
    add(
        "--incomplete",
        choices=("drop", "pairwise"),
        default="drop",
        help="a row with a missing cell counts for nothing (the default), or its other cells count",
    )
    arguments.add_bounds_argument(add)
    add(
        "--outlier-rate",
        type=arguments.fraction,
        default=0.0,
        metavar="RATE",
        help="withstand up to this share of bad rows, such as 0.05",
    )
    add(
        "--method",
        choices=("adaptive", "stable", "recursive"),
        default="adaptive",
        help="the default, adaptive, is the most accurate and needs no bounds",
    )
    add("--kappa", type=float, help="a hint that the covariance lies between I and KAPPA * I")
    add("--radius", type=float, help="a hint that the mean has at most this norm")

    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add(
        "--columns",
        type=arguments.names,
        action="extend",
        metavar="A,B,...",
        help="names, or positions from 1, of the columns to use (default: all numeric ones)",
    )
    add("--delimiter", help="one character, or tab or space")
    add("--decimal", choices=DECIMAL_NAMES, metavar="{point,comma}", help="the decimal mark")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first line, after any --skip-rows, holds names, which are published",
    )
    add("--skip-rows", type=int, default=0, metavar="N", help="ignore the first N lines")
    add("--encoding", help="such as cp1251 or shift-jis")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another spelling of a missing value, such as -999; may be repeated",
    )
    add(
        "--multiline",
        action="store_true",
        help="trust the file's quotes, so that any quoted cell may hold line breaks",
    )
    add(
        "--row-names",
        action="store_true",
        help="each row begins with a name that the header lacks, as in R",
    )
    add("--sheet", help="the name of the sheet in an .xlsx file")


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args.output, args.file)
    arguments.check_bounds(args.bounds)
    _check_method(args)

    from dpgauss_jax.data.tables.read import read_table, scan_table

    options = _options(args)
    file = sys.stdin.buffer if args.file == arguments.STANDARD_STREAM else args.file
    table: Scan | Table
    if args.person is None:
        table = scan_table(file, options, progress=True)
        bounds = _ranges(args.bounds, table.columns)
        rows, person = _rows(table, options, args), None
    else:
        table = read_table(file, options)
        bounds = _ranges(args.bounds, table.columns)
        rows, person = table.values, table.person
        for note in table.notes:
            tell(f"note: {note}")

    import jax

    from dpgauss_jax.cli.report import summary
    from dpgauss_jax.estimators.fit import fit

    configure_cache(args)
    if args.seed is not None:
        tell("warning: a known seed voids privacy. Use --seed for experiments only.")
    result = fit(
        rows,
        epsilon=args.epsilon,
        delta=args.delta,
        outlier_rate=args.outlier_rate,
        method=args.method,
        kappa=args.kappa,
        radius=args.radius,
        key=None if args.seed is None else jax.random.key(args.seed),
        columns=table.columns,
        bounds=bounds or None,
        missing=args.incomplete,
        person=person,
    )
    privacy = dataclasses.replace(result.privacy, detected=table.detected)
    result = dataclasses.replace(result, privacy=privacy)
    if not result.ok:
        tell(f"dpgauss fit: declined: {result.status}")
        return DECLINED
    if args.output == arguments.STANDARD_STREAM:
        sys.stdout.write(result.to_json())
        return 0
    # The budget is spent, so a failure to save must not stop the printing, nor the reverse.
    try:
        if args.output:
            result.save(args.output)
    finally:
        print(summary(result, args.all_columns), flush=True)
    if args.output:
        tell(f"Saved {args.output}")
    return 0


def _check_method(args: argparse.Namespace) -> None:
    """`fit` refuses these too, but only once the file is read, and in Python's words."""
    if args.method != "adaptive" and args.person is not None:
        raise ValueError(
            f"--method {args.method} protects single rows: --person needs --method adaptive."
        )
    if args.method != "adaptive" and args.incomplete == "pairwise":
        raise ValueError(
            f"--method {args.method} needs complete rows: --incomplete pairwise needs "
            "--method adaptive."
        )


def _ranges(
    bounds: Sequence[arguments.Bound], columns: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """`--bounds` by column. Names match as for `--columns`, but a position would be ambiguous."""
    from dpgauss_jax.data.labels import listed
    from dpgauss_jax.data.tables.columns import tidy

    ranges = {}
    for name, ends in bounds:
        if name is None:
            continue
        similar = [column for column in columns if column.casefold() == tidy(name).casefold()]
        column = similar[0] if len(similar) == 1 else tidy(name)
        if column not in columns:
            raise ValueError(f"--bounds names {name!r}, but the columns are {listed(columns)}.")
        if column in ranges:
            raise ValueError(f"--bounds gives {column!r} twice: keep one.")
        ranges[column] = ends
    return {column: ends for name, ends in bounds if name is None for column in columns} | ranges


def _rows(table: "Scan", options: "ReadOptions", args: argparse.Namespace) -> Any:
    """Read the file through, so that its faults and notes come before any budget is spent."""
    from dpgauss_jax.data.tables.notes import Review
    from dpgauss_jax.data.tables.table import Remarks

    review, d = Review(table, options), len(table.columns)
    keep = args.method != "adaptive" or table.most_rows * d <= MAX_HELD_CELLS
    held = review.read(keep, progress=True)
    for note in review.notes(pairwise=args.incomplete == "pairwise"):
        tell(f"note (not private): {note}")
    if keep:
        return held

    from dpgauss_jax.data.streams import StreamRows

    return StreamRows(lambda: iter(table.blocks(Remarks())), (review.n, d), progress=True)


def _options(args: argparse.Namespace) -> "ReadOptions":
    from dpgauss_jax.data.tables import ReadOptions

    return ReadOptions(
        columns=tuple(args.columns) if args.columns else None,
        delimiter=DELIMITER_NAMES.get(args.delimiter, args.delimiter),
        decimal=DECIMAL_NAMES.get(args.decimal),
        header=args.header,
        skip_rows=args.skip_rows,
        encoding=args.encoding,
        missing=tuple(args.missing),
        sheet=args.sheet,
        multiline=args.multiline,
        row_names=args.row_names,
        person=args.person,
    )
