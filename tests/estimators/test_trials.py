"""Trials spread over devices, in a process of their own: JAX fixes its devices as it starts."""

import json
import subprocess
import sys

import numpy as np

STUDY = """
import json
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import dpgauss_jax as dpg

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

def words(table):
    return jax.random.key_data(dpg.privacy.members.member_key(keys[0], table))

auto = jax.make_mesh((2,), ("trials",), axis_types=(AxisType.Auto,))
own = jax.shard_map(words, mesh=auto, in_specs=P("trials"), out_specs=P("trials"))(x)
print(json.dumps({
    "means": np.array(found, float).tolist(),
    "held by one": by_keys.sharding.shard_shape((4,)),
    "distinct words": len(set(np.asarray(own).tolist())),
}))
"""


def test_trials_on_two_devices_give_the_plain_results():
    run = subprocess.run([sys.executable, "-c", STUDY], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    np.testing.assert_allclose(found["means"][1:], found["means"][:1] * 2, rtol=1e-5)
    assert found["held by one"] == [2]
    assert found["distinct words"] == 16  # one key for two tables is not one noise
