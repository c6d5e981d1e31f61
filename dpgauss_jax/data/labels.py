"""Match columns by name. Everything that takes a labelled table or vector does it here."""

from collections.abc import Iterable, Sequence
from typing import Any

# Enough for a message to be useful, and few enough for it to be read.
MAX_LISTED = 20
MAX_QUOTED_LENGTH = 60


def listed(names: Sequence[str]) -> str:
    """Names or cells for a message: quoted, escaped and not too many."""
    shown = ", ".join(repr(name[:MAX_QUOTED_LENGTH]) for name in names[:MAX_LISTED])
    return shown + (f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else "")


def column_names(columns: Iterable[Any] | None) -> tuple[str, ...] | None:
    """Labels as names. An integer label is a label like any other."""
    if isinstance(columns, str):
        raise TypeError(f"columns must be a list of names, such as [{columns!r}]")
    return None if columns is None else tuple(map(str, columns))


def numbered(d: int) -> tuple[str, ...]:
    """What columns with no names are called."""
    return tuple(f"column_{index + 1}" for index in range(d))


def positions(what: str, labels: Iterable[Any], names: Sequence[str] | None) -> list[int]:
    """Where each of `names` is among the `labels` of `what`.

    Order decides only where one side has no names: `names` is None, or the labels are the 0, 1, 2
    that pandas gives to an array. Such numbers, or `numbered` ones, may come in any order.
    """
    labels = list(map(str, labels))
    counted = [str(index) for index in range(len(labels))]
    if names is None:
        names = next((n for n in (counted, numbered(len(labels))) if set(n) == set(labels)), None)
    if names is None or (
        labels == counted and len(names) == len(labels) and set(names).isdisjoint(labels)
    ):
        return list(range(len(labels)))
    found: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        found.setdefault(label, []).append(index)
    for name in names:
        if name not in found:
            raise ValueError(f"{what} has no column {name!r}: it is labelled {listed(labels)}.")
        if len(found[name]) > 1:
            raise ValueError(f"More than one column is named {name!r}: rename one.")
    return [found[name][0] for name in names]


def in_order(what: str, value: Any, names: Sequence[str] | None) -> Any:
    """The entries of a mapping or a pandas series, in the order of `names`. Others pass through."""
    if not hasattr(value, "items") or hasattr(value, "columns"):
        return value
    items = list(value.items())
    return [items[index][1] for index in positions(what, (label for label, _ in items), names)]
