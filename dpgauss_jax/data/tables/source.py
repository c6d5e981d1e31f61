"""From a file, compressed or not, to its bytes and their format."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import zlib
from collections.abc import Callable, Collection
from pathlib import PurePath
from typing import Any, BinaryIO

from dpgauss_jax.data.tables.table import MAX_LINE_BYTES, TableError

TEXT = "text"
# Each format's first bytes, and the endings of its files' names.
_FORMATS = {
    "gzip": (rb"\x1f\x8b", {".gz", ".gzip"}),
    "bzip2": (rb"BZh[1-9]1AY", {".bz2"}),
    "xz": (rb"\xfd7zXZ", {".xz"}),
    # PAR1 and ARROW1 could also begin the name of a column.
    "Parquet": (rb"PAR1[^\t\n\r -~]", {".parquet", ".pq"}),
    "Arrow": (rb"ARROW1\x00", {".arrow", ".feather"}),
    "npy": (rb"\x93NUMPY", {".npy"}),
    "zip": (rb"PK\x03\x04", {".xlsx", ".xlsm", ".zip"}),
    "xls": (rb"\xd0\xcf\x11\xe0", {".xls", ".xlsx"}),
}
_DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}


def endings_of(name: str) -> list[str]:
    """A name's last suffix, and the one before it if the last only says how it is compressed."""
    suffixes = PurePath(name.lower()).suffixes
    packed = any(_FORMATS[kind][1].intersection(suffixes[-1:]) for kind in _DECOMPRESSORS)
    return suffixes[-2:] if packed else suffixes[-1:]


def format_of(data: bytes, suffixes: Collection[str] | None = None) -> str:
    """The format that the first bytes show. Any `suffixes` of the file's name must agree."""
    for name, (magic, endings) in _FORMATS.items():
        if re.match(magic, data) and (suffixes is None or endings.intersection(suffixes)):
            return name
    return TEXT


def read_bytes(stream: BinaryIO, suffixes: Collection[str] | None) -> bytes:
    """All of a stream, decompressed. `suffixes` are given if the first bytes may be a row's."""
    data = _drain(stream, check=suffixes is None)
    decompressor = _DECOMPRESSORS.get(format_of(data, suffixes))
    if decompressor is None:
        return data
    try:
        return _drain(decompressor(io.BytesIO(data)), check=suffixes is None)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise TableError(f"The compressed file is damaged or cut short: {error}") from None


def _drain(stream: BinaryIO, check: bool) -> bytes:
    """An endless first line is refused before it fills the memory. Later ones are rows."""
    start = stream.read(MAX_LINE_BYTES + 1)
    unbroken = len(start) > MAX_LINE_BYTES and b"\n" not in start and b"\r" not in start
    if check and unbroken and format_of(start) == TEXT:
        raise TableError(
            f"The first line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
            "Is this a table, with one record on each line?"
        )
    data = io.BytesIO()
    data.write(start)
    shutil.copyfileobj(stream, data)
    return data.getvalue()
