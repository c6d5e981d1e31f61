import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dpgauss_jax.data.tables import ReadOptions, TableError, read_table
from dpgauss_jax.data.tables.cells import read_cell, read_column
from dpgauss_jax.estimators.arguments import MAX_COLUMNS

NAMES = ("größe", "income", "age")
VALUES = np.array([[1.5 + i / 8, 1000.25 * (i - 5), 20 + 7 * i % 50] for i in range(24)])


def text(delimiter=",", number=repr, names=NAMES, label=None):
    lines = [names, *([number(value) for value in row] for row in VALUES.tolist())]
    if label:
        lines = [[label if index else "note", *line] for index, line in enumerate(lines)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(data), ReadOptions(**options))


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
SAME = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{pack.__name__: pack.compress(CLEAN.encode()) for pack in (gzip, bz2, lzma)},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": text("\t"),
    "pipes": text(" | "),
    "aligned": text("    "),
    "european": text(";", european),
    "european tabs": text("\t", european),
    "european quoted": text(",", lambda value: f'"{european(value)}"'),
    "thousands": text(", ", lambda value: f'"{value:,}" '),
    "narrow spaces": text(";", lambda value: european(value).replace(".", "\u202f")),
    "accounting": text("\t", lambda value: f"(${-value:,})" if value < 0 else f"${value:,}"),
    "sep line": "sep=;\n" + text(";"),
    "title": "Survey, wave 2\nYear,2024\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "comments": f"# made by hand\n# {HEADER}\n{BODY}",
    "empty lines": CLEAN.replace("\n", "\n\n"),
    "one-cell title": "Survey\n" + CLEAN,
    "trailing delimiter": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "dates": text(label="01.02.2024"),
    "identifiers": text(label="2024_01"),
    "line breaks": text(label='"a,\n""b"""'),
    "pandas index": ","
    + "".join(f"{i}," * (i > 0) + row + "\n" for i, row in enumerate(CLEAN.split())),
    "R row names": "".join(
        f'"{i}" ' * (i > 0) + row + "\n" for i, row in enumerate(text(" ").splitlines())
    ),
    "numpy savetxt": "# made by hand with care\n# " + text(" "),
}
# Each file, and where it has lines that are not data.
PADDED = {
    "comment": (CLEAN + "# end\n", [24]),
    "units": (f"{HEADER}\nm,EUR,-\n{BODY}", [0]),
    "blank rows": (f"{HEADER}\n,,\n{BODY},,\n", [0, 25]),
    "repeated header": (f"{CLEAN}{HEADER}\n", [24]),
    "totals": (CLEAN + "Total,1,2\nSource: us\n", [24, 25]),
    "markdown": (text("|").replace("\n", "\n---|---|---\n", 1), [0]),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_like_the_clean_file(content):
    table = read(content)
    assert table.columns == NAMES
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(("content", "extra"), PADDED.values(), ids=PADDED)
def test_lines_that_are_not_data_count_as_missing_rows(content, extra):
    table = read(content)
    assert table.columns == NAMES and np.isnan(table.values[extra]).all()
    assert_array_equal(np.delete(table.values, extra, 0), VALUES)


def test_no_header():
    table = read(BODY)
    assert table.columns == ("column_1", "column_2", "column_3") and "--header" in table.notes[0]
    assert_array_equal(table.values, VALUES)
    assert_array_equal(read(BODY, header=True).values, VALUES[1:])
    assert_array_equal(read(BODY, columns=("3", "column_1")).values, VALUES[:, [2, 0]])


@pytest.mark.parametrize(
    "names",
    [
        ("0", "1", "2"),
        ("2019", "2020", "2021"),
        ("400", "410", "420"),
        ("a", "true", "inf"),
        ("a", "b", "7"),
        ("refused", "refused", "refused"),
    ],
)
def test_names_that_might_be_a_row_need_the_flag(names):
    with pytest.raises(TableError, match="--header or --no-header"):
        read(text(names=names))
    assert read(text(names=names), header=True).columns[0] == names[0]
    assert len(read(text(names=names), header=False).values) == len(VALUES) + 1


def test_one_column_with_decimal_commas():
    assert_array_equal(read("x\n1,5\n2,25\n3\n4,5\n").values[:, 0], [1.5, 2.25, 3, 4.5])


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("bad", ["oops", "", "NA", '"', '"1', "1;5", '"1,5"', "#", "\udcff", "3"])
def test_one_bad_cell_changes_only_its_own_row(bad, header):
    rows = [line.split(",") for line in text(label="Ann").splitlines()[not header :]]
    columns = read("\n".join(map(",".join, rows))).columns
    for row in (0, 7, len(VALUES) - 1):
        for column in range(4):
            changed = [list(cells) for cells in rows]
            changed[row + header][column] = bad
            table = read("\n".join(map(",".join, changed)).encode(errors="surrogateescape"))
            assert table.columns == columns
            assert_array_equal(np.delete(table.values, row, 0), np.delete(VALUES, row, 0))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text('0129.,;"# -e%a\t\n\n', max_size=60))
def test_any_text_gives_a_table_or_a_clear_error(content):
    try:
        table = read(content)
    except TableError:
        return
    assert table.values.shape[1] == len(set(table.columns)) > 0


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.text("019.,_ -+einfa", max_size=5), min_size=1, max_size=3), st.sampled_from(".,")
)
def test_the_quick_path_agrees_with_cell_by_cell(cells, mark):
    expected = np.array([read_cell(cell, mark) for cell in cells], float)
    assert_array_equal(read_column(cells, mark)[0], expected)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("12.5%", 0.125), ("1,23,456", 123456), ("1'234.5", 1234.5), ("5-", -5), ("TRUE", 1)],
        *[("\N{MINUS SIGN}2", -2), ('="007"', 7), ("3 €", 3), ("1e999", np.inf)],
        *[
            ("1,5", None),
            ("1-2", None),
            ("-5-", None),
            ("12 34", None),
            ("$", None),
            ("5 kg", None),
        ],
    ],
)
def test_spellings(cell, value):
    assert read_cell(cell, ".") == value


def test_ambiguous_separator_asks_and_the_flag_settles_it():
    content = "a;b\n1.234;5\n2.500;6\n17.000;7\n"
    with pytest.raises(TableError, match=r"column 'a'.*--decimal"):
        read(content)
    assert read(content, decimal=",").values[0, 0] == 1234
    assert read(content, decimal=".").values[0, 0] == 1.234


def test_a_sorted_file_is_judged_on_all_of_it():
    table = read("a;b\n" + "1;\n" * 6000 + "2,5;3\n" * 4000)
    assert_array_equal(table.values[-1], [2.5, 3])
    assert "6,000 of 10,000" in table.notes[0] and "'b' is mostly empty" in table.notes[1]


def test_notes_name_what_was_left_out_or_unread():
    table = read(text(label="Ann").replace("1.625", "tall").replace("1.75,", "1,75,"))
    notes = " ".join(table.notes)
    assert "text or dates: 'note'" in notes and "'tall'" in notes and "more cells" in notes
    assert np.isnan(table.values[2]).all()


def test_rows_that_resemble_footers_are_kept():
    assert len(read("who,x,y\nAnn,1,2\nBo,3,4\nCy,,\n").values) == 3
    assert len(read("kind,x\nTotal,1\nTotal,2\nTotal,3\n").values) == 3


def test_numeric_dates_and_identifiers_are_pointed_out():
    assert "labels: 'Date', 'user_id'." in read("Date,user_id,paid\n45296,1,2\n").notes[0]


def test_flags():
    assert (
        np.isnan(read("a,b\n1,-999.0\n2,refused\n3,4\n", missing=("-999", "refused")).values).sum()
        == 2
    )
    assert read("рост,b\n1,2\n".encode("cp1251"), encoding="cp1251").columns == ("рост", "b")
    assert read("1,2\n3,4\nx,y\n5,6\n", skip_rows=2).columns == ("x", "y")
    assert read("x,x,x_2\n1,2,3\n").columns == ("x", "x_3", "x_2")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("id,pay\n1,2,500\n2,3,100\n", {}, "2 names, but most rows have 3"),
        ("a,b\n", {}, "no rows"),
        ("a,b\nx,y\nz,w\n", {}, "no column of numbers"),
        (CLEAN, {"columns": ("incom",)}, "Did you mean 'income'"),
        (CLEAN, {"columns": ("age", "3")}, "twice"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (gzip.compress(CLEAN.encode())[:-20], {}, "cut short"),
        (bytes(range(256)) * 4, {}, "not text"),
        (gzip.compress(b"1" * 2**23), {}, "longer than the limit"),
        ("1," * 30_000, {}, "limit is 20,000"),
        (("1," * (MAX_COLUMNS + 1) + "\n") * 2, {}, f"limit is {MAX_COLUMNS:,}"),
    ],
    ids=range(12),
)
def test_refusals_name_the_cause(content, options, message):
    with pytest.raises(TableError, match=message):
        read(content, **options)
