"""The types of what people pass in."""

from collections.abc import Collection, Hashable, Sequence
from typing import Protocol, TypeAlias

import numpy.typing as npt

from dpgauss_jax.data.rows import Rows


class Frame(Protocol):
    """A pandas, Polars or Arrow table, lazy or not."""

    @property
    def columns(self) -> Collection[object]: ...


class DLPack(Protocol):
    """Any library's array."""

    def __dlpack_device__(self) -> tuple[int, int]: ...


# A table in memory.
TableLike: TypeAlias = npt.ArrayLike | Sequence[Sequence[float | None]] | Frame | DLPack
# That, or a stream or shards.
Source: TypeAlias = TableLike | Rows
# A column's name or position, or one label for each row.
Person: TypeAlias = str | int | Sequence[Hashable] | npt.ArrayLike
