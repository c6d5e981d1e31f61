"""The speed targets, as ratios measured in one run. Exits with 1 if any is missed.

    python bench/speed.py [cov] [coinpress] [robust] [study] [vmap] [command] [rows] [--csv FILE]

Fits are of NumPy arrays, with epsilon = 1 and delta = 1e-6, and are told no bounds unless a line
says so. Rivals are timed in turns after a first run to compile, and medians are compared.
"""

import os

# NumPy is a fair rival only if OpenBLAS may pick its fastest kernels.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import itertools
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import jax
import numpy as np
from peers.coinpress import best_rounds, coinpress
from peers.libraries import min_cov_det
from peers.measure import covariance_error, timed

import dpgauss_jax as dpg
from dpgauss_jax import synthetic

EPSILON, DELTA, KAPPA, RADIUS = 1.0, 1e-6, 1e4, 1e3
RHO = dpg.Budget(EPSILON, DELTA).mu ** 2 / 2
# What "immediate" means for --help, in seconds.
IMMEDIATE = 0.3


def line(name, figure, *, most=None, least=None):
    """Print a figure beside its target, and return whether it meets it."""
    met = figure <= most if least is None else figure >= least
    target = f"at most {most:g}" if least is None else f"at least {least:g}"
    print(f"{'ok  ' if met else 'MISS'} {name}: {figure:.3g} ({target})", flush=True)
    return met


def note(text):
    print(f"     {text}", flush=True)


def table(rng, n, d, kappa=KAPPA):
    truth = synthetic.random_gaussian(rng, d, kappa=kappa, radius=RADIUS)
    return synthetic.draw(rng, truth, int(n)), truth


def fit(rng, x, **options):
    key = jax.random.key(int(rng.integers(2**31)))
    return dpg.fit(x, epsilon=EPSILON, delta=DELTA, key=key, **options).covariance


def race(truth, *runs, turns=5):
    """Each run's median seconds and median error. A decline must not pass for speed."""
    for run in runs:
        run()
    figures = [[timed(run) for run in runs] for _ in range(turns)]
    errors = [[covariance_error(c, truth.covariance) for c, _ in turn] for turn in figures]
    times = np.where(np.isnan(errors), np.nan, [[t for _, t in turn] for turn in figures])
    return np.median(times, axis=0), np.median(errors, axis=0)


def against_cov(rng, args):
    for n, d, most in [(1e7, 10, 0.6), (1e6, 100, 1.5), (3e5, 100, 4.5), (1e5, 1000, 10)]:
        x, truth = table(rng, n * args.scale, d)
        (ours, numpy), errors = race(truth, partial(fit, rng, x), partial(np.cov, x.T))
        yield line(f"n={len(x):,} d={d}: time / np.cov", ours / numpy, most=most)
        note(f"{ours:.3f} s against {numpy:.3f} s; error {errors[0]:.3g} against {errors[1]:.3g}")


def against_coinpress(rng, args):
    x, truth = table(rng, 3e5 * args.scale, 100)

    def rival(rounds):
        return coinpress(rng, x, mean=truth.mean, kappa=KAPPA, rho=RHO, rounds=rounds)

    def error(covariance):
        return covariance_error(covariance, truth.covariance)

    # The rival gets the fewest rounds that match our error, or else those of its own least error.
    rounds = best_rounds(rival, error, enough=error(fit(rng, x)))
    (ours, theirs), errors = race(truth, partial(fit, rng, x), partial(rival, rounds), turns=3)
    yield line(f"n={len(x):,} d=100: CoinPress time / ours", theirs / ours, least=2)
    yield line(f"n={len(x):,} d=100: error / CoinPress error", errors[0] / errors[1], most=1)
    note(f"{ours:.3f} s against {theirs:.3f} s; error {errors[0]:.3g} against {errors[1]:.3g}")
    note(f"our NumPy CoinPress, told the mean and kappa, with {rounds} rounds")


def robust(rng, args):
    x, truth = table(rng, 5e5 * args.scale, 10)
    x = synthetic.contaminate(rng, x, truth, 0.05, "cluster")
    runs = partial(fit, rng, x, outlier_rate=0.05), partial(np.cov, x.T)
    (ours, numpy), errors = race(truth, *runs)
    yield line(f"n={len(x):,} d=10, 5% outliers: time / np.cov", ours / numpy, most=40)
    note(f"{ours:.3f} s against {numpy:.3f} s; error {errors[0]:.3g} against {errors[1]:.3g}")
    covariance, theirs = timed(partial(min_cov_det(), x, None, args.seed))
    yield line(f"n={len(x):,} d=10, 5% outliers: MinCovDet time / ours", theirs / ours, least=20)
    note(f"MinCovDet: {theirs:.1f} s; error {covariance_error(covariance, truth.covariance):.3g}")


def spread(trials, args):
    """With --devices, the trials are sharded over that many."""
    if args.devices == 1:
        return trials
    mesh = jax.make_mesh((args.devices,), ("trials",))
    return jax.device_put(trials, jax.NamedSharding(mesh, jax.P("trials")))


def study(rng, args):
    trials, x = max(2, int(200 * args.scale)), rng.normal(size=(20_000, 10))
    keys, epsilons = (
        jax.random.split(jax.random.key(args.seed), trials),
        np.geomspace(0.5, 5, trials),
    )
    fits = jax.jit(jax.vmap(lambda key, e: dpg.fit(x, epsilon=e, delta=DELTA, key=key).covariance))
    runs = (
        partial(fits, *spread((keys, epsilons), args)),
        lambda: [np.cov(x.T) for _ in range(trials)],
    )
    first = timed(runs[0])[1]
    ours, numpy = np.median([[timed(run)[1] for run in runs] for _ in range(5)], axis=0)
    yield line(
        f"{trials} fits of n={len(x):,} d=10 in one vmap: time / np.cov", ours / numpy, most=4
    )
    note(f"{ours:.3f} s against {numpy:.3f} s, after {first - ours:.0f} s to compile")


def vmapped(rng, args):
    trials, n, d, kappa = max(2, int(1000 * args.scale)), 5000, 5, 100.0
    x, truth = table(rng, trials * n, d, kappa)
    tables, keys = x.reshape(trials, n, d), jax.random.split(jax.random.key(args.seed), trials)

    def one(x, key):
        hints = {"known_mean": truth.mean, "kappa": kappa}
        return dpg.fit(x, epsilon=EPSILON, delta=DELTA, key=key, **hints).covariance

    def rival(x, rounds):
        return coinpress(rng, x, mean=truth.mean, kappa=kappa, rho=RHO, rounds=rounds)

    def error(covariance):
        return np.nan_to_num(covariance_error(covariance, truth.covariance), nan=np.inf)

    each = itertools.cycle(tables)
    rounds = best_rounds(lambda rounds: rival(next(each), rounds), error, trials=101)
    with jax.enable_x64(True):
        fits = partial(jax.jit(jax.vmap(one)), *spread((tables, keys), args))
        runs = fits, lambda: [rival(x, rounds) for x in tables]
        errors = [np.median([error(c) for c in np.asarray(run())]) for run in runs]
        ours, theirs = np.median([[timed(run)[1] for run in runs] for _ in range(3)], axis=0)
    name = f"{trials:,} trials of n={n:,} d={d}: vmap throughput / CoinPress loop"
    yield line(name, theirs / ours, least=2)
    yield line(f"{trials:,} trials: error / CoinPress error", errors[0] / errors[1], most=1)
    note(f"{ours:.3f} s against {theirs:.3f} s; error {errors[0]:.3g} against {errors[1]:.3g}")
    note(f"both told the mean and kappa; our NumPy CoinPress with {rounds} rounds")


def command(rng, args):
    with tempfile.TemporaryDirectory() as folder:
        path = args.csv or f"{folder}/table.csv"
        if not args.csv:
            note("no --csv given: timing a Gaussian table of 50,000 rows and 7 columns")
            np.savetxt(path, table(rng, 50_000, 7)[0], fmt="%.6g", delimiter=",")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        environment["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/cache"
        environment["JAX_PLATFORMS"] = args.device.replace("gpu", "cuda")

        def seconds(*words):
            options = {"env": environment, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run([sys.executable, *words], **options).returncode)[1]

        start = np.median([seconds("-c", "import jax.numpy as j; j.zeros(1)") for _ in range(5)])
        dpgauss = partial(seconds, "-m", "dpgauss_jax")
        release = "fit", path, f"--epsilon={EPSILON}", f"--delta={DELTA}", "--no-cache"
        cold = np.median([dpgauss(*release) for _ in range(5)])
        yield line("dpgauss fit, cold: time / starting Python with JAX", cold / start, most=2.5)
        note(f"{cold:.2f} s against {start:.2f} s")
        yield line("dpgauss demo: seconds", dpgauss("demo", "--no-cache"), most=15)
        helped = np.median([dpgauss("--help") for _ in range(3)])
        yield line("dpgauss --help: seconds", helped, most=IMMEDIATE)


def tenfold_rows(rng, args):
    x, truth = table(rng, 1e7 * args.scale, 10)
    sizes = [len(x) // 100, len(x) // 10, len(x)]
    times, _ = race(truth, *(partial(fit, rng, x[:n]) for n in sizes))
    for (few, quick), (many, slow) in itertools.pairwise(zip(sizes, times, strict=True)):
        yield line(f"d=10: time at n={many:,} / time at n={few:,}", slow / quick, most=10)
        note(f"{slow:.3f} s against {quick:.3f} s")
    for n in sizes:
        tracemalloc.start()
        fit(rng, x[:n])
        note(f"n={n:,}: NumPy held at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


SECTIONS = {
    "cov": against_cov,
    "coinpress": against_coinpress,
    "robust": robust,
    "study": study,
    "vmap": vmapped,
    "command": command,
    "rows": tenfold_rows,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    add("--csv", help="the file for the command to read; its targets are for the diamonds table")
    add("--device", choices=("cpu", "gpu", "tpu"), default="cpu", help="for this library")
    add("--devices", type=int, default=1, help="spread the trials of `study` and `vmap` over these")
    add("--scale", type=float, default=1.0, help="multiplies the sizes, for a quick check")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    jax.config.update("jax_num_cpu_devices", args.devices)
    jax.config.update("jax_default_device", jax.devices(args.device)[0])
    sections = [SECTIONS[name] for name in args.sections or SECTIONS]
    met = [met for section in sections for met in section(np.random.default_rng(args.seed), args)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
