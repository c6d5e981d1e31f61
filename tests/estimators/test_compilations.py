"""Compiling is what makes a fit slow to start. A new interpreter has nothing compiled yet."""

import json
import subprocess
import sys

COUNT = """
import json
import jax, numpy as np
import dpgauss_jax as dpg

# Seeded, since the noise decides whether a pass is made again, with a program of its own.
events, key = [], jax.random.key(0)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

def compilations(n, dtype, **options):
    x = np.random.default_rng(0).normal(10, 5, (n, 2)).astype(dtype)
    events.clear()
    dpg.fit(x, epsilon=1.0, delta=1e-6, key=key, **options).require_ok()
    return sum(name.endswith("jaxpr_to_mlir_module_duration") for name in events)

print(json.dumps({
    "first": compilations(2000, "f8"),
    "other small": [
        compilations(3001, "f8"),
        compilations(2000, "f4"),
        compilations(2000, "i2", bounds=(0, 20)),
    ],
    "robust": compilations(9000, "f8", outlier_rate=0.05),
    "large": compilations(600_000, "f8"),
    "other large": compilations(700_001, "f8"),
}))
"""


def test_a_small_fit_compiles_next_to_nothing_and_no_program_depends_on_the_rows():
    run = subprocess.run([sys.executable, "-c", COUNT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    counts = json.loads(run.stdout)
    assert counts["first"] <= 2 and counts["robust"] <= 1
    assert counts["other small"] == [0, 0, 0]
    assert 0 < counts["large"] <= 4
    assert counts["other large"] == 0
