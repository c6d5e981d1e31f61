"""Formats that carry their own types: .npy, Parquet and Arrow."""

import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np

from dpgauss_jax.data.frames import Column, frame_columns, stack
from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.parquet import Part, cells_of
from dpgauss_jax.data.progress import meter
from dpgauss_jax.data.tables.columns import check_used, check_width, find_columns, name_columns
from dpgauss_jax.data.tables.source import CHUNK_BYTES, QUIET_BYTES, reading
from dpgauss_jax.data.tables.table import ReadOptions, Remarks, Scan, TableError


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
                f"got {whole.dtype} of {whole.shape}."
            )
        check_width(whole.shape[1])
        found = [Column("", "", "numbers", partial(np.asarray, column)) for column in whole.T]
    used, names, notes = _choose(found, options)

    def blocks(remarks: Remarks, step: str) -> Iterator[np.ndarray]:
        size = max(1, CHUNK_BYTES // max(whole[:1].nbytes, 1))
        for start in range(0, len(whole), size):
            # A new map for each block gives back the pages that were read.
            rows = (whole if isinstance(source, bytes) else load())[start : start + size]
            fields = frame_columns(rows)
            with np.errstate(all="ignore"):
                block = stack([fields[i] for i in used]) if fields else rows[:, used].astype(float)
            yield np.asarray(block)

    return Scan(names, blocks, notes)


def scan_arrow(
    sources: Sequence[Path | bytes], kind: str, options: ReadOptions, progress: bool
) -> Scan:
    """Parquet, or Arrow's own file format (Feather). The first file gives the columns."""

    def guard(source: Path | bytes) -> AbstractContextManager[None]:
        name = "The file" if isinstance(source, bytes) else source
        return reading(f"{name} cannot be read as {kind}")

    with guard(sources[0]):
        found = frame_columns(Part(sources[0], kind).empty) or []
    used, names, notes = _choose(found, options)
    fields, n = [found[index].name for index in used], 0
    for source in sources:
        with guard(source):
            part = Part(source, kind)
            cells_of(part.empty, fields)
        n += part.n

    def blocks(remarks: Remarks, step: str) -> Iterator[np.ndarray]:
        large = 8 * n * len(fields) > QUIET_BYTES
        show, done = meter(step, "rows", progress and bool(step) and large), 0
        for source in sources:
            with guard(source):
                for block in Part(source, kind).blocks(fields):
                    show(done := done + len(block), n)
                    yield block

    return Scan(names, blocks, notes)


def _choose(
    found: list[Column], options: ReadOptions
) -> tuple[list[int], tuple[str, ...], tuple[str, ...]]:
    """The positions and names of the columns to use, and notes on the others."""
    names = name_columns([column.name for column in found], len(found))
    left_out: dict[str, list[str]] = {}
    if options.columns is None:
        used = [index for index, column in enumerate(found) if column.numeric]
        for name, column in zip(names, found, strict=True):
            if not column.numeric:
                why = "row labels" if column.is_index else "text or dates"
                left_out.setdefault(why, []).append(name)
    else:
        used = find_columns(names, options.columns)
        for index in used:
            if found[index].kind == "other":
                raise TableError(f"Column {names[index]!r} holds {found[index].type}, not numbers.")
    if not used:
        raise TableError(f"No column has a numeric type. The file has {listed(names) or 'none'}.")
    check_used(names, used)
    notes = tuple(f"Left out as {why}: {listed(others)}." for why, others in left_out.items())
    return used, tuple(names[index] for index in used), notes
