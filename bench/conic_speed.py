"""Time the conic solver against SCS, on large matrices and on batches of small ones.

    python bench/conic_speed.py [--seed 0] [--only large|batch] [--all-cores]

Both solvers are pinned to one core and timed in CPU seconds, ours once compiled. They stop by
different rules, so accuracy is measured outside both: the largest of the relative primal
residual, dual residual and gap. SCS gets the loosest tolerance, on a grid of half decades, at
which it is no more than twice as far off as ours (in the median, for a batch).
"""

import argparse
import os
import sys
import time

# Before NumPy and JAX size their thread pools.
PINNED = "--all-cores" not in sys.argv and hasattr(os, "sched_setaffinity")
if PINNED:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax  # noqa: E402
import numpy as np  # noqa: E402
import scipy.sparse as sp  # noqa: E402
import scs  # noqa: E402

from dpgauss_jax.relaxations.conic import Cones, Problem, solve, svec  # noqa: E402

clock = time.process_time if PINNED else time.perf_counter
BATCH, SCS_SAMPLE = 1024, 64


def unit_columns(rows, height):
    return sp.csc_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))


def max_cut(side, rng):
    weights = np.triu(rng.random((side, side)) * (rng.random((side, side)) < max(0.1, 5 / side)), 1)
    weights = weights + weights.T
    b = -svec(np.diag(weights.sum(axis=1)) - weights) / 4
    return np.ones(side), -unit_columns(np.flatnonzero(svec(np.eye(side))), len(b)), b


def lovasz(side, rng):
    identity = svec(np.eye(side))
    edges = np.flatnonzero((identity == 0) & (rng.random(len(identity)) < 0.2))
    a = sp.hstack([sp.csc_array(-identity[:, None]), unit_columns(edges, len(identity))], "csc")
    return np.eye(1, len(edges) + 1)[0], a, -svec(np.ones((side, side)))


def dense(side, rng):
    """Gaussian constraints, with strictly feasible primal and dual points planted."""
    s, y = (svec(g @ g.T / side) for g in rng.normal(size=(2, side, side)))
    a = rng.normal(size=(len(s), side))
    return -a.T @ y, a, a @ rng.normal(size=a.shape[1]) + s


def error(data, x, s, y):
    c, a, b = data
    primal = np.linalg.norm(a @ x + s - b) / (1 + np.linalg.norm(b))
    dual = np.linalg.norm(a.T @ y + c) / (1 + np.linalg.norm(c))
    return max(primal, dual, abs(c @ x + b @ y) / (1 + abs(c @ x) + abs(b @ y)))


def run_scs(problems, side, target):
    """Seconds for each problem, iterations and error, with SCS's faster linear solver."""
    inputs = [{"c": c, "A": sp.csc_matrix(a), "b": b} for c, a, b in problems]

    def run(eps, **options):
        start = clock()
        results = [
            scs.solve(data, {"s": [side]}, eps_abs=eps, eps_rel=eps, verbose=False, **options)
            for data in inputs
        ]
        seconds = (clock() - start) / len(inputs)
        errors = [error(p, r["x"], r["s"], r["y"]) for p, r in zip(problems, results, strict=True)]
        return seconds, np.mean([r["info"]["iter"] for r in results]), np.median(errors)

    for eps in 10 * target / np.sqrt(10) ** np.arange(8):
        result = run(eps)
        if result[2] <= 2 * target:
            break
    return min(result, run(eps, linear_solver="qdldl"))


def timed(function):
    start = clock()
    jax.block_until_ready(function())
    middle = clock()
    result = jax.block_until_ready(function())
    end = clock()
    return jax.tree.map(np.asarray, result), end - middle, 2 * middle - start - end


def report(family, side, problems, solution, seconds, compilation):
    points = zip(*map(np.atleast_2d, (solution.x, solution.s, solution.y)), strict=True)
    ours = np.median([error(p, *point) for p, point in zip(problems, points, strict=True)])
    seconds /= len(problems)
    theirs, iterations, their_error = run_scs(problems[:SCS_SAMPLE], side, ours)
    print(
        f"{family.__name__:8} {side:4} {solution.ok.sum():5}/{len(problems):<5}"
        f"{1e3 * seconds:9.2f} {solution.iterations.mean():6.0f} {ours:8.0e}"
        f"{1e3 * theirs:9.2f} {iterations:6.0f} {their_error:8.0e}"
        f"{theirs / seconds:8.1f}x {compilation:8.1f}",
        flush=True,
    )


def large(family, side, rng):
    data = family(side, rng)
    problem = Problem(*data, Cones(psd=(side,)))
    report(family, side, [data], *timed(lambda: solve(problem, throw=False)))


def batch(family, side, rng):
    problems = [family(side, rng) for _ in range(BATCH)]
    c, a, b = zip(*problems, strict=True)
    # Max-cut problems of one size share their matrix; dense ones do not.
    shared, stacked = (a[0], None) if family is max_cut else (None, np.array(a))

    @jax.jit
    @jax.vmap
    def solve_all(c, a, b):
        return solve(Problem(c, shared if a is None else a, b, Cones(psd=(side,))), throw=False)

    arrays = jax.device_put((np.array(c), stacked, np.array(b)))
    report(family, side, problems, *timed(lambda: solve_all(*arrays)))


CASES = [
    (large, max_cut, 100),
    (large, lovasz, 100),
    (large, lovasz, 150),
    (large, max_cut, 200),
    (batch, max_cut, 5),
    (batch, max_cut, 10),
    (batch, dense, 10),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["large", "batch"])
    parser.add_argument("--all-cores", action="store_true", help="do not pin; use wall time")
    args = parser.parse_args()
    print(
        "problem  side  solved      ours ms  iters    error   SCS ms  iters    error"
        "  speed-up compile s"
    )
    with jax.enable_x64(True):
        for number, (kind, family, side) in enumerate(CASES):
            if args.only in (None, kind.__name__):
                kind(family, side, np.random.default_rng([args.seed, number]))


if __name__ == "__main__":
    main()
