"""Accuracy against time for every method and peer, as a table and a plot.

    python -m venv peers-env && peers-env/bin/pip install -r bench/peers/requirements.txt
    python bench/compare.py --peer-python peers-env/bin/python [narrow] [outliers] [wide]

Each method runs in a new process on the same table, with epsilon = 1. Error is the relative
Frobenius error of the covariance, and it and the run time are medians over up to nine runs.
Compile time is how much longer the first run takes, with no compilation cache. Memory is the peak
beyond the table and the imports, compiler included.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpgauss_jax import Budget, synthetic

HERE = Path(__file__).resolve().parent
EPSILON, DELTA, KAPPA, RADIUS = 1.0, 1e-6, 1e3, 100.0
# The peers that need a norm are told one that this share of the good rows stay within.
NORM_COVERS = 0.99
PINNED_KERNELS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


class Workload(NamedTuple):
    n: int
    d: int
    outlier_rate: float = 0.0


class Method(NamedTuple):
    runner: str
    privacy: str
    told: str = "nothing"
    options: dict | None = None
    # Larger tables would take it minutes, or need more rows than any workload has.
    most_columns: int = 10
    most_rows: float = np.inf


class Outcome(NamedTuple):
    error: float = np.nan
    seconds: float = np.nan
    compile_seconds: float = np.nan
    megabytes: float = np.nan
    remark: str = ""


WORKLOADS = {
    "narrow": Workload(1_000_000, 3),
    "outliers": Workload(200_000, 5, 0.05),
    "wide": Workload(300_000, 100),
}
BOUNDS = {"kappa": KAPPA, "radius": RADIUS}
METHODS = {
    "adaptive": Method("dpgauss", "approximate", options={"delta": DELTA}, most_columns=1000),
    "adaptive, pure": Method("dpgauss", "pure", options={"delta": 0.0}),
    "stable": Method("dpgauss", "approximate", options={"delta": DELTA, "method": "stable"}),
    "recursive": Method(
        "dpgauss", "pure", "kappa, radius", {"delta": 0.0, "method": "recursive", **BOUNDS}
    ),
    "CoinPress (our NumPy)": Method(
        "coinpress", "approximate", "mean, kappa, best rounds", most_columns=1000
    ),
    "diffprivlib": Method("diffprivlib", "pure", "mean, norm"),
    "OpenDP": Method("opendp", "pure", "mean, norm"),
    "np.cov": Method("numpy_cov", "none", most_columns=1000),
    "MinCovDet": Method("min_cov_det", "none", most_rows=200_000),
}
COLOURS = {"approximate": "#0072b2", "pure": "#d55e00", "none": "#555555"}


def write_table(path, workload, seed):
    """Save the rows, and return the part of a job that all methods share."""
    rng = np.random.default_rng(seed)
    truth = synthetic.random_gaussian(rng, workload.d, kappa=KAPPA, radius=RADIUS)
    x = synthetic.draw(rng, truth, workload.n)
    np.save(path, synthetic.contaminate(rng, x, truth, workload.outlier_rate, "cluster"))
    norm = np.quantile(np.linalg.norm(x - truth.mean, axis=1), NORM_COVERS)
    hints = {"epsilon": EPSILON, "rho": Budget(EPSILON, DELTA).mu ** 2 / 2, "kappa": KAPPA}
    hints |= {"mean": np.asarray(truth.mean).tolist(), "norm": norm}
    return {"hints": hints, "truth": np.asarray(truth.covariance).tolist(), "seed": seed}


def measure(method, path, job, args):
    python = args.peer_python if method.runner in ("diffprivlib", "opendp") else sys.executable
    # NumPy is a fair rival only if OpenBLAS may pick its fastest kernels.
    environment = {k: v for k, v in os.environ.items() if k not in PINNED_KERNELS}
    environment |= {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PYTHONPATH": os.pathsep.join(map(str, (HERE, HERE.parent))),
    }
    try:
        done = subprocess.run(
            [python, "-m", "peers.worker", path],
            input=json.dumps(job).encode(),
            capture_output=True,
            env=environment,
            timeout=args.limit,
        )
        output, remark = done.stdout, ""
        if done.returncode:
            lines = done.stderr.decode().strip().splitlines() or [f"status {done.returncode}"]
            return Outcome(remark=f"failed: {lines[-1]}")
    except subprocess.TimeoutExpired as late:
        output, remark = late.stdout or b"", f"stopped at {args.limit:g} s"
    runs = np.array([json.loads(line) for line in output.splitlines()]).reshape(-1, 3)
    compiles = method.runner == "dpgauss"
    if len(runs) <= compiles:
        return Outcome(remark=remark)
    times, errors, peaks = runs.T
    seconds, declined = np.median(times[1:] if len(runs) > 1 else times), np.isnan(errors)
    return Outcome(
        np.median(np.where(declined, np.inf, errors)),
        seconds,
        times[0] - seconds if compiles else np.nan,
        peaks[-1] / 1e6,
        f"declined {declined.sum()} of {len(runs)}" if declined.any() else remark,
    )


def title(workload):
    outliers = f", {workload.outlier_rate:.0%} outliers" if workload.outlier_rate else ""
    return f"n = {workload.n:,}, d = {workload.d}{outliers}"


def compare(workload, path, args):
    """Print a Markdown table, and return the outcomes by method."""
    shared, outcomes = write_table(path, workload, args.seed), {}
    print(f"\n{title(workload)}\n")
    print("| method | privacy | told | error | run (s) | compile (s) | memory (MB) | remark |")
    print("|---|---|---|---|---|---|---|---|")
    for name in args.methods:
        method = METHODS[name]
        if workload.d > method.most_columns or workload.n > method.most_rows:
            continue
        options = {**(method.options or {}), "outlier_rate": workload.outlier_rate}
        job = {**shared, "runner": method.runner, "options": options, "device": args.device}
        outcome = outcomes[name] = measure(method, path, job, args)
        formats = zip(outcome, (".3g", ".3g", ".1f", ".0f"), strict=False)
        figures = [format(value, spec) if np.isfinite(value) else "" for value, spec in formats]
        cells = [name, method.privacy, method.told, *figures, outcome.remark]
        print(f"| {' | '.join(cells)} |", flush=True)
    return outcomes


def style(name):
    """A shape for each method, a colour for its privacy, and filled if it is this library's."""
    colour, ours = COLOURS[METHODS[name].privacy], METHODS[name].runner == "dpgauss"
    marker = "o^sDo^vsD"[list(METHODS).index(name)]
    return {
        "marker": marker,
        "color": colour,
        "mfc": colour if ours else "white",
        "ls": "",
        "ms": 8,
    }


def draw_panel(axes, workload, outcomes):
    missing = []
    for name, outcome in outcomes.items():
        if np.isfinite(outcome.error):
            axes.plot(outcome.seconds, outcome.error, **style(name))
        else:
            missing.append(f"{name}: {outcome.remark.split(':')[0]}")
    axes.set(xscale="log", yscale="log", title=title(workload))
    axes.set_xlabel("\n".join(["seconds a run, once compiled", *missing]))
    axes.margins(0.35, 0.15)
    axes.grid(alpha=0.25)


def plot(results, path):
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(max(8, 4.4 * len(results)), 4.6), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, result in zip(panels, results, strict=True):
        draw_panel(axes, *result)
    panels[0].set_ylabel("relative Frobenius error of the covariance")
    keys = [Line2D([], [], label=name, **style(name)) for name in METHODS]
    meaning = "Filled: this library. Blue: approximate DP. Orange: pure DP. Grey: no privacy."
    figure.legend(handles=keys, loc="outside upper center", ncols=5, frameon=False, title=meaning)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("workloads", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), metavar="NAME")
    add("--device", choices=("cpu", "gpu", "tpu"), default="cpu", help="for this library")
    add("--peer-python", default=sys.executable, help="a Python with diffprivlib and OpenDP")
    add("--scale", type=float, default=1.0, help="multiplies the rows, for a quick check")
    add("--limit", type=float, default=60.0, help="seconds for each method on each table")
    add("--figure", type=Path, default=HERE.parent / "docs/figures/accuracy_against_time.png")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"no workload {unknown.pop()!r}: choose from {', '.join(WORKLOADS)}")
    if shutil.which(args.peer_python) is None:
        parser.error(f"cannot run {args.peer_python}")
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for name in args.workloads or WORKLOADS:
            workload = WORKLOADS[name]._replace(n=int(WORKLOADS[name].n * args.scale))
            results.append((workload, compare(workload, f"{folder}/table.npy", args)))
    plot(results, args.figure)
    print(f"\nWrote {args.figure}")


if __name__ == "__main__":
    main()
