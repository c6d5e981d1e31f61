"""The entropy solver against CVXPY, its passes under attack, and its time against n.

python bench/entropy_solver.py [peers] [passes] [scaling] [hard] [gram]

The first three run by default. The others have degree-4 features, and take minutes. Times are CPU
time, which other work on the machine disturbs less than the clock.
"""

import sys
import time

import jax
import numpy as np

from dpgauss_jax import synthetic
from dpgauss_jax.release.gaussian import Gaussian
from dpgauss_jax.sdp.entropy import covariance_features, solve
from dpgauss_jax.symmetric import triangle

D, RATE, TILT = 10, 0.05, 1.0
ATTACKS = ("gross", "point", "near", "cluster", "mirror", "scales", "shell")


def table(n, attack, d=D):
    rng, truth = np.random.default_rng(0), Gaussian(np.zeros(d), np.eye(d))
    distance = 200.0 if attack == "scales" else None
    rows = synthetic.draw(rng, truth, n)
    if attack == "clean":
        return rows
    return synthetic.contaminate(rng, rows, truth, RATE, attack, distance=distance, where="first")


def timed(run, repeats):
    """The result, and the least time of a few runs after one to compile."""
    result, times = run(), []
    for _ in range(repeats):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return result, min(times)


def peer(rows, bound, solver, **options):
    """The value, and the time inside the solver alone, without CVXPY's modelling."""
    import cvxpy as cp

    n = len(rows)
    w = cp.Variable(n)
    outer = np.einsum("ij,ik->jki", rows, rows).reshape(D * D, n) / n
    moment = cp.reshape(outer @ w, (D, D), order="C")
    objective = cp.sum(-cp.entr(w) + (1 + TILT) * (1 - w))
    problem = cp.Problem(cp.Minimize(objective), [w <= 1, bound * np.eye(D) - moment >> 0])
    problem.solve(solver=solver, **options)
    return problem.value, problem.solver_stats.solve_time


def quickest(rows, bound, solver, exact, tolerance):
    """The time at the loosest setting whose value is within the tolerance."""
    names = ("eps",) if solver == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    for setting in 10.0 ** -np.arange(4, 10):
        value, seconds = peer(rows, bound, solver, **dict.fromkeys(names, setting))
        if abs(value - exact) <= tolerance:
            return seconds
    return np.inf


def peers(n=2000, bound=1.2, tolerance=1e-3):
    print(f"n={n} d={D} C={bound}, value within {tolerance}")
    for attack in ("point", "near", "cluster", "mirror"):
        rows = table(n, attack)
        solution, ours = timed(lambda rows=rows: solve(rows, bound, tolerance=tolerance), 50)
        exact = solve(rows, bound, tolerance=1e-6).value
        clarabel, scs = (quickest(rows, bound, s, exact, tolerance) for s in ("CLARABEL", "SCS"))
        print(
            f"  {attack:8} {solution.passes:3d} passes {1e3 * ours:5.2f} ms   Clarabel "
            f"{1e3 * clarabel:5.0f} ms  SCS {1e3 * scs:5.0f} ms  {min(clarabel, scs) / ours:4.0f}x"
        )


def passes(bound=1.05, n=1_000_000):
    print(f"n={n} d={D} C={bound}, gap 0.01")
    for attack in ATTACKS:
        solution = solve(table(n, attack), bound)
        print(f"  {attack:8} {solution.passes:3d} passes, gap {solution.gap:.1e}", flush=True)


def hard(bound=1.2):
    print(f"C={bound} covariance_features, gap 0.01")
    for n, d in ((20_000, 5), (200_000, 10), (50_000, 20)):
        z = table(n, "clean", d)
        tables = {
            "too wide": 1.6 * z,
            "near-binary": 1.5 * np.sign(z) + 0.05 * z[::-1],
            "rare ones": ((z > 1.28) - 0.1) / 0.3 + 0.05 * z[::-1],
        }
        for name, rows in tables.items():
            solution = solve(rows, bound, features=covariance_features)
            print(f"  n={n:7,} d={d:2d} {name:12} {solution.passes:3d} passes", flush=True)


@jax.jit
def gram_matrix(blocks):
    def add(total, block):
        f = covariance_features(block)
        return total + f.T @ f, None

    return jax.lax.scan(add, np.zeros((triangle(blocks.shape[-1]),) * 2), blocks)[0]


def gram(n=1_000_000, d=20, bound=1.1):
    print(f"n={n} d={d} C={bound} covariance_features, gap 0.01")
    solve(table(n, "clean", d), bound, features=covariance_features)  # compiles
    for attack in ("clean", *ATTACKS):
        rows = table(n, attack, d)
        with jax.enable_x64():
            _, once = timed(lambda rows=rows: np.asarray(gram_matrix(rows.reshape(-1, 500, d))), 1)
        start = time.process_time()
        solution = jax.block_until_ready(solve(rows, bound, features=covariance_features))
        ours = time.process_time() - start
        print(
            f"  {attack:8} {solution.passes:3d} passes {ours:5.1f} s   Gram matrix {once:4.1f} s"
            f"  {ours / once:4.1f}x",
            flush=True,
        )


def scaling():
    print(f"d={D} cluster, gap 0.01")
    for n in (30_000, 300_000, 3_000_000):
        rows = table(n, "cluster")
        solution, seconds = timed(lambda rows=rows: solve(rows, 1.05), 2)
        print(
            f"  n={n:9,} {solution.passes:3d} passes {seconds:6.3f} s  "
            f"{1e9 * seconds / n / solution.passes:4.0f} ns a row and pass"
        )


if __name__ == "__main__":
    sections = {f.__name__: f for f in (peers, passes, scaling, hard, gram)}
    for name in sys.argv[1:] or ("peers", "passes", "scaling"):
        sections[name]()
