"""A source whose cells are changed as they are read. Neighbouring tables stay neighbours."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Int, Shaped

from dpgauss_jax.backend import Array
from dpgauss_jax.data.rows import BlockFunction, Present, Rows


class _OnRecoded(eqx.Module):
    function: BlockFunction
    recode: jax.tree_util.Partial

    def __call__(self, block: Shaped[Array, "rows d"], present: Present) -> Any:
        return self.function(self.recode(block), present)


class RecodedRows(Rows):
    """Any source, with `recode` applied to each block."""

    source: Rows
    recode: jax.tree_util.Partial

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def by_person(self) -> bool:
        return self.source.by_person

    def sum(self, function: BlockFunction) -> Any:
        return self.source.sum(_OnRecoded(function, self.recode))

    def take(self, indices: Int[Array, " m"]) -> "RecodedRows":
        return RecodedRows(self.source.take(indices), self.recode)


def recoded(rows: Rows, function: Callable[[Any, Array], Array], public: Any) -> RecodedRows:
    """`function(public, block)` must treat each cell on its own."""
    return RecodedRows(rows, jax.tree_util.Partial(function, public))
