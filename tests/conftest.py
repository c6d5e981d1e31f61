import os
import tempfile
from importlib.metadata import version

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
