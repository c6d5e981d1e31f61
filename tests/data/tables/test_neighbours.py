"""Files that differ in one row: what that row can change, with the layout declared or detected."""

import codecs
import csv
import gzip
import io
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.tables import ReadOptions, TableError, grid, read_table

N = 14
VALUES = np.array([[20 + 7 * i % 50, 30.5 + 11 * i % 40] for i in range(N)])
MAGIC = [
    *(b"PAR1", b"PAR1\x15", b"ARROW1\0\0", b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    *(gzip.compress(b"1", mtime=0), b"BZh91AY&SY", b"\xfd7zXZ\0", b"sep=;", b"```"),
    *(b"\x28\xb5\x2f\xfd", b"<stata_dta>", b'{"a":1}', b"[{", b"x" * 257 + b"ustar\0", b"c,b,a"),
    *(codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE),
]
PIECES = [
    *MAGIC,
    *(b'"', b'""', b'"x', b"\r", b"\r\r", b"\0", b"\0" * 500, b"\x1a", b"\x0b", b"\x0c", b"\x1f"),
    *(b"\xff", b"\xc3", b"\x81", b"\x1b$B", b"\x85", "\u2028".encode(), b"#", b"# ", b"Total"),
    *(b",", b";", b"\t", b" ", b"", b"a", b"1,5", b"1.234", b"1e999", b"9" * 5_000),
]


def read(data, name="", **options):
    stream = io.BytesIO(data)
    stream.name = name
    return read_table(stream, ReadOptions(**options))


def declared(header, **changes):
    layout = {"columns": ("1", "2"), "delimiter": ",", "decimal": ".", "encoding": "utf-8"}
    return layout | {"header": header} | changes


def replacements(seed, times):
    """A row's position and its new bytes: each piece first in the file, then mixtures anywhere."""
    draw = random.Random(seed)
    yield from ((0, piece) for piece in PIECES)
    for _ in range(times):
        pieces = draw.choices([*PIECES, draw.randbytes(1), draw.randbytes(9)], k=draw.randint(1, 6))
        yield draw.choice([0, 1, N // 2, N - 1]), b"".join(pieces)


def assert_only_row_differs(table, expected, row):
    assert table.values.shape == expected.shape
    assert_array_equal(np.delete(table.values, row, 0), np.delete(expected, row, 0))


@pytest.mark.parametrize("in_bulk", [True, False])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("end", "changes"),
    [
        (b"\n", {}),
        (b"\r\n", {"delimiter": ";", "encoding": "shift-jis"}),
        (b"\n", {"delimiter": " ", "encoding": "iso-2022-jp"}),
        (b"\n", {"delimiter": "\t", "columns": ("1",), "skip_rows": 1}),
    ],
)
def test_declared_no_bytes_reach_beyond_their_line(monkeypatch, header, end, changes, in_bulk):
    by_python, convert = set(), grid.Grid.convert

    def spy(self, records, remarks):
        by_python.update(records := dict(records))
        return convert(self, records.items(), remarks)

    monkeypatch.setattr(grid.Grid, "convert", spy)
    options = declared(header, **changes)
    between, expected = options["delimiter"].encode(), VALUES[:, : len(options["columns"])]
    above = [b"Title"] * options.get("skip_rows", 0) + [between.join([b"a", b"b", b"c"])] * header
    # Arrow is given no row with a stray quote, which would close one that another row opens.
    last = b"x" if in_bulk else b'11"'
    rows = [between.join([b"%g" % a, b"%g" % b, last]) for a, b in VALUES]
    names = (("a", "b") if header else ("column_1", "column_2"))[: expected.shape[1]]
    for row, line in replacements(int(header), 60):
        lines = [*above, *rows[:row], line.replace(b"\n", b""), *rows[row + 1 :]]
        table = read(end.join(lines) + end, "export.parquet.csv", **options)
        assert (table.columns, table.detected) == (names, ())
        assert_only_row_differs(table, expected, row)
        assert by_python - {row} == (set() if in_bulk else set(range(N)) - {row})
        by_python.clear()


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32-le"])
def test_declared_no_code_unit_reaches_beyond_its_line(encoding):
    for cell in ["\ud800", "\udc00", "\ufeff", "\ufffe", "\u0a00", "\u0a0a", "\u1f8b", "\r", "\0"]:
        lines = [cell, *(f"{a},{b}" for a, b in VALUES[1:])]
        data = "\n".join(lines).encode(encoding, "surrogatepass")
        assert_only_row_differs(read(data, **declared(False, encoding=encoding)), VALUES, 0)


@pytest.mark.parametrize("header", [True, False])
def test_declared_multiline_no_quoted_cell_reaches_beyond_its_row(header):
    for row, cell in replacements(1, 100):
        rows = [[a, b, 'one,\n"two"'] for a, b in VALUES]
        rows[row] = [cell.decode("latin-1"), "\n1,2,3\n" * 150, cell.decode("latin-1") + "\n"]
        text = io.StringIO()
        csv.writer(text).writerows([["a", "b", "c"]] * header + rows)
        table = read(text.getvalue().encode("latin-1"), **declared(header, multiline=True))
        assert_only_row_differs(table, VALUES, row)


def test_declared_a_quoted_line_break_is_pointed_out():
    table = read(b'a,b,c\n1,2,"x\ny"\n3,4,z\n', **declared(True))
    assert len(table.values) == 3 and any("--multiline" in note for note in table.notes)
    with pytest.raises(TableError, match="--multiline"):
        read(b'a,"b\nc"\n1,2\n', **declared(True))


@pytest.mark.parametrize("header", [True, False])
def test_declared_a_huge_cell_is_one_row(header):
    data = b"a,b\n" * header + b'"' + b"x" * 2**23 + b'",1\n3,4\n'
    assert_array_equal(read(data, **declared(header)).values[1:], [[3, 4]])


def test_declared_with_no_header_the_name_says_that_a_file_is_compressed():
    data = gzip.compress(b"PAR1\x15,2\n3,4\n")
    assert_array_equal(read(data, "t.csv.gz", **declared(False)).values, [[np.nan, 2], [3, 4]])
    assert "starts like gzip" in read(data, "t.csv", **declared(False)).notes[0]


# Each is a header, the form of its rows, and their delimiter.
ORDINARY = {
    "plain": ("a,b,c", "{a}.5,{b},{a}.25", ","),
    "index": (",a,b", "r{i},{a},{b}", ","),
    "inches": ("a,b,height", '{a},{b},5ft 11"', ","),
    "european": ("a;b;c", "{a},5;{b};1.2{a}", ";"),
    "title": ("Survey\n\na b c", "{a} {b} {a}.5", " "),
    "one column": ("a", "{a}.5", ","),
}
# These headers could be titles, so a row of words below them may stop the reading.
ODD = {
    "nameless": ("a,,", "{a},{b},{a}", ","),
    "short": ("a,b", "{a},{b},{a}.5", ","),
    "row names": ("a\tb", "r{i}\t{a}\t{b}", "\t"),
    "row names, one column": ("a", "r{i}\t{a}", "\t"),
    "comment": ("# a b c", "{a} {b} {a}.5", " "),
    "set apart": ("a,b,c\n", "{a},{b},{a}", ","),
    "decimal commas": ("a", "{a},5", ","),
    "years": ("2019,2020,2021", "{a}.5,{b},{a}", ","),
}
WORDS = ["refused", "positive", "declined"]
CELLS = [*WORDS, "", "", "48", "2019", "1,5", "1.5", "1,234", '"', '"x', "#", "Total", "\r", "\0"]


def with_row(header, form, row=None, line=None):
    rows = [form.format(i=i, a=int(a), b=int(b)) for i, (a, b) in enumerate(VALUES)]
    rows = [line if index == row else text for index, text in enumerate(rows)]
    return "\n".join([header, *rows, ""]).encode()


def odd_rows(form, delimiter):
    draw, width = random.Random(2), len(form.split(delimiter))
    for cells in (WORDS, ["r1", *WORDS], ["48", "50", "52"], ["", "", ""], ['"x', "", ""]):
        yield 0, delimiter.join(cells[:width]) or "?"
    for _ in range(25):
        yield draw.choice([0, 0, 1, N - 1]), delimiter.join(draw.choices(CELLS, k=width))


@pytest.mark.parametrize(("header", "form", "delimiter"), ORDINARY.values(), ids=ORDINARY)
def test_detected_a_row_changes_only_itself(header, form, delimiter):
    clean = read(with_row(header, form))
    assert len(clean.values) == N and "a" in clean.columns
    for row, line in odd_rows(form, delimiter):
        table = read(with_row(header, form, row, line))
        assert table.columns == clean.columns
        assert_only_row_differs(table, clean.values, row)


@pytest.mark.parametrize(("header", "form", "delimiter"), ODD.values(), ids=ODD)
def test_detected_no_row_takes_the_place_of_an_odd_header(header, form, delimiter):
    for row, line in odd_rows(form, delimiter):
        try:
            columns = read(with_row(header, form, row, line)).columns
        except TableError as error:
            assert "--skip-rows" in str(error) or "--header" in str(error)
        else:
            assert all(name in ("a", "b", "c") or name.startswith("column_") for name in columns)


def test_detected_a_row_has_one_vote_on_the_decimal_mark():
    header, rows = "a\tb\tc\td\te\n", "1.234\t1\t2\t3\t4\n" * 20
    one = "1.234\t1,5\t2,5\t3,5\t4,5\n"
    assert read((header + rows + one).encode()).values[0, 0] == 1.234
    assert read((header + rows + 2 * one).encode()).values[0, 0] == 1234


def test_detected_one_ambiguous_cell_draws_a_note_and_no_refusal():
    assert "'1.234' in column 'a' as a decimal" in read(b"a;b\n1.234;5\n2;6\n3;7\n").notes[0]


@pytest.mark.parametrize("field", ["columns", "header", "delimiter", "decimal", "encoding"])
def test_a_flag_left_out_is_reported_as_detected(field):
    assert read(b"a,b\n1,2\n3,4\n", **declared(True) | {field: None}).detected == (f"--{field}",)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        (b'""', {"header": True}),
        *((blank, declared(True, columns=("1",))) for blank in (b'""', b"", b" ")),
    ],
)
def test_no_row_takes_the_place_of_a_header_with_no_names(header, options):
    with pytest.raises(TableError, match="--skip-rows"):
        read(header + b"\n51234.5\n2\n3\n", **options)


def workbook(rows):
    book, stream = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def test_declared_no_row_of_a_sheet_takes_the_place_of_a_header_with_no_names():
    with pytest.raises(TableError, match="--skip-rows"):
        read(workbook([[None, None], [51234.5, 7], [1, 2]]), **declared(True))
    table = read(workbook([[], ["a", "b"], [1, 2]]), **declared(True, skip_rows=1))
    assert (table.columns, table.values.tolist()) == (("a", "b"), [[1, 2]])


@pytest.mark.parametrize("row", [[1, 2], [1, 2, 5]])
def test_declared_no_row_of_a_sheet_adds_a_column(row):
    data = workbook([["a", "b"], row, [3, 4]])
    assert read(data, **declared(True)).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(TableError, match="no column '3'"):
        read(data, **declared(True, columns=("1", "3")))
