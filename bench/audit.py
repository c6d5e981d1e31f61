"""The tables of docs/research/auditing.md: every check, and the cost of safe noise.

python bench/audit.py [statistics] [scores] [mechanisms] [methods] [replays] [planted] [noise]
"""

import argparse
import functools
import math
import sys

from dpgauss_jax.audit import WorstPair, checks
from dpgauss_jax.audit.catalogue import replays
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.grid import added_deviation
from dpgauss_jax.privacy.noise import GaussianNoise
from dpgauss_jax.privacy.statistics import moments_sensitivity

GROUPS = ("statistics", "scores", "mechanisms", "methods", "replays", "planted")
FINAL_SHARE, STEP = 0.75, 2.0**-40


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def audit_cells(audit):
    mu = ["", ""] if audit.claimed_mu is None else [f"{audit.claimed_mu:.2f}", f"{audit.mu:.2f}"]
    claim = f"{audit.claimed.epsilon:g}, {audit.claimed.delta:g}"
    return [f"{audit.trials:,}", claim, f"{audit.epsilon:.2f}", *mu]


def run_group(group, seed, effort):
    """Print the group's table, and return how many of its checks failed."""
    searches = group in ("statistics", "scores")
    if searches:
        header("Found over claimed", "float32", "float64")
    elif group == "replays":
        header("Fit", "Releases", "Allowed", "Loss", "Planted bug", "Its loss")
    elif group == "planted":
        header("Planted bug", "Quantity", "Claimed", "Measured")
    else:
        header("Audit", "Trials", "Claimed ε, δ", "Measured ε", "Claimed μ", "Measured μ")
    failures = 0
    # A fit's planted bug is shown beside its replay.
    for check in (c for c in checks() if c.group == group and ", in " not in c.name):
        types = ("float32", "float64") if searches else ("float64",)
        findings = [check.run(seed=seed, dtype=dtype, effort=effort) for dtype in types]
        passed, first = all(map(check.passed, findings)), findings[0]
        if searches:
            cells = [f"{finding.ratio:.4f}" for finding in findings]
        elif group == "replays":
            bug = replays.SETUPS[check.name].bug.name
            broken = check._replace(attack=functools.partial(check.attack, bug=True))
            planted = broken.run(seed=seed)
            passed &= planted.violated
            cells = [str(first.releases), f"{first.allowed:.2f}", f"{first.loss:.2f}", bug]
            cells.append(f"{planted.loss:,.1f}")
        elif group != "planted":
            cells = audit_cells(first)
        elif isinstance(first, WorstPair):
            cells = ["sensitivity", f"{first.claimed:.3g}", f"{first.found:.3g}"]
        else:
            cells = ["ε", f"{first.claimed.epsilon:g}", f"{first.epsilon:.2f}"]
        row(check.name + ("" if passed else " (FAILED)"), *cells)
        failures += not passed
    return failures


def extra_noise(d, budget):
    """The last release's deviation over that of ideal real noise with the whole budget, less 1."""
    euclidean, noise, own = moments_sensitivity(d + 1)
    if budget.pure:
        unit, ideal = own / FINAL_SHARE, budget.epsilon
    else:
        unit, ideal = euclidean / math.sqrt(FINAL_SHARE), budget.mu
        noise = GaussianNoise(noise.size)
    scale, slack = unit / budget.strength, FINAL_SHARE * budget.rounding_epsilon / 2
    deviation = added_deviation(noise, scale / STEP, slack) * STEP
    return deviation / (unit / ideal * noise.deviation) - 1


def noise_table():
    budgets = [Budget(epsilon, delta) for delta in (1e-6, 0) for epsilon in (1, 0.1)]
    header("Extra noise", *(f"ε = {b.epsilon:g}, δ = {b.delta:g}" for b in budgets))
    for d in (10, 100, 200, 500, 1000, 2048):
        row(f"d = {d}", *(f"{extra_noise(d, budget):.1%}" for budget in budgets))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=[*GROUPS, "noise"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    args = parser.parse_args()
    if unknown := set(args.tables) - {*GROUPS, "noise"}:
        parser.error(f"no table is called {unknown.pop()}")
    failures = sum(run_group(g, args.seed, args.effort) for g in GROUPS if g in args.tables)
    if "noise" in args.tables:
        noise_table()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
