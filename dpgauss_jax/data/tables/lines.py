"""From bytes to lines of text. Each is decoded alone, so no byte changes how another reads."""

import codecs
import re
from collections.abc import Callable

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
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_FIRST_END_IS_RETURN = re.compile(rb"[^\r\n]*\r+[^\r\n]")


def decode_lines(data: bytes, options: ReadOptions) -> tuple[list[str], bool]:
    """The lines of a text file, and whether any was taken for Windows-1252."""
    encoding = options.encoding or _wide_encoding(data)
    try:
        if encoding and b"\n".decode(encoding, "replace") != "\n":
            data, encoding = data.decode(encoding, "replace").encode(errors="replace"), "utf-8"
    except (LookupError, UnicodeError):
        raise TableError(f"--encoding {encoding!r} is not a known text encoding.") from None
    if not options.encoding and _most_lines(data, _is_binary):
        raise TableError(
            "The file is not text, Parquet, Arrow, .npy or .xlsx. If it is text, pass --encoding."
        )
    encoded = data.split(_line_end(data, options))
    if not encoded[-1]:
        encoded.pop()
    lines, guessed = [], False
    for raw in encoded:
        try:
            line = raw.decode(encoding or "utf-8", "replace" if encoding else "strict")
        except (UnicodeError, RuntimeError):  # Some ISO-2022 escapes raise even under "replace".
            line, guessed = raw.decode("cp1252", "replace"), not encoding
        # DOS programs end a file with Ctrl-Z, and appending to one can repeat its byte-order mark.
        line = line.rstrip("\r\n\x1a\x00").lstrip("\r\n").replace("\ufeff", "")
        lines.append(line.replace("\r", STRAY_BREAK).replace("\n", STRAY_BREAK))
    return lines, guessed


def _line_end(data: bytes, options: ReadOptions) -> bytes:
    """A line feed, but for the carriage returns of old Macs. No row may choose between them."""
    if b"\n" not in data:
        return b"\r"
    if starts_with_row(options) or not _FIRST_END_IS_RETURN.match(data):
        return b"\n"
    is_row = not options.header and not options.skip_rows
    bare = data.count(b"\r") - data.count(b"\r\n")
    return b"\n" if is_row and bare <= data.count(b"\n") else b"\r"


def _most_lines(data: bytes, holds: Callable[[bytes], bool]) -> bool:
    lines = data.split(b"\n", VOTING_LINES)[:VOTING_LINES]
    votes = [holds(line[:VOTING_BYTES]) for line in lines if line]
    return 2 * sum(votes) > len(votes)


def _is_binary(line: bytes) -> bool:
    return len(_CONTROL.findall(line)) > max(1, MAX_CONTROL_SHARE * len(line))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside every digit.
    if not _most_lines(data, lambda line: 3 * line.count(0) > len(line)):
        return None
    even, odd = data[0:VOTING_BYTES:2].count(0), data[1:VOTING_BYTES:2].count(0)
    return "utf-16-le" if odd > even else "utf-16-be"
