"""Attack the library's privacy claims, and print claimed against measured. Needs no file.

Sensitivity checks search for the row that moves a statistic the most. Audits run a mechanism many
times on neighbouring inputs, and give lower bounds on epsilon and mu at 99.99% confidence. Replays
add up what one pair of neighbours lost in a fit. Planted bugs show that all three can fail. The
exit status is 1 if a claim is broken or a planted bug is missed.
"""

import argparse
import os
from typing import Any

from dpgauss_jax.cli import arguments
from dpgauss_jax.cli.cache import add_cache_argument, configure_cache

FAILED = 1
# The quick set runs this part of each check's usual trials.
QUICK_EFFORT = 0.25
_LINE = "{}  {:<13}{:>9}{:>10}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="*", metavar="WORD", help="run the checks whose group or name has a word"
    )
    parser.add_argument("--all", action="store_true", help="run every check, not the quick set")
    parser.add_argument("--list", action="store_true", help="name the checks without running them")
    parser.add_argument("--effort", type=arguments.positive, help="multiply the usual trials")
    parser.add_argument("--float32", action="store_true", help="search with float32 rows")
    parser.add_argument("--seed", type=arguments.seed, help="repeat a run")
    add_cache_argument(parser)


def run(args: argparse.Namespace) -> int:
    from dpgauss_jax.audit.catalogue import checks

    configure_cache(args)
    quick = not (args.all or args.words)
    named = {f"{check.group}: {check.name}": check for check in checks()}
    for word in args.words:
        if not any(word.lower() in name.lower() for name in named):
            raise ValueError(f"No check is named {word!r}: see dpgauss audit --all --list.")
    chosen = {
        name: check
        for name, check in named.items()
        if (check.quick or not quick)
        and any(word.lower() in name.lower() for word in args.words or [""])
    }
    if args.list:
        print("\n".join(chosen))
        return 0

    seed = int.from_bytes(os.urandom(4)) if args.seed is None else args.seed
    effort = args.effort or (QUICK_EFFORT if quick else 1.0)
    dtype = "float32" if args.float32 else "float64"
    width = max(map(len, chosen))
    heading = _LINE.format("check".ljust(width), "quantity", "claimed", "measured", "verdict")
    print(heading, flush=True)
    failures = 0
    for name, check in chosen.items():
        finding = check.run(seed=seed, dtype=dtype, effort=effort)
        passed = check.passed(finding)
        failures += not passed
        verdicts = ("MISSED", "caught") if check.group == "planted" else ("BROKEN", "holds")
        label, verdict = name, verdicts[passed]
        for quantity, claimed, measured in _figures(finding):
            figures = f"{claimed:.4g}", f"{measured:.4g}"
            line = _LINE.format(label.ljust(width), quantity, *figures, verdict)
            print(line.rstrip(), flush=True)
            label = verdict = ""
    print(f"\n{len(chosen) - failures} of {len(chosen)} checks passed, with --seed {seed}.")
    print("A measured figure is a lower bound: it can refute a claim, and cannot prove one.")
    return FAILED if failures else 0


def _figures(finding: Any) -> list[tuple[str, float, float]]:
    if hasattr(finding, "found"):
        return [("sensitivity", float(finding.claimed), float(finding.found))]
    if hasattr(finding, "loss"):
        return [("epsilon" if finding.pure else "mu", finding.allowed, finding.loss)]
    figures = [("epsilon", finding.claimed.epsilon, finding.epsilon)]
    if finding.claimed_mu is not None:
        figures.append(("mu", finding.claimed_mu, finding.mu))
    return figures
