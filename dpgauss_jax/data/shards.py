"""Rows spread over devices and processes. Integer sums are added up before any noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, Shaped

from dpgauss_jax.data import processes
from dpgauss_jax.data.kinds import Source
from dpgauss_jax.data.rows import ArrayRows, BlockFunction, HostRows, Rows, add_up, sum_blocks
from dpgauss_jax.data.sources import open_rows
from dpgauss_jax.precision import is_traced

__all__ = ["across_processes"]


class ShardedRows(Rows):
    """This process's runs of rows, each with the position of its first row in the whole table."""

    traceable: ClassVar[bool] = False
    pieces: dict[int, Rows]
    shape: tuple[int, int]
    columns: tuple[str, ...] | None
    # Whether other processes hold the remaining rows.
    distributed: bool

    def afresh(self) -> "ShardedRows":
        pieces = {start: piece.afresh() for start, piece in self.pieces.items()}
        return dataclasses.replace(self, pieces=pieces)

    def sum(self, function: BlockFunction) -> Any:
        # Every process plans each pass, but rounding may differ, so the plan of one is used.
        function = processes.from_first(function) if self.distributed else function
        # A device starts on its piece at once, and is waited for only when all have begun.
        parts = [piece.sum(function) for piece in self.pieces.values()]
        nothing = eqx.filter_eval_shape(function, np.zeros((1, self.d)), np.zeros(1, bool))
        zero = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), nothing)
        total = add_up([zero, *jax.device_get(parts)])
        return processes.add(total) if self.distributed else total

    def take(self, indices: Int[Array, " m"]) -> HostRows:
        positions = np.asarray(indices, np.int64)
        taken = np.zeros((len(positions), self.d))
        for start, piece in self.pieces.items():
            part = slice(*np.searchsorted(positions, [start, start + piece.n]))
            found: Any = piece.take(positions[part] - start)
            with np.errstate(all="ignore"):  # a cast's warning would depend on a cell
                taken[part] = np.asarray(found.x)
        return HostRows(processes.add(taken) if self.distributed else taken)


class MeshRows(Rows):
    """Rows split evenly over some axes of a mesh, under `jit` or `vmap`."""

    x: Shaped[Array, "n d"]
    axes: tuple[str, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1]

    def _reduce(self, local: Callable[[Array, Any], Any], public: Any) -> Any:
        """The sum over shards of `local(shard, public)`."""
        arrays, rest = eqx.partition(public, eqx.is_array)

        def on_shard(shard: Array, arrays: Any) -> Any:
            return jax.lax.psum(local(shard, eqx.combine(arrays, rest)), self.axes)

        return jax.shard_map(
            on_shard,
            mesh=_mesh(self.x),
            in_specs=(PartitionSpec(self.axes), PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(self.x, arrays)

    def sum(self, function: BlockFunction) -> Any:
        return self._reduce(lambda shard, each: sum_blocks(shard, len(shard), each), function)

    def take(self, indices: Int[Array, " m"]) -> ArrayRows:
        def own_rows(shard: Array, indices: Array) -> Array:
            places = indices - jax.lax.axis_index(self.axes).astype(indices.dtype) * len(shard)
            own = (places >= 0) & (places < len(shard))
            return jnp.where(own[:, None], shard[places].astype(jnp.float64), 0.0)

        return ArrayRows(self._reduce(own_rows, indices))


def _mesh(x: Any) -> Any:
    return jax.typeof(x).sharding.mesh


def is_sharded(x: Any) -> bool:
    """Whether `x` is a JAX array on more than one device."""
    if is_traced(x):
        return _mesh(x).size > 1 and not _mesh(x).manual_axes
    return isinstance(x, jax.Array) and len(x.sharding.device_set) > 1


def spans_processes(x: Any) -> bool:
    """Whether other processes hold some of the rows."""
    if isinstance(x, ShardedRows):
        return x.distributed
    return isinstance(x, jax.Array) and not is_traced(x) and not x.is_fully_addressable


def from_sharded(x: Shaped[Array, "n d"]) -> ShardedRows:
    """The rows of a concrete array, read where they lie. Of replicas, only the first counts."""
    if x.sharding.shard_shape(x.shape)[1] < x.shape[1]:
        sharding: Any = x.sharding
        with jax.enable_x64(True):  # or float64 cells would be narrowed on the way
            x = jax.device_put(x, NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0])))
    pieces: dict[int, Rows] = {
        shard.index[0].start or 0: ArrayRows(shard.data)
        for shard in x.addressable_shards
        if shard.replica_id == 0
    }
    return ShardedRows(pieces, (x.shape[0], x.shape[1]), None, spans_processes(x))


def on_mesh(x: Shaped[Array, "n d"]) -> Rows:
    """The rows of a sharded array, for use in a trace."""
    mesh, (row_axes, column_axes) = _mesh(x), jax.typeof(x).sharding.spec
    if column_axes:
        x = jax.reshard(x, NamedSharding(mesh, PartitionSpec(row_axes)))
    # On automatic axes the layout is the compiler's to choose, and unknown here.
    axes = row_axes or mesh.auto_axes
    axes = axes if isinstance(axes, tuple) else (axes,)
    if axes and len(x) % math.prod(mesh.shape[axis] for axis in axes) == 0:
        return MeshRows(x, axes)
    return ArrayRows(x)


def _local_rows(x: Any) -> tuple[Rows, tuple[str, ...] | None]:
    if spans_processes(x):
        raise TypeError("these rows span the processes already: pass them straight to fit")
    rows, names = open_rows(x, name="local")
    if isinstance(rows, ArrayRows) and is_sharded(rows.x):
        return from_sharded(rows.x), names
    on_host = isinstance(rows, ArrayRows) and isinstance(rows.x, np.ndarray)
    return HostRows(rows.x) if on_host else rows, names  # type: ignore[attr-defined]


def across_processes(local: Source | Callable[[], Source]) -> Rows:
    """One table for `fit` from the rows of every process of `jax.distributed`, in their order.

    Every process calls this and then `fit`, and all get the same release. The processes must trust
    one another and their network: they share the key, exact sums and a sample of the rows. How
    many rows each holds is public.

    Args:
        local: This process's rows, as anything that `fit` accepts, or a function that opens them.
            With a function, a failure to open them raises in the other processes too.
    """
    with processes.together():
        # Connections time out if they are first made long apart, as after counting rows.
        processes.agree("open")
        rows, names = _local_rows(local() if callable(local) else local)
        processes.agree((rows.d, names), "The processes' rows have different columns.")
        counts = processes.gather(rows.n)
    pieces = {sum(counts[: jax.process_index()]): rows} if rows.n else {}
    return ShardedRows(pieces, (sum(counts), rows.d), names, jax.process_count() > 1)
