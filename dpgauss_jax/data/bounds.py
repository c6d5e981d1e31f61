"""Public ranges for columns: checking what the caller wrote, and clamping cells to them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.data.labels import in_order, listed, numbered
from dpgauss_jax.precision import is_traced

Range = tuple[ArrayLike, ArrayLike]
BoundsLike = Mapping[str, Range] | Mapping[int, Range] | Range

_FORMS = "{name: (low, high)}, (lows, highs) or one (low, high)"


class Bounds(NamedTuple):
    """The least and greatest value of each column. Both are infinite for a column with no range."""

    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]

    @classmethod
    def none(cls, d: int) -> "Bounds":
        """No range for any column."""
        return cls(np.full(d, -np.inf), np.full(d, np.inf))

    def frozen(self) -> tuple[tuple[float, ...], ...]:
        """The lows and the highs as tuples, which can be hashed."""
        return tuple(tuple(end.tolist()) for end in self)

    def clamp(self, x: Shaped[Array, "rows d"]) -> Float[Array, "rows d"]:
        """The cells moved into their ranges. One that is not finite stays unusable."""
        x = x.astype(np.float64)
        return xp.where(xp.isfinite(x), xp.clip(x, self.low, self.high), x)


def checked_bounds(bounds: BoundsLike, d: int, names: Sequence[str] | None = None) -> Bounds:
    """`fit`'s argument for a table with these columns, or an error that says what is wrong."""
    labels = list(names or numbered(d))
    if not isinstance(bounds, Mapping):
        return _checked_range(bounds, labels)
    found = Bounds.none(d)
    for name, pair in bounds.items():
        index = _position(name, labels, named=names is not None)
        if np.isfinite(found.low[index]):
            raise ValueError(f"bounds gives {labels[index]!r} twice: keep one range")
        (found.low[index],), (found.high[index],) = _checked_range(pair, [labels[index]])
    return found


def _position(name: Any, labels: list[str], named: bool) -> int:
    if str(name) in labels:
        return labels.index(str(name))
    whole = isinstance(name, int | np.integer) and not isinstance(name, bool)
    if not named and whole and 0 <= name < len(labels):
        return int(name)
    others = "" if named else ", or a position from 0"
    known = listed(labels)
    raise ValueError(f"bounds names {name!r}, which is not a column: use one of {known}{others}")


def _checked_range(pair: Any, labels: list[str]) -> Bounds:
    if is_traced(pair):
        raise TypeError("bounds must be plain numbers, not traced values: close over them")
    # Iterating over a data frame or a mapping gives its labels, and over a set no fixed order.
    ordered = hasattr(pair, "__getitem__") and not isinstance(pair, str | bytes | Mapping)
    if not ordered or hasattr(pair, "columns") or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
        raise ValueError(f"bounds must be {_FORMS}, got {pair!r}")
    low, high = (_ends(end, labels) for end in pair)
    for label, least, most in zip(labels, low, high, strict=True):
        if not np.isfinite([least, most]).all():
            raise ValueError(
                f"the bounds of {label!r} must be finite, got ({least}, {most}): a loose range "
                "costs little, and {name: (low, high)} can leave a column out"
            )
        if least > most:
            raise ValueError(f"the bounds of {label!r} are reversed: write ({most}, {least})")
    return Bounds(low, high)


def _ends(end: Any, labels: list[str]) -> Float[np.ndarray, " d"]:
    end = in_order("bounds", end, labels)
    if isinstance(end, str | bytes):
        raise TypeError(f"bounds must be numbers, got the text {end!r}")
    # In a list, None becomes NaN and an integer too large for 64 bits a float.
    values = np.asarray(real_array("bounds", [end]), np.float64)[0]
    if values.shape not in ((), (len(labels),)):
        raise ValueError(
            f"bounds must be {_FORMS}, for {len(labels)} columns: got ends of shape {values.shape}"
        )
    return np.broadcast_to(values, len(labels)).copy()
