"""Scenarios for test_shards.py, in a process of their own: JAX fixes its devices as it starts.

Each prints one line of JSON, with what it returned or the error that it raised.
"""

import json
import os
import signal
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dpgauss_jax as dpg
from dpgauss_jax.data.files import from_memmap
from dpgauss_jax.data.shards import across_processes, on_mesh
from dpgauss_jax.data.streams import from_batches

X = np.random.default_rng(0).normal(size=(1_100_000, 2)) @ np.array([[2, 1], [0, 3]]) + 50
LAYOUTS = {"rows": (("a", "b"),), "replicas": ("b",), "columns": ("a", "b"), "copies": ()}


class Sums(eqx.Module):
    def __call__(self, block, present):
        return jnp.where(present[:, None], block, 0).astype(jnp.int64).sum(axis=0)


def fit(x, seed=0, epsilon=1.0):
    key = None if seed is None else jax.random.key(seed)
    result = dpg.fit(x, epsilon=epsilon, delta=1e-6, key=key)
    return result.mean, result.covariance


def report(name, run):
    try:
        outcome = np.concatenate([np.ravel(part) for part in run()]).tolist()
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps({name: outcome}), flush=True)


def sharded(x, kind, layout):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType[kind],) * 2)
    sharding = NamedSharding(mesh, PartitionSpec(*LAYOUTS[layout]))
    with jax.enable_x64(True):
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])


def sum_and_take(x):
    rows = on_mesh(x)
    return rows.sum(Sums()), rows.take(jnp.array([0, 9, 10, 39])).x


def devices():
    # Tuning the machine code takes most of the time, and changes no device's rows.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4)
    report("single", lambda: fit(X))
    for layout in LAYOUTS:
        report(layout, lambda layout=layout: fit(sharded(X, "Explicit", layout)))
    x = sharded(X, "Explicit", "rows")
    with jax.set_mesh(x.sharding.mesh):
        report("set_mesh", lambda: fit(x))
    with jax.enable_x64(True):
        report("jit", lambda: jax.jit(fit)(x))
        for kind in ("Explicit", "Auto"):
            for layout in LAYOUTS:
                small = sharded(np.arange(80.0).reshape(40, 2), kind, layout)
                report(f"{kind} {layout}", lambda small=small: jax.jit(sum_and_take)(small))


def processes(address, index, folder):
    index, path = int(index), Path(folder) / f"{index}.npy"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=20,
    )
    mine = np.split(X, [400_001])[index]
    np.save(path, mine)
    rows = across_processes(lambda: np.load(path, mmap_mode="r"))
    report("files", lambda: fit(rows))
    report("single", lambda: fit(X))
    report("global array", lambda: fit(sharded(X, "Explicit", "rows")))
    report("one is empty", lambda: fit(across_processes(X[: index * len(X)])))
    report("no key", lambda: fit(rows, seed=None))
    report("no key again", lambda: fit(rows, seed=None))
    report("keys differ", lambda: fit(rows, seed=index))
    report("one key", lambda: fit(rows, seed=[0, None][index]))
    report("budgets differ", lambda: fit(rows, epsilon=1.0 + index))
    report("widths differ", lambda: fit(across_processes(mine[:, index:])))
    report("bad argument", lambda: fit(rows, epsilon=1.0 - 2 * index))
    report("no file", lambda: fit(across_processes(lambda: np.load(f"{path}{'~' * index}"))))

    def after_first_pass(act):
        return lambda progress: act() if index == 1 and progress == (1, 699_999, 699_999) else None

    cut = after_first_pass(lambda: os.truncate(path, 1000))
    mapped = from_memmap(np.load(path, mmap_mode="r"), progress=cut)
    report("truncated", lambda: fit(across_processes(mapped)))
    report("after errors", lambda: fit(across_processes(mine)))

    def die(progress):
        if index == 1 and progress.number == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    report("killed", lambda: fit(across_processes(from_batches([mine], progress=die))))
    os._exit(0)  # JAX's shutdown would wait for the process that was killed


if __name__ == "__main__":
    processes(*sys.argv[1:]) if sys.argv[1:] else devices()
