"""Whatever takes columns matches them by name, and takes the same kinds of table."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpgauss_jax as dpg
from dpgauss_jax import metrics
from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.estimators.arguments import checked_covariance, checked_mean
from dpgauss_jax.nn import ClassGaussians, Whitening
from dpgauss_jax.sklearn import PrivateWhitener

NAMES = ("age", "pay", "hours")
X = np.random.default_rng(0).normal(size=(3000, 3)) @ [[9, 500, 1], [0, 800, 2], [0, 0, 5]] + 50
FRAME = pd.DataFrame(X, columns=NAMES)
SHUFFLED = FRAME[["hours", "age", "pay"]]
BUDGET = {"epsilon": 1.0, "delta": 1e-6}


@pytest.fixture(scope="module")
def result():
    return dpg.fit(FRAME, **BUDGET, key=jax.random.key(0))


@pytest.fixture(scope="module")
def methods(result):
    """Each, and the columns that it takes from an array."""
    whitener = PrivateWhitener(**BUDGET, random_state=0).fit(pl.from_pandas(FRAME).lazy())
    whole = [
        *(result.whiten, result.unwhiten, result.log_prob, Whitening(result)),
        *(result.principal_components(2).transform, whitener.transform, whitener.inverse_transform),
        ClassGaussians([result], [1]).ood_score,
    ]
    line = result.regress("pay", ["age", "hours"])
    return [*((method, [0, 1, 2]) for method in whole), (line.predict, [0, 2])]


@pytest.mark.parametrize(
    "table",
    [
        SHUFFLED.assign(other=1.0, who="x"),
        pl.from_pandas(SHUFFLED).lazy(),
        pa.Table.from_pandas(SHUFFLED),
        SHUFFLED.map(Decimal),
        SHUFFLED.to_records(),
    ],
    ids=["pandas", "lazy", "arrow", "decimals", "structured"],
)
def test_tables_are_matched_by_name(methods, table):
    for method, columns in methods:
        assert_allclose(method(table), method(X[:, columns]), rtol=1e-6)


def test_masks_are_kept_and_an_absent_column_is_refused(methods):
    masked = np.ma.masked_greater(X[:50], 900)
    for method, columns in methods:
        assert_allclose(method(masked[:, columns]), method(masked.filled(np.nan)[:, columns]))
        with pytest.raises(ValueError, match="no column 'age'"):
            method(FRAME.rename(columns={"age": "years"}))
    assert_array_equal(as_table(list(masked))[0], masked.filled(np.nan))


def test_one_labelled_row_and_unlabelled_frames(result):
    line = result.regress("pay")
    for row in (SHUFFLED.iloc[0], SHUFFLED.iloc[0].to_dict()):
        assert_allclose(line.predict(row), line.predict(X[0, [0, 2]]))
    assert_allclose(result.whiten(pd.DataFrame(X)), result.whiten(X))
    alone = result.regress("pay", "age")
    assert_allclose(alone.predict(FRAME.age), alone.predict(X[:, :1]))
    unnamed = result.with_columns(None).regress(1)
    assert_allclose(unnamed.predict(FRAME[["age", "hours"]]), line.predict(FRAME))


def test_known_values_are_matched_by_name():
    polars = pl.from_pandas(SHUFFLED)
    for mean in (SHUFFLED.mean(), SHUFFLED.mean().to_dict(), polars.mean(), pd.Series(X.mean(0))):
        assert_allclose(checked_mean(mean, 3, NAMES), X.mean(0))
    matrix = SHUFFLED.cov()
    for covariance in (matrix, matrix[::-1], pl.from_pandas(matrix), matrix.reset_index(drop=True)):
        assert_allclose(checked_covariance(covariance, 3, NAMES), np.cov(X.T))
    assert_allclose(dpg.fit(FRAME, **BUDGET, known_mean=SHUFFLED.mean()).mean, X.mean(0))
    with pytest.raises(ValueError, match="known_mean has no column 'hours'"):
        checked_mean({"age": 1, "pay": 2, "days": 3}, 3, NAMES)


def test_integer_labels_are_labels(result):
    frame = FRAME.set_axis([2, 0, 1], axis=1)
    assert_array_equal(as_table(frame, [0, 2])[0], X[:, [1, 0]])
    assert_allclose(checked_mean(frame.mean().sort_index(), 3, ("2", "0", "1")), X.mean(0))
    assert_allclose(checked_covariance(frame.cov().sort_index(), 3, ("2", "0", "1")), np.cov(X.T))
    line = result.with_columns(frame).regress(0)
    assert_allclose(line.predict(frame), result.regress("pay").predict(FRAME))
    assert result.with_columns([2019, 2020, 2021]).column_index(0) == 0
    with pytest.raises(ValueError, match="no column 0"):
        result.with_columns([1, 2, 3]).column_index(0)


def test_releases_are_compared_by_name(result):
    backwards = result.with_columns(NAMES[::-1])
    expected = dpg.Gaussian(result.mean[::-1], result.covariance[::-1, ::-1])
    for distance in (metrics.kl_divergence, metrics.frechet_distance):
        assert distance(backwards, result) == pytest.approx(distance(expected, result))


def test_objects_are_used_when_named_and_no_cell_raises():
    cells = [Decimal("1.25"), None, "x", Decimal("sNaN"), np.complex64(1j), 10**400]
    frame = pd.DataFrame({"a": 1.0, "money": cells})
    assert_array_equal(as_table(frame, ["money"])[0][:, 0], [1.25, *[np.nan] * 4, np.inf])
    with pytest.warns(UserWarning, match="'money'.*decimals"):
        assert as_table(frame)[1] == ("a",)
    assert as_table([[Decimal("0.1"), None]])[0][0, 0] == 0.1


def test_a_stored_index_is_no_column():
    shuffled = FRAME.sample(frac=1, random_state=0)
    for frame in (shuffled, shuffled.rename_axis("person")):
        assert as_table(pa.Table.from_pandas(frame))[1] == NAMES
    assert as_table(pl.from_arrow(pa.Table.from_pandas(shuffled)))[1] == NAMES
