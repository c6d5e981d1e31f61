"""Read a mechanism's private array without rounding it, and with no error that depends on it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from dpgauss_jax.data.arrays import numeric_frame, real_array
from dpgauss_jax.data.frames import is_missing
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.budget import positive_number

Parts = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]


def read_value(name: str, value: Any) -> Any:
    """`value` as an array, or an error from its shape and type alone.

    Python numbers, series and frames become float64, so that no cell picks the array's type.
    """
    if (cells := numeric_frame(value)) is not None:
        value = cells
    bare = is_missing(value) or isinstance(value, int)
    try:
        array = real_array(name, [value])[0, ...] if bare else real_array(name, value)
    except TypeError as error:
        raise ValueError(str(error)) from None  # as for every other unusable value
    if array.size == 0:
        raise ValueError(f"{name} must hold real numbers, got an empty array")
    return array


def checked_sensitivity(sensitivity: Any) -> Any:
    """One positive number as an array. A traced one cannot raise, so its user must test it."""
    if not is_traced(sensitivity):
        return np.asarray(positive_number("sensitivity", sensitivity))
    if jnp.ndim(sensitivity) != 0:
        raise ValueError(f"sensitivity must be one number, got shape {jnp.shape(sensitivity)}")
    return sensitivity


def is_integer(value: Real[Array, "..."]) -> bool:
    """Whether the type is one of whole numbers."""
    return bool(jnp.issubdtype(value.dtype, jnp.integer))


def exact_parts(value: Real[Array, "*shape"]) -> Parts:
    """Two float64 arrays whose exact sum is the value, with NaN and infinities read as 0."""
    if is_integer(value) and value.dtype.itemsize == 8:
        # One float would round a long integer by up to 1,024, whatever its sensitivity.
        low = value & (2**32 - 1)
        return (value - low).astype(jnp.float64), low.astype(jnp.float64)
    wide = value.astype(jnp.float64)
    return jnp.where(jnp.isfinite(wide), wide, 0.0), jnp.zeros_like(wide)


def lowest_for_nan(value: Real[Array, "*shape"]) -> Real[Array, "*shape"]:
    """Finite scores in the same order: infinities become the extreme floats, and NaN the lowest."""
    if is_integer(value):
        return value
    return jnp.nan_to_num(value.astype(jnp.float64), nan=np.finfo(np.float64).min)


def underflow(value: Any) -> float:
    """At least four times what flushing subnormals can take from an entry of this type."""
    return 2.0**-900 if value.dtype.itemsize == 8 or is_integer(value) else 2.0**-124
