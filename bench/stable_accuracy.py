"""`method="stable"` beside the default, on the same tables, and its proved bound.

python bench/stable_accuracy.py [rows] [columns] [outlier rate] [attack ...]

The defaults are 1,000,000, 5, 0.05 and several attacks. `clean` is a table with no outliers.
"""

import sys
import time

import jax
import numpy as np

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic

ATTACKS = ("clean", "gross", "point", "near", "flip", "inliers")


def trial(seed, n, d, rate, attack):
    rng = np.random.default_rng(seed)
    truth = synthetic.random_gaussian(rng, d, kappa=1e4, radius=1e3)
    x = synthetic.draw(rng, truth, n)
    if attack != "clean":
        x = synthetic.contaminate(rng, x, truth, rate, attack)
    line, options = f"{attack:8}", {"epsilon": 1.0, "delta": 1e-6, "outlier_rate": rate}
    for method in ("adaptive", "stable"):
        start = time.process_time()
        result = dpg.fit(x, method=method, key=jax.random.key(seed), **options)
        mean = metrics.mahalanobis_error(result, truth)
        covariance = metrics.relative_frobenius_error(result, truth)
        line += f"  {method} {mean:.3f} {covariance:.3f} {time.process_time() - start:5.1f} s"
    bounds = result.protection.mean_bound, result.protection.covariance_bound
    print(line, "  bounds {:.2f} {:.2f}".format(*bounds), flush=True)


if __name__ == "__main__":
    n, d, rate = map(float, sys.argv[1:4] + ["1e6", "5", "0.05"][len(sys.argv) - 1 :])
    print("mean error, covariance error, CPU seconds (the first compiles)")
    for seed, attack in enumerate(sys.argv[4:] or ATTACKS):
        trial(seed, int(n), int(d), rate, attack)
