"""What kind of device the work runs on."""

from typing import Any

import jax

from dpgauss_jax.precision import is_traced

# These have IEEE float64 and 64-bit integers. TPUs emulate both, and Metal has no float64.
_EXACT_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")


def _default_platform() -> str:
    """Where arrays from the host go. Tests replace this to take an accelerator's path on a CPU."""
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def on_accelerator() -> bool:
    """Whether to arrange the work for a GPU. Either arrangement is private on any device."""
    return _default_platform() != "cpu"


def check_device(inputs: Any) -> None:
    """Raise unless the default device and those of `inputs` have the arithmetic of the proofs."""
    arrays = [a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array) and not is_traced(a)]
    platforms = [device.platform for array in arrays for device in array.devices()]
    for platform in (_default_platform(), *platforms):
        if platform not in _EXACT_PLATFORMS:
            raise RuntimeError(
                f"privacy needs IEEE float64 and 64-bit integers, which a {platform!r} device "
                "lacks or only emulates: pass NumPy arrays, and make the call inside "
                "`with jax.default_device(jax.devices('cpu')[0]):`"
            )
