"""Draw synthetic rows from a saved release.

The rows are Gaussian, with the released mean and covariance. This spends no budget.
"""

import argparse
import csv
import gzip
import io
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.terminal import DECLINED, printable, tell

if TYPE_CHECKING:
    import numpy as np

# Rows are drawn and written this many cells at a time, so any number of them fits in memory.
BLOCK_CELLS = 500_000
# A spreadsheet would run a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
UNWRITTEN_FORMATS = (
    ".parquet",
    ".feather",
    ".arrow",
    ".xlsx",
    ".xls",
    ".json",
    ".bz2",
    ".xz",
    ".zip",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("release", help="a file saved by dpgauss fit --output")
    add("-n", "--rows", type=arguments.count, default=1000, help="how many (default: 1000)")
    add("--seed", type=arguments.seed, help="repeat a draw; harmless to privacy")
    add(
        "-o",
        "--output",
        metavar="FILE",
        default=arguments.STANDARD_STREAM,
        help="a .csv, .tsv or .npy file, with .gz to compress it (default: CSV on standard output)",
    )


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args.output, args.release)
    suffix = Path(args.output.lower().removesuffix(".gz")).suffix
    if suffix in UNWRITTEN_FORMATS:
        raise ValueError(f"Cannot write {suffix} files: use .csv, .tsv or .npy.")

    import numpy as np

    from dpgauss_jax.release.atomic import atomic_write
    from dpgauss_jax.release.result import load
    from dpgauss_jax.synthetic import draw

    result = load(args.release)
    if not result.ok:
        tell(f"dpgauss sample: this fit declined: {result.status}")
        return DECLINED
    rng, step = np.random.default_rng(args.seed), max(1, BLOCK_CELLS // result.d)
    blocks = (draw(rng, result, min(step, args.rows - at)) for at in range(0, args.rows, step))
    with ExitStack() as stack:
        stream: Any = sys.stdout.buffer
        if args.output != arguments.STANDARD_STREAM:
            stream = stack.enter_context(atomic_write(args.output))
        if args.output.lower().endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
        if suffix == ".npy":
            header = {"descr": "<f8", "fortran_order": False, "shape": (args.rows, result.d)}
            np.lib.format.write_array_header_1_0(stream, header)
            stream.writelines(block.astype("<f8").tobytes() for block in blocks)
        else:
            stream.writelines(_text(result.names, blocks, "\t" if suffix == ".tsv" else ","))
    return 0


def _text(names: Sequence[str], blocks: Iterable["np.ndarray"], delimiter: str) -> Iterable[bytes]:
    safe = ["'" * name.lstrip().startswith(FORMULA_STARTS) + name for name in map(printable, names)]
    # Where a semicolon is the local delimiter, a bare one would start a new cell.
    quoting: Any = csv.QUOTE_ALL if ";" in "".join(safe) else csv.QUOTE_MINIMAL
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerow(safe)
    yield header.getvalue().encode()
    for block in blocks:
        yield "".join(delimiter.join(map(repr, row)) + "\n" for row in block.tolist()).encode()
