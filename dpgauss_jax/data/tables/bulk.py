"""Read the plain lines of a block with Arrow's parser, and say which are left to read one by one.

Arrow is given only lines with no open quote and no line end inside, so none can reach into another.
It splits those as `split_cells` does, and like `read_cell` rounds a number to the nearest float.
So a row has the same values whichever way it is read.
"""

import contextlib
import csv
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.data.tables.cells import read_cell
from dpgauss_jax.data.tables.lines import Lines
from dpgauss_jax.data.tables.records import WHITE_SPACE
from dpgauss_jax.data.tables.table import MAX_LINE_BYTES

# A block with none of these bytes has only plain lines.
_SPECIAL = b'"\f\0'
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


class Bulk:
    """Reads the `used` columns of lines with `width` cells, of which `spare` ones must be empty.

    Each of `coded` is a further column, whose function turns its cells into numbers.
    """

    def __init__(
        self,
        delimiter: str,
        width: int,
        used: Sequence[int],
        marks: Sequence[str],
        spare: range,
        coded: Mapping[int, Callable[[Any], np.ndarray]],
    ) -> None:
        self.delimiter, self.width, self.coded = delimiter, width, coded
        self.used, self.marks, self.spare = used, marks, spare
        # Until a block shows otherwise, Arrow converts as it splits, which saves a quarter.
        self.all_numbers = set(marks) == {"."}
        self.arrow: Any = None
        if delimiter.isascii() and delimiter.encode() not in _SPECIAL:
            with contextlib.suppress(ImportError):
                modules = ("pyarrow", "pyarrow.csv", "pyarrow.compute")
                self.arrow, self.csv, self.compute = map(importlib.import_module, modules)

    def __call__(self, lines: Lines) -> tuple[Float[np.ndarray, "n d"], Bool[np.ndarray, " n"]]:
        """The values, and which lines are odd. Their values are still to be filled in."""
        d = len(self.used) + len(self.coded)
        values, odd = np.empty((len(lines), d)), np.ones(len(lines), bool)
        if self.arrow is None or not (plain := self._plain(lines)).any():
            return values, odd
        data = lines.data
        if not plain.all():
            data = np.frombuffer(data, np.uint8)[np.repeat(plain, np.diff(lines.offsets))].tobytes()
        data = _single_spaced(data) if self.delimiter == WHITE_SPACE else data
        try:
            table, misfits = self._split(data, self.used if self.all_numbers else ())
        except self.arrow.ArrowInvalid:
            self.all_numbers = False
            table, misfits = self._split(data, ())
        rows = np.delete(np.flatnonzero(plain), misfits)
        numbers, text = np.empty((d, len(rows))), np.zeros(len(rows), bool)
        for position, (column, mark) in enumerate(zip(self.used, self.marks, strict=True)):
            numbers[position], has_text = self._numbers(table[str(column)], mark)
            text |= has_text
        for position, (column, code) in enumerate(self.coded.items(), len(self.used)):
            numbers[position] = code(table[str(column)])
        for column in self.spare:
            text |= table[str(column)].is_valid().to_numpy()
        values[rows if len(rows) < len(lines) else ...], odd[rows] = numbers.T, text
        return values, odd

    def _plain(self, lines: Lines) -> Bool[np.ndarray, " n"]:
        lengths = np.diff(lines.offsets)
        if self.delimiter == WHITE_SPACE:
            cell = r'([!$-~][!#-~]*|"[!#-~]*")'
            pattern = rf"^[ \t]*{cell}([ \t]+{cell})*[ \t]*\n$"
        elif any(byte in lines.data for byte in _SPECIAL):
            between = rf"\x{ord(self.delimiter):02x}"
            cell = rf'([^"\f\x00\n{between}]*|"([^"\f\x00\n]|"")*")'
            pattern = rf"^{cell}({between}{cell})*\n$"
        else:
            return (lengths > 1) & (lengths <= MAX_LINE_BYTES)
        buffers = [None, *map(self.arrow.py_buffer, (lines.offsets, lines.data))]
        array = self.arrow.Array.from_buffers(self.arrow.large_binary(), len(lines), buffers)
        matches = self.compute.match_substring_regex(array, pattern).to_numpy(zero_copy_only=False)
        return matches & (lengths > 1) & (lengths <= min(csv.field_size_limit(), MAX_LINE_BYTES))

    def _split(
        self, data: bytes, numeric: Sequence[int]
    ) -> tuple[Any, Int[np.ndarray, " misfits"]]:
        """The cells, as text unless `numeric`, and the lines left out for having another width."""
        names, misfits = [str(column) for column in (*self.used, *self.coded, *self.spare)], []
        reals = dict.fromkeys(map(str, numeric), self.arrow.float64())

        def leave_out(row: Any) -> str:
            misfits.append(row.number - 1)
            return "skip"

        table = self.csv.read_csv(
            self.arrow.BufferReader(data),
            self.csv.ReadOptions(
                column_names=list(map(str, range(self.width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            self.csv.ParseOptions(delimiter=self.delimiter, invalid_row_handler=leave_out),
            self.csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, self.arrow.string()) | reals,
                null_values=[""] if self.spare else ["", "NA"],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        return table, np.array(misfits, int)

    def _numbers(self, cells: Any, mark: str) -> tuple[Float[np.ndarray, " n"], Any]:
        """A column's values, and which of its cells are text."""
        compute, real = self.compute, self.arrow.float64()
        digits = cells = cells.combine_chunks()
        if mark != ".":
            digits = compute.replace_substring(
                compute.replace_substring(cells, ".", "!"), mark, "."
            )
        with contextlib.suppress(self.arrow.ArrowInvalid):
            return digits.cast(real).to_numpy(zero_copy_only=False), False
        digits = compute.ascii_trim(digits, " ")
        plain = compute.match_substring_regex(digits, _PLAIN_NUMBER)
        values = compute.if_else(plain, digits, None).cast(real).to_numpy(False, writable=True)
        # Cells like TRUE or n/a recur, and each spelling is read once.
        others = np.flatnonzero(~plain.fill_null(True).to_numpy(zero_copy_only=False))
        spellings = cells.take(others).dictionary_encode()
        meanings = [read_cell(cell, mark) for cell in spellings.dictionary.to_pylist()]
        which, text = spellings.indices.to_numpy(), np.zeros(len(cells), bool)
        values[others] = np.array(meanings, float)[which]
        text[others] = np.array([meaning is None for meaning in meanings], bool)[which]
        return values, text


def _single_spaced(data: bytes) -> bytes:
    text = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    follows_cell = np.concatenate([[False], text[:-1] > ord(" ")])
    return text[(text != ord(" ")) | follows_cell].tobytes().replace(b" \n", b"\n")
