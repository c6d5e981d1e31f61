"""A row reads the same with Arrow's parser or without, and wherever the file is cut into blocks."""

import io
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.tables import ReadOptions, TableError, bulk, grid, read_table, source, text
from dpgauss_jax.data.tables.notes import Review
from dpgauss_jax.data.tables.read import scan_table

NUMBERS = [
    *("1", "-0", "+2", "007", "1.", ".5", "-.5e-3", "1E+2", "1e999", "1e-999", "4.9e-324", "1,5"),
    *("9007199254740993", "0.1000000000000000055511151231257827", "2.2250738585072011e-308"),
    *("1" * 400, "0." + "0" * 900 + "1e901", "1e" + "9" * 30, "1.234", "1,234", "1.234,5"),
]
ODD = [
    *("", " ", " 3", "3 ", "\t3", "NA", "n/a", "nan", "-nan", "nan(1)", "inf", "-Infinity", "+-1"),
    *("++1", "0x10", "1d5", "1e", "e5", ".", "-", "1_0", "1f", "١٢", "1\xa0234", "TRUE", "5%", "x"),
    *('"4"', '" 4"', '"4" ', ' "4"', '""', '"a,b;c d"', '"1  234"', '"a""b"', '"', '"4', '4"'),
    *('"4"5', "#", "# 1", "\0", "1\0", "\f", "1\r2", "\x1a", "\x1c", "\ufeff1", "\udcff", "\\"),
]


def read(data, options):
    table = read_table(io.BytesIO(data), options)
    return table.values.view(np.int64) * ~np.isnan(table.values), np.isnan(table.values)


def without_arrow(monkeypatch):
    monkeypatch.setattr(bulk.Bulk, "_plain", lambda self, lines: np.zeros(len(lines), bool))


def lines(draw, delimiter, count):
    cells = [NUMBERS[:5], NUMBERS, NUMBERS + ODD]
    widths = draw.choices([3, 1, 2, 4], [12, 1, 1, 2], k=count)
    return [delimiter.join(draw.choices(draw.choice(cells), k=width)) for width in widths]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("delimiter", "decimal"), [(",", "."), (";", ","), (" ", "."), ("\t", ".")]
)
def test_declared_rows_read_alike_by_either_parser(monkeypatch, header, delimiter, decimal):
    rows = [delimiter.join("abc")] * header + lines(random.Random(0), delimiter, 1500)
    data = "\n".join([*rows, ""]).encode(errors="surrogateescape")
    options = ReadOptions(("3", "1"), delimiter, decimal, header, encoding="utf-8")
    whole = read(data, options)
    monkeypatch.setattr(source, "CHUNK_BYTES", 1500)
    in_blocks = read(data, options)
    without_arrow(monkeypatch)
    assert_array_equal(whole, read(data, options))
    assert_array_equal(whole, in_blocks)


@pytest.mark.parametrize("decimal", ".,")
def test_a_cell_reads_alike_among_plain_numbers(monkeypatch, decimal):
    """Arrow then converts its whole column at once."""
    cells = [cell for cell in NUMBERS + ODD if cell.isprintable() and not set(cell) & set(';"')]
    data = (";".join(cells) + "\n" + ";".join("1" * len(cells)) + "\n").encode()
    columns = tuple(str(index + 1) for index in range(len(cells)))
    options = ReadOptions(columns, ";", decimal, False, encoding="utf-8")
    quick = read(data, options)
    without_arrow(monkeypatch)
    assert_array_equal(quick, read(data, options))


@pytest.mark.parametrize("spare", [b"", b","])
def test_a_cell_reads_alike_in_a_file_of_plain_numbers(monkeypatch, spare):
    """Arrow then converts it while it splits the lines."""
    cells = [cell.encode(errors="surrogateescape") for cell in NUMBERS + ODD]
    files = [b"a,b\n" + b"%b,2%b\n" % (cell, spare) * 2 for cell in cells]
    options = ReadOptions(("a", "b"), ",", ".", True, encoding="utf-8")
    quick = [read(data, options) for data in files]
    without_arrow(monkeypatch)
    assert_array_equal(quick, [read(data, options) for data in files])


def test_a_file_that_grows_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(text, "_MOST_HELD_BYTES", 0)
    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    scan = scan_table(tmp_path / "t.csv", ReadOptions())
    (tmp_path / "t.csv").write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(TableError, match="grew"):
        Review(scan, ReadOptions()).read()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("size", [7, 64])
def test_detection_does_not_depend_on_the_blocks(monkeypatch, encoding, size):
    rows = "".join(f'"é{i}\r\n,1",{i}.5,{i % 3}\r\n\r\n' for i in range(20))
    data = f"Title\r\n\r\nwho,größe,b\r\n{rows}Total,1,2\r\n".encode(encoding)
    monkeypatch.setattr(source, "CHUNK_BYTES", size)
    table = read_table(io.BytesIO(data))
    assert table.columns == ("größe", "b")
    assert_array_equal(table.values, [*([i + 0.5, i % 3] for i in range(20)), [np.nan] * 2])


@pytest.mark.parametrize(
    "row", ['"a, b",1.5,TRUE\r\n', "é;1,5;NA\n", "  a   1.5  $1\n", "a,1.5,,\n", "a\t 1.5\t-\n"]
)
def test_usual_rows_are_left_to_the_bulk_parser(monkeypatch, row):
    delimiter = next(mark for mark in ";\t, " if mark in row)
    monkeypatch.setattr(grid, "read_column", None)
    data = (delimiter.join("xyz") + "\n" + 9 * row).encode()
    assert read_table(io.BytesIO(data)).values[:, 0].tolist() == [1.5] * 9
