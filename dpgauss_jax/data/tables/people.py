"""Turn the labels of people into codes. Labels are compared as text, and never leave this file."""

import importlib
import itertools
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float

from dpgauss_jax.data.tables.table import TableError

# What programs write for an empty cell. Fewer than for numbers, since Na and Nil are names.
NO_LABEL = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N")
# Bytes that are not valid text are spelled out, so that two labels never become one.
KEEP_BYTES = "backslashreplace"


class People:
    """Gives equal labels equal codes, and NaN for none. Several threads may use it at once."""

    def __init__(self, name: str, missing: Iterable[str]) -> None:
        self._name, self._next = name, itertools.count()
        self._codes: dict[str | bytes, float] = dict.fromkeys([*NO_LABEL, *missing], math.nan)

    def code(self, label: Any) -> float:
        if label is None or label != label:
            return math.nan
        # A table's parts may hold the same label as 7, 7.0 and "7".
        if isinstance(label, float | Decimal) and math.isfinite(label) and label == int(label):
            label = int(label)
        key = (label or "") if isinstance(label, bytes) else str(label).strip()
        return self._codes.setdefault(key, next(self._next))

    def of_numpy(self, labels: np.ndarray) -> Float[np.ndarray, " n"]:
        if labels.dtype.kind not in "iufUS" or labels.ndim != 1:
            raise self._refusal(labels.dtype)
        distinct, which = np.unique(labels, return_inverse=True)
        found = distinct.tolist()
        return self._codes_of(map(_text, found) if labels.dtype.kind == "S" else found)[which]

    def of_arrow(self, labels: Any) -> Float[np.ndarray, " n"]:
        arrow = importlib.import_module("pyarrow")
        labels = labels.combine_chunks() if isinstance(labels, arrow.ChunkedArray) else labels
        labels = getattr(labels, "storage", labels)
        labels = labels.dictionary_decode() if arrow.types.is_dictionary(labels.type) else labels
        kind = str(labels.type)
        if arrow.types.is_nested(labels.type) or arrow.types.is_temporal(labels.type):
            raise self._refusal(kind)
        if "string" in kind or "binary" in kind:
            labels = labels.cast(arrow.large_binary())
        elif kind in ("null", "halffloat"):
            labels = labels.cast(arrow.float32())
        encoded = labels.dictionary_encode(null_encoding="encode")
        found = encoded.dictionary.to_pylist()
        # Only bytes of a fixed length, such as a UUID's, may begin or end with a blank.
        is_text = "string" in kind or kind in ("binary", "large_binary", "binary_view")
        return self._codes_of(map(_text, found) if is_text else found)[encoded.indices.to_numpy()]

    def _codes_of(self, labels: Iterable[Any]) -> Float[np.ndarray, " n"]:
        return np.fromiter(map(self.code, labels), float)

    def _refusal(self, kind: Any) -> TableError:
        return TableError(f"--person needs text or numbers, but {self._name!r} holds {kind}.")


def _text(label: bytes | None) -> str | None:
    return None if label is None else label.decode(errors=KEEP_BYTES)


def without(used: Sequence[int], label: int | None) -> list[int]:
    """The columns of data: the labels are never one of them."""
    kept = [column for column in used if column != label]
    if used and not kept:
        raise TableError("The --person column is not data, and no other column would be used.")
    return kept


def renumbered(codes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Codes from 0 in order of appearance, whichever thread or parser met a label first."""
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    return np.where(np.isnan(codes), np.nan, np.argsort(np.argsort(first))[which])
