"""Read one cell. Given the decimal mark, its value never depends on any other cell."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

MISSING = {
    *("", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "...", "\\n"),
    *("na", "n/a", "n.a.", "n.a", "n/d", "nd", "n.d.", "nan", "<na>", "null", "(null)", "none"),
    *("nil", "missing", "unknown", "(blank)"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
}

_WORDS = {"true": 1.0, "false": 0.0}
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict.fromkeys("\u200b\u200e\u200f\u2060", "")
)
_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY)"


def _grammar(mark: str, groupers: str) -> re.Pattern[str]:
    # Thousands in threes, or in the Indian way: twos and then a last three.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<grouper>[{groupers}])(?:\d{{3}}(?P=grouper))*\d{{3}}"
        r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    )
    return re.compile(
        rf"(?P<before>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inside>[-+]?)"
        rf"(?P<whole>{grouped}|\d*)(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?"
        rf"(?P<after>-?) ?(?:(?P<percent>%)|{_CURRENCY})?"
    )


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}
# A longer cell is text; the cap keeps the patterns above quick on any input.
MAX_NUMBER_LENGTH = 400


class Typed(str):
    """A number that a spreadsheet stored as a number, so that no decimal mark applies to it."""


def read_cell(cell: str, mark: str) -> float | None:
    """The number in a cell, NaN if it spells a missing value, or None if it is text."""
    if isinstance(cell, Typed):
        return float(cell)
    if _is_plain(cell, mark):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    text = text.strip()
    if text.casefold() in MISSING:
        return math.nan
    if len(text) > MAX_NUMBER_LENGTH:
        return None
    if text.casefold() in _WORDS:
        return _WORDS[text.casefold()]
    # Spreadsheets keep a number as text with ="12" or '12.
    return _read_formatted(text.removeprefix("=").strip("\"'"), mark)


def _is_plain(text: str, mark: str) -> bool:
    """Whether Python's `float` would agree with the convention; it takes 2024_01 for a number."""
    return "_" not in text and ("," if mark == "." else ".") not in text


def _read_formatted(text: str, mark: str) -> float | None:
    bracketed = text.startswith("(") and text.endswith(")")
    match = _GRAMMARS[mark].fullmatch(text[1:-1].strip() if bracketed else text)
    if not match or not (match["whole"] or match["fraction"]):
        return None
    signs = "-" * bracketed + match["before"] + match["inside"] + match["after"]
    if len(signs) > 1 or mark in match["whole"]:
        return None
    whole = "".join(filter(str.isdecimal, match["whole"]))
    # Moving the point in the text rounds once, where dividing by 100 would round twice.
    exponent = int((match["exponent"] or "e0")[1:]) - 2 * bool(match["percent"])
    return float(f"{signs}{whole or 0}.{match['fraction'] or 0}e{exponent}")


# Detection asks about the first rows' cells again for each delimiter and each question.
@functools.lru_cache(2**12, typed=True)
def read_either(cell: str) -> float | None:
    """Like `read_cell`, under whichever decimal mark makes sense of the cell."""
    value = read_cell(cell, ".")
    return read_cell(cell, ",") if value is None else value


def is_number(cell: str) -> bool:
    value = read_either(cell)
    return value is not None and not math.isnan(value)


def is_text(cell: str) -> bool:
    return read_either(cell) is None


def read_column(cells: Sequence[str], mark: str) -> tuple[Float[np.ndarray, " n"], list[str]]:
    """`read_cell` for many cells at once: the values, with NaN for text, and that text."""
    if mark == "." and _is_plain("".join(cells), mark):
        try:
            return np.array([float(cell) if cell else math.nan for cell in cells]), []
        except ValueError:
            pass
    values = [read_cell(cell, mark) for cell in cells]
    text = [cell for cell, value in zip(cells, values, strict=True) if value is None]
    return np.array(values, np.float64), text
