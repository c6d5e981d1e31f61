"""Files as other programs write them are read correctly, or refused with a remedy that works."""

import gzip
import io
import re
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.files import from_parquet
from dpgauss_jax.data.streams import SourceError
from dpgauss_jax.data.tables import ReadOptions, TableError, grid, read_table

FRAME = pd.DataFrame(
    np.random.default_rng(0).normal([45, 4000, 38], [9, 900, 6], (60, 3)).round(2),
    columns=["age", "pay", "hours"],
)
CSV = FRAME.to_csv(index=False)
DECLARED = {"columns": tuple(FRAME), "header": True, "decimal": ".", "encoding": "utf-8"}


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(data), ReadOptions(**options))


def assert_is(table, frame=FRAME):
    assert table.columns == tuple(frame)
    assert_array_equal(table.values, frame)


@pytest.mark.parametrize("options", [{}, DECLARED | {"delimiter": " "}])
def test_a_blank_cell_in_an_aligned_table_is_missing(options):
    gaps = FRAME.mask(np.arange(180).reshape(60, 3) % 11 == 0)
    assert_is(read(gaps.to_string(index=False, na_rep=""), **options), gaps)
    left = [list(gaps), *gaps.astype(object).fillna("").to_numpy()]
    assert_is(read("".join(f"{a:<9}{b:<9}{c}\n" for a, b, c in left), **options), gaps)
    assert_is(read(gaps.to_string(na_rep=""), **options, row_names=bool(options)), gaps)


@pytest.mark.parametrize("row", ["10 20", "100 2"])
def test_a_short_row_that_does_not_line_up_counts_for_nothing(row):
    table = read("a b c\n" + "1 2 3\n" * 9 + row)
    assert np.isnan(table.values[-1]).all() and "line up" in table.notes[0]


@pytest.mark.parametrize("delimiter", " \t;,")
@pytest.mark.parametrize("frame", [FRAME, FRAME.assign(kind="x")], ids=["numbers", "text last"])
def test_row_names_as_r_writes_them(frame, delimiter):
    text = frame.rename(str).to_csv(sep=delimiter, index_label=False, quoting=2)
    for options in ({}, {"header": True}, {"header": True, "columns": tuple(FRAME)}):
        if delimiter == ",":
            with pytest.raises(TableError, match="--row-names"):
                read(text, **options)
        assert_is(read(text, **options, row_names=delimiter == ","))
    assert_is(read(text, **DECLARED, delimiter=delimiter, row_names=True))
    unflagged = read(text, **DECLARED, delimiter=delimiter)
    assert np.isnan(unflagged.values).all() and "--row-names" in unflagged.notes[0]


@pytest.mark.parametrize("later", [["hours", "pay", "age"], ["age", "new", "pay", "hours"]])
@pytest.mark.parametrize("delimiter", ", ")
def test_an_appended_export_in_another_order(later, delimiter):
    parts = FRAME, FRAME[:9].assign(new=1)[later]
    text = "".join(part.to_csv(index=False, sep=delimiter) for part in parts)
    with pytest.raises(TableError, match="another order"):
        read(text)
    declared = read(text, **DECLARED, delimiter=delimiter)
    assert len(declared.values) == 70 and "another order" in declared.notes[0]


@pytest.mark.parametrize(("column", "code"), [("age", -200), ("pay", -999), ("hours", 999)])
def test_a_common_code_draws_a_note_whose_remedy_works(column, code):
    rows = np.arange(60) % 7 == 0
    coded = FRAME.assign(**{column: FRAME[column].mask(rows, code)})
    for content in (coded.to_csv(index=False), coded.to_parquet()):
        [note] = read(content).notes
        assert f"{column!r} holds {code}" in note and f"--missing={code}" in note
        assert_array_equal(np.isnan(read(content, missing=(str(code),)).values).any(1), rows)


def test_ordinary_columns_draw_no_such_note():
    i = np.arange(60)
    usual = FRAME.assign(
        sign=i % 3 - 1, flag=i % 2 * 100, capped=np.minimum(i + 60, 99), k=i % 7 - 3
    )
    assert read(usual.assign(pay=FRAME.pay * (i % 2)).to_csv(index=False)).notes == ()


def test_a_stored_index_is_used_only_if_asked_for(tmp_path):
    labelled = FRAME.set_axis(pd.Index(np.arange(60) ** 2, name="person"))
    assert_is(read(labelled.to_parquet()))
    assert_is(read(FRAME.reset_index(names="Unnamed: 0").to_csv()))
    assert read(labelled.to_parquet(), columns=("person",)).values[-1] == 59**2
    labelled.to_parquet(tmp_path / "t.parquet")
    assert from_parquet(tmp_path).columns == tuple(FRAME)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


PACKED = {
    "t.zip": zipped(**{"d/": "", "d/t.csv": CSV, "__MACOSX/d/._t.csv": "x", "README.txt": "x"}),
    "gz.zip": zipped(**{"t.csv.gz": gzip.compress(CSV.encode())}),
    "parquet.zip": zipped(**{"t.parquet": FRAME.to_parquet()}),
    "t.csv.zst": b"".join(pa.compress(t.encode(), "zstd", True) for t in (CSV[:99], CSV[99:])),
}


@pytest.mark.parametrize("name", PACKED)
def test_zip_and_zstandard(tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name])
    assert_is(read_table(tmp_path / name))
    with pytest.raises(TableError, match="cut short"):
        read(PACKED[name][:-30])


def test_archives_that_are_not_one_table_are_refused():
    with pytest.raises(TableError, match="'a', 'b'"):
        read(zipped(a=CSV, b=CSV))
    with pytest.raises(TableError, match="tar archive"):
        read(gzip.compress(tarfile.TarInfo("t.csv").tobuf() + CSV.encode()))


def test_a_folder_of_parts_counts_each_row_once(tmp_path):
    parts = {"k=1/part-0.parquet": FRAME[:20], "k=2/000000_0": FRAME[20:][["pay", "hours", "age"]]}
    for name, part in (parts | {"_temporary/0/a.parquet": FRAME, ".b.parquet": FRAME}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        part.to_parquet(tmp_path / name)
    (tmp_path / "notes.txt").write_text("x")
    assert_is(read_table(tmp_path))
    assert_array_equal(np.concatenate(list(from_parquet(tmp_path).read())), FRAME)
    (tmp_path / "_delta_log").mkdir()
    for reader in (read_table, from_parquet):
        with pytest.raises(ValueError, match="Delta Lake"):
            reader(tmp_path)


def test_a_damaged_page_is_refused(tmp_path):
    data = FRAME.to_parquet(compression=None, use_dictionary=False, write_page_checksum=True)
    cell = FRAME.to_numpy()[30, 1]
    (tmp_path / "t.parquet").write_bytes(data.replace(cell.tobytes(), (cell + 1).tobytes()))
    with pytest.raises(TableError, match="checksum"):
        read_table(tmp_path / "t.parquet")
    with pytest.raises(SourceError, match="damaged"):
        list(from_parquet(tmp_path).read())


@pytest.mark.parametrize(
    ("kind", "write"),
    [
        ("Stata", lambda path: FRAME.to_stata(path, write_index=False)),
        ("Stata", lambda path: FRAME.to_stata(path, write_index=False, version=118)),
        ("JSON lines", lambda path: FRAME.to_json(path, orient="records", lines=True)),
        ("JSON", lambda path: FRAME.to_json(path, orient="records", indent=1)),
    ],
)
def test_another_format_is_named_with_a_remedy_that_works(tmp_path, monkeypatch, kind, write):
    write(tmp_path / "in")
    with pytest.raises(TableError, match=f"^{kind} files") as caught:
        read_table(tmp_path / "in")
    monkeypatch.setattr(sys, "argv", ["-c", str(tmp_path / "in"), str(tmp_path / "out")])
    exec(re.search('-c "(.*)"', str(caught.value))[1], {})
    assert_is(read_table(tmp_path / "out"))


@pytest.mark.parametrize(
    ("kind", "start"),
    [
        ("SPSS", b"$FL2@(#) IBM SPSS"),
        ("SPSS portable", b"0" * 40 + b"ASCII SPSS PORT FILE"),
        ("SAS", bytes(12) + b"\xc2\xea\x81\x60"),
        ("SAS transport", b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!"),
    ],
)
def test_spss_and_sas_are_named(kind, start):
    with pytest.raises(TableError, match=f"^{kind} files"):
        read(start + bytes(99))


@pytest.mark.parametrize("place", ["XFD1", "XFD7", "XFD61"])
def test_a_stray_cell_far_to_the_right_widens_no_row(monkeypatch, place):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.active[place] = "x"
    book.save(stream)
    widths, name_columns = [], grid.name_columns
    monkeypatch.setattr(grid, "name_columns", lambda h, w: widths.append(w) or name_columns(h, w))
    assert_is(read(stream.getvalue()))
    assert max(widths) < 50
