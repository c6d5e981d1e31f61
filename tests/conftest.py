import os
import tempfile
from importlib.metadata import version

import pytest

# Compilation is most of the suite's time. The classic emitters compile faster, but a jaxlib that
# has dropped the flag aborts on it.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Small fits run in NumPy, whose idle threads would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The cache lets test workers and subprocesses share programs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "dpgauss-test-cache")
)

# What compiles least, and still reaches the readers, the door, the estimator and the result.
QUICK = (
    "tests/data/tables/",
    "tests/estimators/adaptive/",
    "tests/privacy/test_budget.py",
    "tests/privacy/test_statistics.py",
    "tests/audit/test_spending.py",
    "tests/release/",
    "tests/test_released_surface.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker("quick")
