"""From a path or a stream, compressed or not, to bytes that can be read again, and their format."""

import bz2
import dataclasses
import gzip
import importlib
import io
import lzma
import os
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.tables.table import MAX_LINE_BYTES, TableError

TEXT = "text"
# Text is read this many bytes at a time: enough that the cost of each column's calls is small.
CHUNK_BYTES = 2**22
# Short lines have few columns, and smaller chunks of them touch less fresh memory.
_SHORT_LINE_BYTES, _SMALL_CHUNK_BYTES = 2**8, 2**20

# Each format's first bytes, and the endings of its files' names. No pattern reaches past the first
# line of a text file, since the next is a row.
_FORMATS = {
    "gzip": (rb"\x1f\x8b", ".gz .gzip"),
    "bzip2": (rb"BZh[1-9]1AY", ".bz2"),
    "xz": (rb"\xfd7zXZ", ".xz"),
    "Zstandard": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", ".zst .zstd"),
    # PAR1 and ARROW1 could also begin the name of a column.
    "Parquet": (rb"PAR1[^\t\n\r -~]", ".parquet .pq"),
    "Arrow": (rb"ARROW1\x00", ".arrow .feather"),
    "npy": (rb"\x93NUMPY", ".npy"),
    "zip": (rb"PK\x03\x04", ".xlsx .xlsm .zip .npz .ods .xlsb"),
    "xls": (rb"\xd0\xcf\x11\xe0", ".xls .xlsx"),
    "tar": (rb"[^\r\n]{257}ustar[\x00 ]", ".tar"),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00", ".dta"),
    "SPSS": (rb"\$FL[23]@\(#\)", ".sav .zsav"),
    "SPSS portable": (rb"[^\r\n]{40}ASCII SPSS PORT FILE", ".por"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", ".sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", ".xpt"),
    "JSON lines": (rb'(\xef\xbb\xbf)? *\{ *"[^"\r\n]*" *:', ".jsonl .ndjson .json"),
    "JSON": (rb"(\xef\xbb\xbf)? *(\[ *[{\[\r\n]|\{ *[\r\n])", ".json"),
}
_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "Zstandard": lambda raw: optional("pyarrow", "Zstandard").CompressedInputStream(raw, "zstd"),
}
# Parts of a zip archive that make it a workbook, and its format then.
_WORKBOOKS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xls", "META-INF/manifest.xml": "xls"}
# A compressed file in an archive is usual enough; more layers than that may never end.
_MOST_LAYERS = 2


@dataclasses.dataclass(frozen=True)
class File:
    """A file on disk or in memory, and the ways to unpack it, outermost first."""

    stored: Path | bytes
    name: str
    layers: tuple[Callable[[Any], Any], ...] = ()

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The unpacked stream."""
        stored = self.stored
        with ExitStack() as stack:
            raw: Any = io.BytesIO(stored) if isinstance(stored, bytes) else stored.open("rb")
            stream = stack.enter_context(raw)
            if self.layers:
                stack.enter_context(reading("The compressed file is damaged or cut short"))
            for unpack in self.layers:
                stream = stack.enter_context(unpack(stream))
            yield stream

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(MAX_LINE_BYTES + 1)

    def chunks(self) -> Iterator[bytes]:
        with self.open() as stream:
            chunk = stream.read(small := min(_SMALL_CHUNK_BYTES, CHUNK_BYTES))
            size = small if chunk.count(b"\n") * _SHORT_LINE_BYTES > small else CHUNK_BYTES
            while chunk:
                yield chunk
                chunk = stream.read(size)

    def whole(self) -> Path | bytes:
        """For readers that jump about in a file."""
        return b"".join(self.chunks()) if self.layers else self.stored


def open_file(file: Any, by_name: bool) -> tuple[File, str]:
    """The innermost file and its format. With `by_name`, the ending of its name must agree."""
    if not isinstance(file, str | os.PathLike):
        found = File(_drain(file, by_name), str(getattr(file, "name", "")))
    elif os.path.isfile(file):
        found = File(Path(file), os.fspath(file))
    else:
        with open(file, "rb") as pipe:
            return open_file(pipe, by_name)
    for _ in range(_MOST_LAYERS + 1):
        head = found.head()
        kind = format_of(head, found.name if by_name else None)
        if kind != "zip" and kind not in _DECOMPRESSORS:
            _check_first_line(head, by_name)
            return found, kind
        if kind == "zip":
            found = dataclasses.replace(found, stored=found.whole(), layers=())
            members = _members(found)
            if book := next((_WORKBOOKS[name] for name in members if name in _WORKBOOKS), None):
                return found, book
            name = _only_table(members)
            layer = partial(_open_member, name)
        else:
            name, layer = PurePath(found.name).stem, _DECOMPRESSORS[kind]  # type: ignore[assignment]
        found = dataclasses.replace(found, name=name, layers=(*found.layers, layer))
    raise TableError("The file is compressed many times over: unpack it first.")


def format_of(head: bytes, name: str | None = None) -> str:
    """The format that the first bytes show. The ending of any `name` must agree."""
    for kind, (magic, endings) in _FORMATS.items():
        agrees = name is None or PurePath(name.lower()).suffix in endings.split()
        if agrees and re.match(magic, head):
            return kind
    return TEXT


def _members(file: File) -> list[str]:
    with reading("The zip archive is damaged or cut short"), file.open() as stream:
        return zipfile.ZipFile(stream).namelist()


def _open_member(name: str, stream: BinaryIO) -> Any:
    return zipfile.ZipFile(stream).open(name)


def _only_table(members: list[str]) -> str:
    beside = re.compile(r"(^|/)(\.|__MACOSX/|$|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)
    tables = [name for name in members if not beside.search(name)]
    if len(tables) != 1:
        raise TableError(
            f"A zip archive must hold one table, and this has {listed(tables) or 'none'}. "
            "Unpack it, and name the file or the folder of Parquet parts."
        )
    return tables[0]


def _drain(stream: BinaryIO, starts_with_row: bool) -> bytes:
    data = io.BytesIO()
    data.write(stream.read(MAX_LINE_BYTES + 1))
    _check_first_line(data.getvalue(), starts_with_row)
    shutil.copyfileobj(stream, data)
    return data.getvalue()


def _check_first_line(head: bytes, is_row: bool) -> None:
    """An endless first line is refused before it fills the memory. A row never is."""
    unbroken = len(head) > MAX_LINE_BYTES and b"\n" not in head and b"\r" not in head
    if unbroken and not is_row and format_of(head) == TEXT:
        raise TableError(
            f"The first line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
            "Is this a table, with one record on each line?"
        )


class DamageError(TableError):
    """A library's account of the damage follows `complaint`, and may quote cells or count rows."""

    def __init__(self, complaint: str, cause: object) -> None:
        super().__init__(complaint, str(cause))
        self.complaint = complaint

    def __str__(self) -> str:
        return ": ".join(self.args)


def optional(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise TableError(
            f"Reading {kind} needs {module}: pip install 'dpgauss-jax[files]'."
        ) from None


@contextmanager
def reading(complaint: str) -> Iterator[None]:
    """Any failure as a `TableError`: each library has many ways to fail on damaged bytes."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except ImportError as error:
        raise TableError(str(error)) from None
    except Exception as error:
        raise DamageError(complaint, error) from error
