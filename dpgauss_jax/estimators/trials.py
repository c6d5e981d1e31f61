"""How the members of a `vmap` are run: spread over a mesh's devices, and in turn on a CPU."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec

from dpgauss_jax.devices import on_accelerator
from dpgauss_jax.precision import float64_scope

T = TypeVar("T")
U = TypeVar("U")


def as_trials(run: Callable[[T], U]) -> Callable[[T], U]:
    """`run`, with a rule for `vmap`. Its argument is a pytree of arrays."""
    single = jax.custom_batching.custom_vmap(run)

    @single.def_vmap
    def many(size: int, batched: list[Any], inputs: T) -> tuple[U, Any]:
        with float64_scope():
            own, shared = eqx.partition(inputs, batched[0])
            outputs = _over_devices(size, own, shared, members)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def members(own: Any, shared: Any) -> U:
        if on_accelerator():
            return jax.vmap(lambda each: run(eqx.combine(each, shared)))(own)
        # On a CPU each table then stays in cache, and no fit waits for the one with most rounds.
        return jax.lax.map(lambda each: single(eqx.combine(each, shared)), own)

    return single


def _over_devices(size: int, own: Any, shared: Any, members: Callable[[Any, Any], U]) -> U:
    """Each device runs the members that it holds."""
    for sharding in (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(own)):
        # On automatic axes the layout is the compiler's to choose, and unknown here.
        mesh, axes = sharding.mesh, sharding.spec[0] or sharding.mesh.auto_axes
        axes = axes if isinstance(axes, tuple) else (axes,)
        if axes and size % math.prod(mesh.shape[axis] for axis in axes) == 0:
            specs = PartitionSpec(axes), PartitionSpec()
            spread = jax.shard_map(
                members, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
            )
            return spread(own, shared)
    return members(own, shared)
