"""The `dpgauss` command.

Each subcommand is a module named in `COMMANDS`, with `add_arguments(parser)` and
`run(args) -> exit status`; the first line of its docstring is its help. It imports NumPy and JAX
inside `run`, so that `--help` is immediate, and reports bad input by raising `ValueError`.
"""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from dpgauss_jax.cli.arguments import join_bounds
from dpgauss_jax.cli.terminal import BAD_INPUT, prepare_streams, tell
from dpgauss_jax.data.errors import SourceError

__all__ = ["main"]

COMMANDS = [
    "fit",
    "plan",
    "show",
    "sample",
    "demo",
    "audit",
]

# What a shell reports for a process ended by SIGINT or SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141
# Importing JAX and tracing make many objects and little garbage, so collecting rarely saves time.
OBJECTS_PER_COLLECTION = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:  # The process is ours.
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    prepare_streams()
    parser = _parser()
    args = parser.parse_args(join_bounds(sys.argv[1:] if argv is None else argv))
    if args.version:
        from importlib.metadata import version

        print("dpgauss", version("dpgauss-jax"))
        return 0
    if args.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        status = args.run(args)
        sys.stdout.flush()
        return int(status)
    except BrokenPipeError:
        # Otherwise Python's last flush fails too, and prints a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        cause = "There is not enough memory for this table."
    except (ValueError, ImportError, SourceError) as error:
        cause = str(error)
    tell(f"dpgauss {args.command}: error: {cause}")
    return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpgauss",
        description="Release the mean and covariance of a table with differential privacy.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        # `python -OO` strips docstrings.
        text = module.__doc__ or name
        command = commands.add_parser(name, help=text.splitlines()[0], description=text)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
