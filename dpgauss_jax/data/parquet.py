"""Parquet and Arrow files, and folders of them, through `pyarrow.dataset`."""

import errno
import importlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from dpgauss_jax.data.frames import from_frame

PathLike = str | os.PathLike[str]

# Each column is read through a buffer, or a whole row group would be loaded at once.
_COLUMN_BUFFER_BYTES = 2**18
# A batch of 8 MB, but of enough rows that the cost of each column's calls is small.
_BATCH_CELLS, _MIN_BATCH_ROWS = 2**20, 2**11
# These keep old versions of their rows in the folder, and a log that says which are current.
_VERSIONED = {"Delta Lake": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def load_arrow() -> Any:
    """`pyarrow` and `pyarrow.dataset`."""
    try:
        return importlib.import_module("pyarrow"), importlib.import_module("pyarrow.dataset")
    except ImportError:
        raise ImportError(
            "Reading Parquet or Arrow needs pyarrow: pip install 'dpgauss-jax[files]'."
        ) from None


def find_parts(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files named, and the Parquet files in the folders named, each of them once."""
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        files += _in_folder(path) if path.is_dir() else [path]
    if not files:
        raise ValueError("paths names no file")
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError("A file is named or linked twice, which would weaken its rows' privacy.")
    return files


def _in_folder(folder: Path) -> list[Path]:
    for kind, log in _VERSIONED.items():
        if any(folder.glob(f"**/{log}")):
            raise ValueError(
                f"{folder} holds a {kind} table, whose files may have several versions of a row. "
                "Export its current version to plain Parquet."
            )
    arrow, dataset = load_arrow()
    # This passes over what begins with _ or a dot, as the unfinished parts in _temporary/ do.
    found = dataset.dataset(folder, schema=arrow.schema([]), format="parquet").files
    if parts := sorted(filter(_is_parquet, map(Path, found))):
        return parts
    raise ValueError(f"{folder} holds no Parquet file. For another format, name one file.")


def _is_parquet(path: Path) -> bool:
    """Hive's parts have no ending, and a part that is damaged must not be passed over."""
    if path.suffix.lower() in (".parquet", ".pq"):
        return True
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


class Part:
    """One file, from its path or its bytes. Pages are checked against any checksums."""

    def __init__(self, source: Path | bytes, kind: str = "Parquet") -> None:
        arrow, dataset = load_arrow()
        options = dataset.ParquetFragmentScanOptions(
            use_buffered_stream=True,
            buffer_size=_COLUMN_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        parquet = dataset.ParquetFileFormat(default_fragment_scan_options=options)
        reader = parquet if kind == "Parquet" else dataset.IpcFileFormat()
        if isinstance(source, bytes):
            # Arrow's threads would abort the process if they let go of Python's bytes as it ends.
            copy = arrow.BufferOutputStream()
            copy.write(source)
            self._fragment = reader.make_fragment(copy.getvalue())
        else:
            local = importlib.import_module("pyarrow.fs").LocalFileSystem()
            self._fragment = reader.make_fragment(str(source.absolute()), local)
        self.empty = self._fragment.physical_schema.empty_table()
        self.n: int = self._fragment.count_rows()

    def blocks(self, names: Sequence[str]) -> Iterator[Float[np.ndarray, "rows d"]]:
        return (cells_of(batch, names)[0] for batch in self.batches(names))

    def batches(self, names: Sequence[str]) -> Iterator[Any]:
        size = max(_BATCH_CELLS // len(names), _MIN_BATCH_ROWS)
        # A scan reads ahead with no limit, so each is given one row group.
        for group in getattr(self._fragment, "split_by_row_group", lambda: [self._fragment])():
            yield from group.to_batches(
                columns=list(names), batch_size=size, batch_readahead=0, use_threads=False
            )


def cells_of(table: Any, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    found = from_frame(table, names)
    assert found is not None
    return found
