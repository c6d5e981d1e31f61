"""Formats that carry their own types: .npy, Parquet and Arrow."""

import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dpgauss_jax.data.frames import Column, frame_columns, stack
from dpgauss_jax.data.labels import listed, positions
from dpgauss_jax.data.parquet import Part, cells_of
from dpgauss_jax.data.tables.columns import (
    check_used,
    check_width,
    find_columns,
    find_label,
    name_columns,
)
from dpgauss_jax.data.tables.people import People, without
from dpgauss_jax.data.tables.source import CHUNK_BYTES, reading
from dpgauss_jax.data.tables.table import ReadOptions, Remarks, Scan, TableError

# By NumPy's names for them, in either byte order, and Arrow's.
_NARROW_FLOATS: dict[str, type] = {
    **dict.fromkeys(("float32", ">f4", "float"), np.float32),
    **dict.fromkeys(("float16", ">f2", "halffloat"), np.float16),
}


def scan_npy(source: Path | bytes, options: ReadOptions) -> Scan:
    def load() -> np.ndarray:
        with reading("This looks like a .npy file, but cannot be read as one"):
            held = isinstance(source, bytes)
            array = np.load(io.BytesIO(source) if held else source, None if held else "r")  # type: ignore[arg-type]
        return array[:, None] if array.ndim == 1 and not array.dtype.names else array

    whole = load()
    if (found := frame_columns(whole)) is None:
        if whole.ndim != 2 or whole.dtype.kind not in "biuf":
            raise TableError(
                "Expected real numbers of shape (rows, columns), "
                f"got {whole.dtype} with {whole.ndim} axes."
            )
        check_width(whole.shape[1])
        found = [Column("", str(c.dtype), "numbers", partial(np.asarray, c)) for c in whole.T]
    used, label, names, notes = _choose(found, options)
    people = People(options.person or "", options.missing)

    def blocks(remarks: Remarks) -> Iterator[np.ndarray]:
        size = max(1, CHUNK_BYTES // max(whole[:1].nbytes, 1))
        for start in range(0, len(whole), size):
            # A new map for each block gives back the pages that were read.
            rows = (whole if isinstance(source, bytes) else load())[start : start + size]
            fields = frame_columns(rows)
            with np.errstate(all="ignore"):
                block = stack([fields[i] for i in used]) if fields else rows[:, used].astype(float)
            if label is not None:
                labels = rows[found[label].name] if fields else rows[:, label]
                block = np.column_stack([block, people.of_numpy(labels)])
            yield np.asarray(block)

    return Scan(names, blocks, len(whole), notes, floats=_floats(found, used))


def scan_arrow(sources: Sequence[Path | bytes], kind: str, options: ReadOptions) -> Scan:
    """Parquet, or Arrow's own file format (Feather). The first file gives the columns."""

    def name_of(source: Path | bytes) -> str:
        return "The file" if isinstance(source, bytes) else str(source)

    def guard(source: Path | bytes) -> AbstractContextManager[None]:
        return reading(f"{name_of(source)} cannot be read as {kind}")

    with guard(sources[0]):
        found = frame_columns(Part(sources[0], kind).empty) or []
    used, label, names, notes = _choose(found, options)
    fields, n = [found[index].name for index in used], 0
    labels = [] if label is None else [found[label].name]
    people = People(options.person or "", options.missing)

    def convert(batch: Any) -> np.ndarray:
        cells = cells_of(batch, fields)[0]
        codes = [people.of_arrow(batch.column(name)) for name in labels]
        return np.column_stack([cells, *codes]) if codes else cells

    for source in sources:
        with guard(source):
            part = Part(source, kind)
        try:
            positions("it", part.empty.column_names, [*fields, *labels])
            convert(part.empty)
        except ValueError as error:
            raise TableError(f"{name_of(source)}: {error}") from None
        n += part.n

    def blocks(remarks: Remarks) -> Iterator[np.ndarray]:
        for source in sources:
            with guard(source):
                yield from map(convert, Part(source, kind).batches([*fields, *labels]))

    return Scan(names, blocks, n, notes, floats=_floats(found, used))


def _floats(found: list[Column], used: list[int]) -> list[type]:
    return [_NARROW_FLOATS.get(found[index].type, float) for index in used]


def _choose(
    found: list[Column], options: ReadOptions
) -> tuple[list[int], int | None, tuple[str, ...], tuple[str, ...]]:
    """Where the columns to use and any labels are, the former's names, and notes on the others."""
    names = name_columns([column.name for column in found], len(found))
    label = find_label(names, options.person)
    left_out: dict[str, list[str]] = {}
    if options.columns is None:
        used = without([index for index, column in enumerate(found) if column.numeric], label)
        for index, (name, column) in enumerate(zip(names, found, strict=True)):
            if not column.numeric and index != label:
                why = "row labels" if column.is_index else "text or dates"
                left_out.setdefault(why, []).append(name)
    else:
        used = without(find_columns(names, options.columns), label)
        for index in used:
            if found[index].kind == "other":
                raise TableError(f"Column {names[index]!r} holds {found[index].type}, not numbers.")
    if not used:
        raise TableError(f"No column has a numeric type. The file has {listed(names) or 'none'}.")
    check_used(names, used)
    notes = tuple(f"Left out as {why}: {listed(others)}." for why, others in left_out.items())
    return used, label, tuple(names[index] for index in used), notes
