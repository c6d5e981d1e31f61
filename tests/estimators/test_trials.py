"""Trials spread over devices, in a process of their own: JAX fixes its devices as it starts."""

import json
import subprocess
import sys

import numpy as np
import pytest

STUDY = """
import json
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import dpgauss_jax as dpg
from dpgauss_jax.privacy.traced_budget import TracedBudget

jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)
x, keys = np.random.default_rng(0).normal(size=(3000, 1)), jax.random.split(jax.random.key(0), 4)

def mean(key):
    return dpg.fit(x, epsilon=1.0, delta=1e-6, key=key, known_covariance=np.eye(1)).mean[0]

mesh = jax.make_mesh((2,), ("trials",))
spread = jax.device_put(keys, NamedSharding(mesh, P("trials")))
by_hand = jax.shard_map(jax.vmap(mean), mesh=mesh, in_specs=P("trials"), out_specs=P("trials"))
by_keys = jax.jit(jax.vmap(mean))(spread)
found = [mean(key) for key in keys], by_keys, jax.jit(by_hand)(spread)

auto = jax.make_mesh((2,), ("trials",), axis_types=(AxisType.Auto,))
secret = dpg.secret_key()

def word(table, key=secret):
    return jax.random.key_data(dpg.privacy.members.member_key(key, table))[:1]

def mapped(function, spec):
    return jax.shard_map(function, mesh=auto, in_specs=spec, out_specs=spec)

words = {
    "tables": mapped(word, P("trials"))(x),
    "tables and members": jax.jit(mapped(jax.vmap(word), P("trials")))(x[:4]),
    "members": jax.jit(jax.vmap(mapped(word, P()), spmd_axis_name="trials"))(x[:4]),
    "fresh": jax.jit(mapped(lambda table: word(table, None), P("trials")))(x),
    "folded": [jax.random.key_data(jax.random.fold_in(secret, i))[0] for i in (0, 1)],
}
try:
    jax.jit(mapped(lambda table: word(table, None), P()))(x)
    refusal = ""
except ValueError as error:
    refusal = str(error)
swept = mapped(lambda e: TracedBudget(e[0], 0.0).epsilon[None], P("trials"))
print(json.dumps({
    "means": np.array(found, float).tolist(),
    "held by one": by_keys.sharding.shard_shape((4,)),
    "words": {name: np.ravel(each).tolist() for name, each in words.items()},
    "refusal": refusal,
    "swept": jax.jit(swept)(np.array([1.0, 2.0])).tolist(),
}))
"""


@pytest.fixture(scope="module")
def found():
    run = subprocess.run([sys.executable, "-c", STUDY], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_trials_on_two_devices_give_the_plain_results(found):
    np.testing.assert_allclose(found["means"][1:], found["means"][:1] * 2, rtol=1e-5)
    assert found["held by one"] == [2]
    assert found["swept"] == [1, 2]


def test_one_key_for_tables_on_two_devices_is_not_one_noise(found):
    words = found["words"]
    counts = {name: len(set(each)) for name, each in words.items()}
    assert counts == {"tables": 2, "tables and members": 4, "members": 4, "fresh": 2, "folded": 2}
    assert not set(words["tables"]) & set(words["folded"])


def test_fresh_releases_on_two_devices_cannot_pass_for_one(found):
    assert "out_specs" in found["refusal"]
