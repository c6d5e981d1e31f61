"""With a key, a fit is one program that lowers for CUDA and never calls back to the host."""

import math
import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

import dpgauss_jax as dpg
from dpgauss_jax import devices
from dpgauss_jax.data.rows import MAX_BLOCK_ROWS, ArrayRows
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Moments, View

HOST_TRIP = re.compile(r"callback|infeed|outfeed|stablehlo\.send|stablehlo\.recv|lapack")
KEY = jax.eval_shape(jax.random.key, 0)


def table(n, sharding=None):
    return jax.ShapeDtypeStruct((n, 3), jnp.float32, sharding=sharding)


def release(**options):
    def run(x, key):
        result = dpg.fit(x, epsilon=1.0, key=key, **options)
        return result.mean, result.covariance, result.ok

    return run


def for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert not exported.ordered_effects and not exported.unordered_effects
    text = exported.mlir_module()
    assert HOST_TRIP.search(text) is None
    # A decline from the shape alone would lower too, with no loop in it.
    assert "stablehlo.while" in text
    return text


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (1_000_000, {"delta": 1e-6}),
        (100_000, {"delta": 0.0, "outlier_rate": 0.05}),
        (100_000, {"delta": 1e-6, "known_covariance": np.eye(3)}),
        (1_000_000, {"delta": 1e-6, "method": "stable", "outlier_rate": 0.05}),
        (2_000_000, {"delta": 0.0, "method": "recursive", "kappa": 10.0, "radius": 10.0}),
    ],
    ids=["sampled", "pure and robust", "mean", "stable", "recursive"],
)
def test_a_keyed_fit_lowers_for_cuda(n, options):
    for_cuda(release(**options), table(n), KEY)


def test_a_batch_of_fits_lowers_for_cuda():
    keys = jax.eval_shape(lambda key: jax.random.split(key, 8), KEY)
    assert "cusolver" in for_cuda(jax.vmap(release(delta=1e-6), (None, 0)), table(20_000), keys)


def test_a_sharded_fit_lowers_for_cuda_without_gathering_the_table():
    mesh = AbstractMesh((8,), ("rows",), axis_types=(AxisType.Explicit,))
    x = table(1_000_000, NamedSharding(mesh, PartitionSpec("rows")))
    text = for_cuda(release(delta=1e-6), x, KEY)
    assert "all_reduce" in text and "all_gather" not in text


def large_products(text, d):
    """How many products of a whole block with d other vectors there are, by operand type."""
    found = Counter()
    for line in re.findall(r"stablehlo\.dot_general .*", text):
        (left, kind), (right, _), (out, _) = re.findall(r"tensor<((?:\d+x)*)(\w+)>", line)
        sizes = [math.prod(map(int, shape.split("x")[:-1])) for shape in (left, right, out)]
        if math.isqrt(math.prod(sizes)) >= MAX_BLOCK_ROWS * d * d:
            assert kind == "i8" or "HIGHEST" in line  # not TensorFloat-32
            found[kind] += 1
    return found


def moments(matrix):
    return Moments(View(np.zeros(len(matrix)), matrix), np.ones(()), np.zeros(()))


def test_a_block_on_a_gpu_has_no_large_float64_product():
    block = jax.ShapeDtypeStruct((MAX_BLOCK_ROWS, 256), jnp.float64)
    with float64_scope():
        statistic = moments(np.eye(256)).for_accelerator()
        text = for_cuda(lambda x: statistic.block_sum(x, jnp.ones(len(x), bool)), block)
    assert large_products(text, 256) == {"f32": 1, "i8": 6}


def test_a_traced_wide_release_adds_only_the_product_to_fall_back_on(monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")

    def run(x, matrix, key):
        account = Account.open(Budget(1.0, 0.0), key, ("all",))
        return account.measure(ArrayRows(x), moments(matrix), 1.0, "all")[0]

    with float64_scope():
        x = jax.ShapeDtypeStruct((4 * MAX_BLOCK_ROWS, 256), jnp.float32)
        text = for_cuda(run, x, np.eye(256), KEY)
    assert large_products(text, 256) == {"f32": 1, "i8": 6, "f64": 1}


def test_a_wide_fit_on_a_gpu_sums_its_moments_in_int8(monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")
    x = jax.ShapeDtypeStruct((16 * MAX_BLOCK_ROWS, 64), jnp.float32)
    found = large_products(for_cuda(release(delta=1e-6), x, KEY), 64)
    assert found["i8"] >= 6 and found["f64"] == found["f32"]


def test_the_search_finds_the_trip_for_a_fresh_key():
    lowered = jax.jit(lambda: jax.random.key_data(dpg.secret_key())).lower()
    assert "callback" in HOST_TRIP.findall(lowered.as_text())
