"""Checks on `fit`'s public arguments. They look at shapes and types, never at a cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpgauss_jax.data import shards
from dpgauss_jax.data.arrays import as_rows, real_array
from dpgauss_jax.data.frames import labels_of
from dpgauss_jax.data.labels import positions
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.data.sources import open_rows
from dpgauss_jax.precision import any_tracer, is_staging, is_traced
from dpgauss_jax.privacy.budget import positive_number, public_number

# A little below the default method's measured breakdown point (docs/outliers.md).
MAX_OUTLIER_RATE = 0.25
# The release holds d^2 numbers and every round factors them; beyond this nothing fits in memory.
MAX_COLUMNS = 10_000


def as_source(
    x: Any, columns: Sequence[str] | None, person: Any = None
) -> tuple[Rows, tuple[str, ...] | None]:
    """`open_rows`, for a table that can be fitted."""
    rows, names = open_rows(x, columns, person=person)
    if rows.by_person:
        check_somebody(rows.n)
    if rows.n == 0 or not 0 < rows.d <= MAX_COLUMNS:
        raise ValueError(
            f"x must have at least one row and 1 to {MAX_COLUMNS:,} columns, got shape "
            f"({rows.n}, {rows.d}): each row is one person's record"
        )
    if names is not None and not len(set(names)) == len(names) == rows.d:
        raise ValueError(f"columns must be {rows.d} distinct names, got {list(names)}")
    return rows, names


def check_somebody(people: int) -> None:
    if not people:
        raise ValueError("person labels no row, so there is nobody to fit")


def is_pairwise(missing: Any, method: str) -> bool:
    """Whether `missing` asks for the cells of incomplete rows."""
    if not isinstance(missing, str) or missing not in ("drop", "pairwise"):
        raise ValueError(f"missing must be 'drop' or 'pairwise', got {missing!r}")
    if missing == "pairwise" and method != "adaptive":
        raise ValueError(
            f"method={method!r} needs complete rows: use 'adaptive', or missing='drop'"
        )
    return missing == "pairwise"


def check_people(method: str, inputs: Any) -> None:
    """Refuse what cannot protect all the rows of a person."""
    if method != "adaptive":
        raise ValueError(f"method={method!r} protects single rows: person= needs 'adaptive'")
    if any_tracer(*inputs) or is_staging():
        raise TypeError(
            "person= cannot be used under jit or vmap, where the number of rows, which it keeps "
            "private, would shape the program: call fit outside them"
        )
    if any(map(shards.spans_processes, inputs)):
        raise ValueError("person= needs all the rows in one process: gather them first")


def _known(name: str, value: Any, shape: tuple[int, ...], names: Sequence[str] | None) -> Any:
    labelled = hasattr(value, "items") or hasattr(type(value), "columns")
    array = as_rows(value, shape[-1], names, name) if labelled else real_array(name, value)
    if labelled and len(shape) == 1 and array.shape == (1, *shape):
        array = array[0]  # Polars gives means as a table of one row.
    elif labelled and len(shape) == 2:
        # A matrix's rows follow its columns, unless they have labels of their own.
        down = getattr(value, "index", None)  # pandas counts unlabelled rows with a RangeIndex
        down = labels_of(value) if down is None or hasattr(down, "step") else down
        if len(down) == len(array):
            array = array[np.array(positions(name, down, names))]
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match x, got {array.shape}")
    if is_traced(array):
        return array
    array = np.asarray(array, np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def checked_mean(value: Any, d: int, names: Sequence[str] | None = None) -> Any:
    """`known_mean` as an array, if given."""
    return None if value is None else _known("known_mean", value, (d,), names)


def checked_covariance(value: Any, d: int, names: Sequence[str] | None = None) -> Any:
    """`known_covariance` as an array, if given. A traced one that is not valid gives a decline."""
    if value is None:
        return None
    array = _known("known_covariance", value, (d, d), names)
    if is_traced(array):
        return array
    if (np.diag(array) > 0).all():
        scales = np.sqrt(np.diag(array))
        correlation = array / scales / scales[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-5:
            raise ValueError("known_covariance must be symmetric")
        if np.linalg.eigvalsh(correlation)[0] > 2.0**-50:
            return (array + array.T) / 2
    raise ValueError(
        "known_covariance must be positive definite: drop constant or collinear columns"
    )


def checked_rate(value: Any) -> float:
    """`outlier_rate` as a float."""
    rate = public_number("outlier_rate", value)
    if not 0 <= rate <= MAX_OUTLIER_RATE:
        raise ValueError(
            f"outlier_rate must be a fraction from 0 to {MAX_OUTLIER_RATE}, short of the breakdown "
            f"point, got {rate}: for 5% write 0.05"
        )
    return rate


def checked_hints(radius: Any, kappa: Any) -> tuple[float | None, float | None]:
    """`radius` and `kappa` as floats, if given."""
    if radius is not None:
        radius = public_number("radius", radius)
        if not 0 <= radius < 1e150:
            raise ValueError(
                f"radius bounds the mean's norm: it must be finite and not negative, got {radius}"
            )
        radius = max(radius, 1e-150)
    if kappa is not None:
        kappa = positive_number("kappa", kappa)
        if kappa < 1:
            raise ValueError(
                f"kappa promises I <= covariance <= kappa I, so it must be at least 1, got {kappa}"
            )
    return radius, kappa
