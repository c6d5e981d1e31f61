"""From bytes to lines of text. Each is decoded alone, so no byte changes how another reads."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dpgauss_jax.data.tables.people import KEEP_BYTES
from dpgauss_jax.data.tables.source import File
from dpgauss_jax.data.tables.table import ReadOptions, TableError, starts_with_row

# Replaces a line end of the kind that the file does not use. It is white space, but unlike a space
# it does not join `1` and `234` into a number.
STRAY_BREAK = "\f"
# This many lines vote on whether a file is text, each on this many bytes.
VOTING_LINES, VOTING_BYTES = 200, 4_096
# Text has next to no control bytes, and random bytes have 8%.
MAX_CONTROL_SHARE = 0.02

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_FIRST_END_IS_RETURN = re.compile(rb"[^\r\n]*\r+[^\r\n]")


class Lines(Sequence[str]):
    """A block of UTF-8 lines. Each ends in a line feed, and holds no other line end."""

    def __init__(self, data: bytes) -> None:
        self.data, self._offsets = data, np.empty(0, np.int64)

    @property
    def offsets(self) -> np.ndarray:
        """Where each line starts, and the last ends. Found by the thread that first needs them."""
        if not len(self._offsets):
            ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))
            self._offsets = np.concatenate([[0], ends + 1])
        return self._offsets

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Lines":
        return cls("\n".join([*lines, ""]).encode(errors="replace"))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: Any) -> Any:
        offsets = self.offsets
        return self.data[offsets.item(index) : offsets.item(index + 1) - 1].decode()


class Decoder:
    """Settles a file's encoding and line end, and then reads its lines as often as asked."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        self._file, head = file, file.head()
        self._errors = "replace" if options.person is None else KEEP_BYTES
        self._encoding, self._wide = _encodings(head, options.encoding)
        if self._wide:
            head = head.decode(self._wide, "replace").encode(errors="replace")
        if not options.encoding and _most_lines(head, _is_binary):
            raise TableError(
                "The file is not text, Parquet, Arrow, .npy or .xlsx. "
                "If it is text, pass --encoding."
            )
        has_feed = b"\n" in head or any(b"\n" in chunk for chunk in self._chunks())
        self._end = _line_end(head, options) if has_feed else b"\r"
        self.guessed_code_page = False

    def blocks(self) -> Iterator[Lines]:
        pending: list[Any] = []
        for chunk in self._chunks():
            if cut := chunk.rfind(self._end) + 1:
                yield self._decoded(b"".join([*pending, memoryview(chunk)[:cut]]))
                pending = []
            pending.append(chunk[cut:])
        if last := b"".join(pending):
            yield self._decoded(last + self._end)

    def _chunks(self) -> Iterator[bytes]:
        chunks = self._file.chunks()
        if not self._wide:
            return chunks
        texts = codecs.iterdecode(chunks, self._wide, self._errors)
        return (text.encode(errors="replace") for text in texts)

    def _decoded(self, data: bytes) -> Lines:
        if self._encoding in (None, "utf-8") and self._end == b"\n":
            data = data.replace(b"\r\n", b"\n") if b"\r" in data else data
            if _is_clean(data):
                return Lines(data)
        return Lines.of(map(self._line, data.split(self._end)[:-1]))

    def _line(self, raw: bytes) -> str:
        try:
            line = raw.decode(self._encoding, self._errors) if self._encoding else raw.decode()
        except (UnicodeError, RuntimeError):  # Some ISO-2022 escapes raise even under "replace".
            line, self.guessed_code_page = raw.decode("cp1252", self._errors), not self._encoding
        # DOS programs end a file with Ctrl-Z, and appending to one can repeat its byte-order mark.
        line = line.rstrip("\r\n\x1a\x00").lstrip("\r\n").replace("\ufeff", "")
        return line.replace("\r", STRAY_BREAK).replace("\n", STRAY_BREAK)


def _is_clean(data: bytes) -> bool:
    """Whether `Decoder._line` would leave every line as it is."""
    if any(byte in data for byte in b"\r\x1a\x00"):
        return False
    try:
        return data.isascii() or "\ufeff" not in data.decode()
    except UnicodeError:
        return False


def marked_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def _encodings(head: bytes, given: str | None) -> tuple[str | None, str | None]:
    """The encoding of each line, and any from which the whole file must first become UTF-8."""
    marked = [encoding for mark, encoding in _MARKS.items() if head.startswith(mark)]
    encoding = given or marked_encoding(head) or _unmarked(head)
    if encoding is None:
        return None, None
    try:
        name = codecs.lookup(encoding).name.removesuffix("-sig")
        if b"\n".decode(name, "replace") == "\n":
            return name, None
    except (LookupError, UnicodeError):
        raise TableError(f"--encoding {encoding!r} is not a known text encoding.") from None
    if name in ("utf-16", "utf-32"):
        name = next((found for found in marked if found.startswith(name)), f"{name}-le")
    return "utf-8", name


def _line_end(head: bytes, options: ReadOptions) -> bytes:
    """A line feed, but for the carriage returns of old Macs. No row may choose between them."""
    if starts_with_row(options) or not _FIRST_END_IS_RETURN.match(head):
        return b"\n"
    is_row = not options.header and not options.skip_rows
    bare = head.count(b"\r") - head.count(b"\r\n")
    return b"\n" if is_row and bare <= head.count(b"\n") else b"\r"


def _most_lines(head: bytes, holds: Callable[[bytes], bool]) -> bool:
    lines = head.split(b"\n", VOTING_LINES)[:VOTING_LINES]
    votes = [holds(line[:VOTING_BYTES]) for line in lines if line]
    return 2 * sum(votes) > len(votes)


def _is_binary(line: bytes) -> bool:
    return len(_CONTROL.findall(line)) > max(1, MAX_CONTROL_SHARE * len(line))


def _unmarked(head: bytes) -> str | None:
    """With no mark, UTF-16 shows in the zero byte beside every digit."""
    if not _most_lines(head, lambda line: 3 * line.count(0) > len(line)):
        return None
    even, odd = head[0:VOTING_BYTES:2].count(0), head[1:VOTING_BYTES:2].count(0)
    return "utf-16-le" if odd > even else "utf-16-be"
