"""Time and peak memory of one fit of a wide float32 table, beyond the table itself."""

import argparse
import resource
import time

import numpy as np

import dpgauss_jax as dpg


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=2048)
    parser.add_argument("--delta", type=float, default=1e-6)
    args = parser.parse_args()
    x = np.random.default_rng(0).standard_normal((args.rows, args.columns), np.float32)
    x[:, :10] *= 10
    before, start = peak_gigabytes(), time.perf_counter()
    result = dpg.fit(x, epsilon=1.0, delta=args.delta).require_ok()
    seconds, peak = time.perf_counter() - start, peak_gigabytes() - before
    print(f"{seconds:.0f} s, {peak:.2f} GB beyond the table")
    print("largest deviations (10 are 10):", np.sort(result.std)[::-1][:12].round(1))
