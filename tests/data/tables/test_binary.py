import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.tables import ReadOptions, TableError, read_table

FRAME = pd.DataFrame(
    {"a": [1.234, np.nan, 3.125], "who": list("xyz"), "day": pd.Timestamp(0), "b": [4, 5, 6]},
    index=[7, 3, 5],
)


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return io.BytesIO(stream.getvalue())


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize("write", [FRAME.to_parquet, FRAME.to_feather, FRAME.to_excel])
def test_typed_formats(write):
    table = read_table(saved(write))
    assert table.columns == ("a", "b") and "'who', 'day'" in " ".join(table.notes)
    assert_array_equal(table.values, FRAME[["a", "b"]])
    with pytest.raises(TableError):
        read_table(io.BytesIO(saved(write).read()[:-30]))


def test_npy():
    def read(array):
        return read_table(saved(lambda stream: np.save(stream, array)))

    assert_array_equal(read(np.arange(6).reshape(3, 2)).values, [[0, 1], [2, 3], [4, 5]])
    assert read(np.ones(3, np.float16)).values.shape == (3, 1)
    assert read(np.zeros(2, [("x", "f4"), ("s", "U2"), ("y", "?")])).columns == ("x", "y")
    for array in (np.ones((2, 2, 2)), np.ones(2, complex), np.array([{}]), np.ones((0, 2))):
        with pytest.raises(TableError):
            read(array)


def test_stored_numbers_ignore_the_decimal_mark_of_text_cells():
    rows = [["a"], [1.234], ["2,5"], ["3,25"], ["1.234"]]
    assert_array_equal(read_table(workbook(data=rows)).values[:, 0], [1.234, 2.5, 3.25, 1234])


def test_sheets():
    sheets = {"one": [["a"], [1]], "two": [["b"], [2]]}
    with pytest.raises(TableError, match="--sheet"):
        read_table(workbook(**sheets))
    assert read_table(workbook(**sheets), ReadOptions(sheet="two")).columns == ("b",)


def test_missing_extra_is_named(monkeypatch):
    stream = saved(FRAME.to_parquet)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(TableError, match=r"dpgauss-jax\[files\]"):
        read_table(stream)


@pytest.mark.parametrize("first", [[None, None, None], ["x", 1, 2], [None, "a", "b", 7]])
def test_in_a_declared_sheet_a_row_changes_only_itself(first):
    options = ReadOptions(columns=("2", "3"), header=False, decimal=".", sheet="data")
    table = read_table(workbook(data=[first, [None, 3, 4], [None, 5, 6]]), options)
    assert table.detected == ()
    assert_array_equal(table.values[1:], [[3, 4], [5, 6]])


def test_only_a_workbook_has_a_layout_to_detect():
    assert read_table(saved(FRAME.to_parquet)).detected == ()
    assert read_table(saved(FRAME.to_excel)).detected == ("--columns", "--header", "--decimal")
    assert "--sheet" in read_table(workbook(data=[["a"], [1]])).detected


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_a_missing_code_is_rounded_as_its_column_was(kind):
    frame = pd.DataFrame({"a": np.array([-999.9, 1], kind), "b": [-1000, 10**8]})
    options = ReadOptions(missing=("-999.9", "99999999"))
    for write in (frame.to_parquet, lambda file: np.save(file, frame.to_records(index=False))):
        assert_array_equal(read_table(saved(write), options).values, [[np.nan, -1000], [1, 10**8]])
    plain = saved(lambda file: np.save(file, frame["a"].to_numpy()))
    assert_array_equal(read_table(plain, options).values, [[np.nan], [1]])
