"""With `person`, labels become codes, and one person's rows change nothing but themselves."""

import csv
import io
import random
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.tables import ReadOptions, TableError, bulk, read_table

NAN = np.nan
DECLARED = {"header": True, "delimiter": ",", "decimal": ".", "encoding": "utf-8"}
CELLS = [
    *("", "1", "2,5", "1.234", "x", '"', '"x', 'x"', "\r", "\0", "\udcff", "\ufeff", "Total", "# "),
    *("a", "b", "who", ";", "\t", ",", "-999", "\x1f"),
]


def read(content, person="who", **options):
    data = content.encode(errors="surrogateescape") if isinstance(content, str) else content
    return read_table(io.BytesIO(data), ReadOptions(person=person, **options))


@pytest.fixture(params=["arrow", "python"])
def either_parser(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(bulk.Bulk, "_plain", lambda self, lines: np.zeros(len(lines), bool))


@pytest.mark.parametrize("delimiter", ",\t|")
def test_labels_in_text_are_compared_exactly(either_parser, delimiter):
    labels = {
        **{"Ann": 0, str(2**63 - 1): 1, str(2**63 - 2): 2, " Ann ": 0, '"Ann"': 0, "ann": 3},
        **{"007": 4, "7": 5, "M\udcfcller": 6, "Na": 7},
        **{"M\udcf6ller": 8},
        **dict.fromkeys(["", " ", "NA", "NULL", "who", "0"], NAN),
    }
    rows = [("a", "who"), *((str(i + 1), label) for i, label in enumerate(labels))]
    table = read("\n".join(map(delimiter.join, rows)), missing=("0", "2"))
    assert (table.columns, table.detected) == (("a",), ())
    assert_array_equal(table.person, list(labels.values()))
    assert_array_equal(table.values[:4, 0], [1, NAN, 3, 4])


def xlsx(frame, **more):
    with pd.ExcelWriter(stream := io.BytesIO()) as writer:
        for name, sheet in {"one": frame, **more}.items():
            sheet.to_excel(writer, sheet_name=name, index=False)
    return stream.getvalue()


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


FRAME = pd.DataFrame({"a": [1.5, 2, 3], "who": [9, 4, 9], "b": [4, 5, 6]})
FILES = {
    "csv with an index": lambda: FRAME.to_csv(),
    "utf-16": lambda: FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "aligned": lambda: FRAME.to_string(index=False),
    "parquet": FRAME.to_parquet,
    "stored index": lambda: FRAME.set_index("who").to_parquet(),
    "xlsx": lambda: xlsx(FRAME),
    "npy": lambda: npy(FRAME.to_records(index=False, column_dtypes={"who": "S2"})),
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("columns", [None, ("a", "b"), ("a", "who", "b")])
def test_the_labels_are_never_data(kind, columns):
    table = read(FILES[kind](), columns=columns)
    assert (table.columns, table.detected, table.person.tolist()) == (("a", "b"), (), [0, 1, 0])
    assert_array_equal(table.values, FRAME[["a", "b"]])


def parquet(labels):
    pq.write_table(pa.table({"who": labels, "a": np.ones(len(labels))}), stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    "labels",
    [
        pa.array([2**63 - 1, 2**63 - 2, None, 2**63 - 1]),
        pa.array([0.0, 0.5, NAN, -0.0]),
        pa.array([Decimal(10**30), Decimal(10**30 + 1), None, Decimal(10**30)]),
        pa.array(["x", "y", " ", " x"]).dictionary_encode(),
        pa.array([b"\xfc", b"\xf6", None, b"\xfc"]).view(pa.string()),
        pa.array([b" a", b"a ", None, b" a"], pa.binary(2)),
        pa.array([uuid.UUID(int=i).bytes if i else None for i in (1, 2, 0, 1)], pa.uuid()),
    ],
    ids=lambda labels: str(labels.type),
)
def test_typed_labels_are_compared_exactly(labels):
    assert_array_equal(read(parquet(labels)).person, [0, 1, NAN, 0])


def test_large_integers_in_an_array_stay_apart():
    assert read(npy(np.array([[2**62, 1], [2**62 + 1, 2]])), "1").person.tolist() == [0, 1]


def test_a_person_is_the_same_in_parts_of_different_types(tmp_path):
    for index, labels in enumerate([[7, 8], [8.0, NAN], ["7"], [None]]):
        (tmp_path / f"{index}.parquet").write_bytes(parquet(labels))
    assert_array_equal(
        read_table(tmp_path, ReadOptions(person="who")).person, [0, 1, 1, NAN, 0, NAN]
    )
    FRAME[["a"]].to_parquet(tmp_path / "4.parquet")
    with pytest.raises(TableError, match=r"4\.parquet: it has no column 'who'"):
        read_table(tmp_path, ReadOptions(person="who"))


def assert_only_the_person_differs(table, clean, theirs):
    assert (table.columns, table.notes) == (clean.columns, clean.notes)
    assert set(table.person[:theirs]) == {0}
    assert_array_equal(table.person[theirs:], clean.person[1:])
    assert_array_equal(table.values[theirs:], clean.values[1:])


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_whatever_a_persons_quoted_cells_hold_the_rows_stay_theirs(either_parser, quoting):
    def table(rows):
        others = [[f"{i}.250", f"p{i % 4}", i] for i in range(9)]
        csv.writer(text := io.StringIO(), quoting=quoting).writerows(
            [["a", "who", "b"], *([a, "Eve", b] for a, b in rows), *others]
        )
        return read(text.getvalue())

    draw, cells = random.Random(0), [*CELLS, "\n", "\n1,p1,2\n"]
    rows = [["".join(draw.choices(cells, k=draw.randint(1, 3))) for _ in "ab"] for _ in range(2000)]
    rows += [["x" * 2**18 + ",p1", ""], ["1", '"x' * 2**17]]
    assert_only_the_person_differs(table(rows), table([[1, 2]]), len(rows))


def test_declared_whatever_follows_a_persons_label_the_line_stays_theirs(either_parser):
    def table(lines):
        others = "".join(f'p{i % 4},{i},5ft 11"\n' for i in range(9))
        return read(f"who,a,b\n{''.join(lines)}{others}", columns=("a",), **DECLARED)

    draw, labels = random.Random(0), ["Eve", '"Eve"']
    ends = ("".join(draw.choices(CELLS, k=draw.randint(0, 6))) for _ in range(2000))
    lines = [f"{draw.choice(labels)},{end}\n" for end in ends]
    assert_only_the_person_differs(table(lines), table(["Eve,1,2\n"]), len(lines))


@pytest.mark.parametrize("row", ["Lee, Ann,p1,3", "Lee, Ann,p1,", '"Lee, Ann",p1,"3'])
def test_a_cell_that_has_moved_is_no_label(either_parser, row):
    table = read("name,who,a\nBo,p1,1\n" + f"{row}\n" * 3, columns=("a",), **DECLARED)
    assert_array_equal(table.person, [0, NAN, NAN, NAN])


def test_a_label_that_has_moved_is_no_data(either_parser):
    assert np.isnan(read("who,a,b\nr1,77,3,\nr2,77,4,\n").values).all()


@pytest.mark.parametrize("label", ['"Ann"', '"Ann Lee"', '"A ""B"" C"'])
def test_a_label_loses_its_quotes_in_a_short_row_too(label):
    table = read(f"{'who':12}a b\n{label:12}1 2\n{label:12}3\n")
    assert_array_equal(table.person, [0, 0])
    assert_array_equal(table.values, [[1, 2], [3, NAN]])


def test_a_hash_between_spaces_moves_no_cell_into_the_labels_place():
    rows = 'tag who note a\nx Eve y 1\n# Eve "Bo z" 2\nx Bo y 3\n'
    assert_array_equal(read(rows, columns=("a",)).person, [0, 0, 1])


def test_a_label_that_is_a_columns_name_stops_nothing(either_parser):
    assert_array_equal(read("who,x\nW,1\nX,\nX,refused\n").person, [0, 1, 1])


def test_a_whole_number_in_a_sheet_is_one_label_however_it_is_stored():
    frame = pd.DataFrame({"who": [1e16, str(10**16)], "a": [1, 2]})
    assert_array_equal(read(xlsx(frame)).person, [0, 0])


def test_a_blank_label_between_spaces_is_no_label():
    assert_array_equal(read("who  a town\n p1  1 Bath\n       York\n").person, [0, NAN])


@pytest.mark.parametrize(
    ("content", "options", "remedy"),
    [
        ("Eve,1\nBo,2\n", {}, "needs a header"),
        ("Eve,1\nBo,2\n", {"person": "1"}, "pass --header"),
        ("Eve,1\nBo,2\n", {"person": "1", "header": False}, "Add a line of names"),
        ("Title\nwho,a\nEve,1\n", {}, "--skip-rows"),
        ("whom,a\nEve,1\n", {"header": True}, "Did you mean 'whom'"),
        ("who;a\nEve;1\n", {}, "--decimal"),
        ("x,who,a|who|b\nEve,1\n", {}, "--delimiter"),
        ("who,gr\udcf6sse\nEve,1\n", {}, "--encoding"),
        ("who,a,b\nEve,1,2\nwho,b,a\nEve,2,1\n", {}, "another order"),
        ("a,who,b\n1,Eve,2\na,b,who\n1,2,Eve\n", {"columns": ("a",)}, "another order"),
        ("who\nEve\n", {}, "no other column"),
        ("a,who\n1,2,Eve\n", {}, "--row-names"),
        ("who,a\nEve,1\n", {"person": " "}, "names no column"),
        (xlsx(FRAME, two=FRAME[:0]), {}, "--sheet"),
        (parquet([["Eve"]]), {}, "text or numbers"),
        (npy(np.ones((77, 2)))[:-8], {}, r"cannot be read as one\.$"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_header_and_flags_leave_open_is_refused(content, options, remedy):
    with pytest.raises(TableError, match=remedy) as caught:
        read(content, **options)
    assert "Eve" not in str(caught.value)
