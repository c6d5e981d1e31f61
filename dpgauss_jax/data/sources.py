"""From any input to `Rows`, for every method and wrapper."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.files import from_memmap, is_mapped
from dpgauss_jax.data.labels import column_names
from dpgauss_jax.data.owners import split_labels
from dpgauss_jax.data.people import PeopleRows
from dpgauss_jax.data.rows import ArrayRows, HostRows, Rows

# A NumPy array larger than this is read a chunk at a time instead of being copied whole.
_COPY_BYTES = 2**23


def open_rows(
    x: Any, columns: Sequence[str] | None = None, name: str = "x", person: Any = None
) -> tuple[Rows, tuple[str, ...] | None]:
    """The rows, and their column names if they have any."""
    names = column_names(columns)
    if person is not None:
        table = split_labels(x, person, names)
        return PeopleRows.of(table.x, table.codes), table.names
    if is_mapped(x) and not x.dtype.names:
        mapped = from_memmap(x)
        x = mapped if x.nbytes > _COPY_BYTES else x
    if isinstance(x, Rows):
        own = getattr(x, "columns", None)
        if names and own and names != own:
            raise ValueError(
                f"{name} has the columns {list(own)}: choose others where it is opened"
            )
        return x.afresh(), names or own
    array, names = as_table(x, names, name)
    large = isinstance(array, np.ndarray) and array.nbytes > _COPY_BYTES
    return HostRows(array) if large else ArrayRows(array), names
