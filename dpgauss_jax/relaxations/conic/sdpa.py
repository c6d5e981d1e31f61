"""Read the SDPA sparse format (.dat-s)."""

import gzip
import math
import os
import re
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.memory import Size
from dpgauss_jax.relaxations.conic.problem import Problem

_PUNCTUATION = re.compile(r"[,;{}()\[\]]")
_REMARK = re.compile(r'["*=#%].*')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")

_Line = tuple[int, list[float]]


def _numeric_lines(text: str) -> list[_Line]:
    """Each line's leading numbers. What follows them is a label, as in `3 = mDIM`."""
    lines: list[_Line] = []
    for number, line in enumerate(text.splitlines(), start=1):
        values = []
        words = _PUNCTUATION.sub(" ", _REMARK.sub("", line)).split()
        for word in words:
            if not _NUMBER.fullmatch(word):
                break
            values.append(float(word.lower().replace("d", "e")))  # Fortran writes 1.0D+00
        # Free text may open the file, but later it would mean that an entry is being skipped.
        if words and not values and lines:
            raise ValueError(f"line {number}: expected a number, found {words[0]!r}.")
        if not all(map(math.isfinite, values)):
            raise ValueError(f"line {number}: a number is too large for float64.")
        if values:
            lines.append((number, values))
    return lines


def _integers(values: list[float], where: str) -> list[int]:
    if any(value != int(value) for value in values):
        raise ValueError(f"{where}: expected integers, found {values}.")
    return [int(value) for value in values]


def _header(lines: list[_Line]) -> tuple[list[int], list[float], list[_Line]]:
    """The block sizes and the costs, however they are broken into lines, and the other lines."""
    values: list[float] = []
    for used, (number, more) in enumerate(lines, start=1):
        values += more
        if len(values) < 2:
            continue
        variables, blocks = _integers(values[:2], "header")
        if variables < 1 or blocks < 1:
            raise ValueError("header: the numbers of variables and of blocks must be positive.")
        if len(values) > 2 + blocks + variables:
            raise ValueError(
                f"line {number}: the header should end after {blocks} block sizes and "
                f"{variables} costs, but the line goes on."
            )
        if len(values) == 2 + blocks + variables:
            sizes = _integers(values[2 : 2 + blocks], "block sizes")
            if 0 in sizes:
                raise ValueError("block sizes: a block has size 0.")
            return sizes, values[2 + blocks :], lines[used:]
    raise ValueError("the file ends inside its header.")


def _parse(text: str) -> Problem:
    sizes, costs, lines = _header(_numeric_lines(text))
    # A negative size is a diagonal block, and a block of side 1 is no different.
    cones = Cones(
        nonnegative=sum(abs(size) for size in sizes if size <= 1),
        psd=tuple(size for size in sizes if size > 1),
    )
    side = max(cones.psd, default=0)
    Size(side, len(costs), cones.size, len(lines), 0).require_fit(None, "Check its block sizes.")
    starts, linear, matrix_rows = [], 0, iter(cones.psd_rows)
    for size in sizes:
        starts.append(next(matrix_rows).start if size > 1 else linear)
        linear += abs(size) if size <= 1 else 0

    entries: dict[tuple[int, int], float] = {}
    for number, values in lines:
        if len(values) % 5:
            raise ValueError(f"line {number}: expected matrix, block, row, column and value.")
        for at in range(0, len(values), 5):
            matrix, block, *position = _integers(values[at : at + 4], f"line {number}")
            if not (0 <= matrix <= len(costs) and 1 <= block <= len(sizes)):
                raise ValueError(f"line {number}: there is no block {block} of matrix {matrix}.")
            size, (i, j) = sizes[block - 1], sorted(index - 1 for index in position)
            if i < 0 or j >= abs(size) or (size < 0 and i != j):
                raise ValueError(f"line {number}: a block of size {size} has no entry {position}.")
            row = starts[block - 1] + (i * (2 * size - i - 1) // 2 + j if size > 1 else i)
            value = -values[at + 4] * (1.0 if i == j else math.sqrt(2))
            # Some writers list both triangles. Readers disagree on what other repeats mean.
            if entries.setdefault((row, matrix), value) != value:
                raise ValueError(f"line {number}: this entry was given before with another value.")

    rows, columns = np.array(list(entries), np.int64).reshape(-1, 2).T
    table = scipy.sparse.csc_array(
        (np.array(list(entries.values())), (rows, columns)), shape=(cones.size, len(costs) + 1)
    )
    return Problem(costs, table[:, 1:], table[:, :1].toarray().ravel(), cones)


def read_sdpa(path: str | os.PathLike[str]) -> Problem:
    """SDPA's primal: minimise `c @ x` subject to `sum_i x_i F_i - F_0` being semidefinite.

    Reads comments, labels, braces, commas, diagonal blocks and gzip. In the result, diagonal
    blocks and blocks of side 1 come first, as non-negative rows.
    """
    data = Path(path).read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        return _parse(data.decode("utf-8-sig", errors="replace"))
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is not an SDPA sparse file: {error}") from None
