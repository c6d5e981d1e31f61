from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dpgauss_jax.data.owners import label_codes, split_labels
from dpgauss_jax.data.people import MOST_ROWS, PeopleRows
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.door import tally
from dpgauss_jax.privacy.statistics import VectorSum, View


def groups(codes):
    return sorted(np.flatnonzero(codes == code).tolist() for code in set(codes) if code >= 0)


@pytest.mark.parametrize(
    "labels",
    [
        [7, 8, None, 7],
        ["b", "a", "", "b"],
        [17, "017", np.nan, " 17"],
        [b"A\xa0", b"A\x85", b"", b"A\xa0"],
        [2**53 + 1, 2**53, pd.NA, Decimal(2**53 + 1)],
        [(float("nan"), 2), {1: 0, "a": 0}, (pd.NaT, None), [float("nan"), "2"]],
        pd.Series([4, 5, np.nan, 4], ["_data", "_mask", "to_pylist", "shape"]),
        pa.array([2**31 - 1, 0, None, 2**31 - 1], pa.date32()),
        pa.array([2**31 - 1, 0, None, 2**31 - 1], pa.date32()).dictionary_encode(),
        pl.Series([2**31 - 1, 0, None, 2**31 - 1], dtype=pl.Int32).cast(pl.Date),
        np.array([-1.0, 0, np.nan, -1]),
        np.ma.masked_equal([2**60 + 1, 2**60, 5, 2**60 + 1], 5),
        np.array(["2020-01-01", "2020-01-02", "NaT", "2020-01-01"], "datetime64[D]"),
        pd.Series([2**60 + 1, 2**60, None, 2**60 + 1], dtype="Int64"),
        pd.Series(["b", "a", None, "b"], dtype="category"),
        pl.Series([2**60 + 1, 2**60, None, 2**60 + 1]),
        pa.array(["b", "a", None, "b"]),
    ],
)
def test_labels_of_every_kind_are_compared_exactly(labels):
    assert groups(label_codes(labels)) == [[0, 3], [1]]


TABLE = {"a": [1.0, 2, 3], "who": [5, 6, 5], "b": [4.0, 5, 6]}


@pytest.mark.parametrize(
    ("x", "person", "columns"),
    [
        (pd.DataFrame(TABLE), "who", None),
        (pd.DataFrame(TABLE), pd.DataFrame(TABLE)["who"], None),
        (pd.DataFrame(TABLE).set_index("who"), "who", None),
        (pl.DataFrame(TABLE).lazy(), "who", None),
        (pa.table(TABLE), "who", ["a", "b"]),
        (pd.DataFrame(TABLE).to_numpy(), "who", list(TABLE)),
        ([[1, "p", 4], [2, "q", 5], [3, "p", 6]], 1, None),
    ],
)
def test_the_label_is_never_a_data_column(x, person, columns):
    table = split_labels(x, person, columns)
    assert_array_equal(table.x, [[1, 4], [2, 5], [3, 6]])
    assert table.names in (("a", "b"), None) and groups(table.codes) == [[0, 2], [1]]


@pytest.mark.parametrize(
    ("person", "columns", "cause"),
    [
        ("whom", None, "exactly one of the columns"),
        ("who", ["a", "who"], "cannot also be in columns"),
        ([1, 2], None, "one label for each row"),
        (pd.Series([1, 2, 3], [2, 1, 0]), None, "different indexes"),
        (np.ones((3, 2)), None, "one label for each row"),
        ({0: "a", 1: "a", 2: "b"}, None, "one label for each row"),
        (pa.array([[1], [1], [2]]), None, "join their parts"),
    ],
)
def test_a_fault_is_named_without_the_number_of_rows(person, columns, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        split_labels(pd.DataFrame(TABLE), person, columns)
    assert "3" not in str(raised.value)


def test_a_missing_label_in_an_index_merges_nobody():
    index = pd.MultiIndex([[2**60, 2**60 + 1], [0]], [[0, 1, -1, 0], [0] * 4], names=["who", "t"])
    assert groups(split_labels(pd.DataFrame({"a": 1.0}, index), "who").codes) == [[0, 3], [1]]


def test_a_table_of_the_wrong_shape_is_refused_without_its_length():
    with pytest.raises(ValueError, match="shape") as raised:
        split_labels(np.zeros(77), np.arange(77))
    assert "77" not in str(raised.value)


def summed(x, codes):
    with float64_scope():
        statistic = VectorSum(View(np.zeros(2), np.ones(2)), np.float64(100))
        (total,) = tally(PeopleRows.of(x, codes), statistic)
        return np.hstack(statistic.unpack(total._steps * total.step))


def test_every_person_counts_once_whatever_their_rows():
    random = np.random.default_rng(0)
    codes = random.permutation(np.repeat(np.arange(-1, 3000), random.zipf(2, 3001).clip(1, 5000)))
    x = random.normal(size=(len(codes), 2)) + 3
    x[random.random(len(x)) < 0.1, 0] = np.nan
    means = pd.DataFrame(x).assign(who=codes).dropna().query("who >= 0").groupby("who").mean()
    assert_allclose(summed(x, codes), [len(means), *means.sum()], rtol=1e-6)


def test_the_rows_of_a_huge_person_are_thinned_evenly():
    x = np.linspace([0, 0], [2, 4], 3 * MOST_ROWS + 5)
    assert_allclose(summed(x, np.zeros(len(x), int)), [1, 1, 2], rtol=1e-4)
