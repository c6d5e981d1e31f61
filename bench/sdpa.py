"""Solve an SDPA sparse file and print the optimum as the last word.

    python bench/sdpa.py FILE

Without an optimum the last word is "infeasible" or "unconverged". The exit status is 0 for an
optimum or a proof of infeasibility, 1 if the solver gave up and 2 for a file it cannot use.
"""

import argparse
import sys
import time

from dpgauss_jax.relaxations.conic import Status, TooLargeError, read_sdpa, solve

# SDPA's primal is the problem in x, as is ours.
VERDICTS = {
    Status.INFEASIBLE: "primal infeasible",
    Status.UNBOUNDED: "dual infeasible",
    Status.NOT_CONVERGED: "did not converge: unconverged",
    Status.NOT_FINITE: "overflowed: unconverged",
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--max-iterations", type=int, default=50_000)
    args = parser.parse_args()
    try:
        problem = read_sdpa(args.file)
        start = time.perf_counter()
        solution = solve(
            problem, tolerance=args.tolerance, max_iterations=args.max_iterations, throw=False
        )
    except (OSError, ValueError, TooLargeError) as error:
        parser.error(str(error))
    seconds, status = time.perf_counter() - start, Status(int(solution.status))
    side = max(problem.cones.psd, default=1)
    print(f"{len(problem.c)} variables, largest block {side}, {seconds:.1f} s with compilation")
    print(solution.summary())
    print(f"optimum {solution.value:.9g}" if solution.ok else VERDICTS[status])
    return int(status in (Status.NOT_CONVERGED, Status.NOT_FINITE))


if __name__ == "__main__":
    sys.exit(main())
