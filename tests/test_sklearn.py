import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.ensemble import BaggingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from dpgauss_jax import synthetic
from dpgauss_jax.release.result import DeclinedError, load
from dpgauss_jax.sklearn import PrivateCovariance, PrivateWhitener

TRUTH = synthetic.random_gaussian(0, 3)
ROWS = synthetic.draw(1, TRUTH, 20_000)
SETTINGS = {"epsilon": 1.0, "delta": 1e-6, "random_state": 0}


def test_follows_the_conventions_of_empirical_covariance():
    private = PrivateCovariance(**SETTINGS).fit(ROWS)
    reference = EmpiricalCovariance().fit(ROWS)
    assert_allclose(private.score(ROWS), reference.score(ROWS), atol=2e-3)
    reference.location_, reference.precision_ = (
        private.location_,
        np.linalg.inv(private.covariance_),
    )
    assert_allclose(private.mahalanobis(ROWS), reference.mahalanobis(ROWS))
    assert_allclose(private.score(np.vstack([ROWS, [np.nan, 0, 0]])), reference.score(ROWS))
    assert_array_equal(clone(private).fit(ROWS).covariance_, private.covariance_)
    assert len(pickle.dumps(private)) < 10_000


def test_whitener_in_a_pipeline_keeps_names():
    frame, y = pd.DataFrame(ROWS, columns=list("abc")), TRUTH.whiten(ROWS)[:, 0] > 0
    pipeline = make_pipeline(PrivateWhitener(**SETTINGS), LogisticRegression())
    assert pipeline.set_output(transform="pandas").fit(frame, y).score(frame, y) > 0.99
    white = pipeline[0].transform(frame)
    assert pipeline[0].result_.columns == tuple(white.columns) == ("a", "b", "c")
    assert_allclose(white.cov(), np.eye(3), atol=0.05)
    assert_allclose(pipeline[0].inverse_transform(white), ROWS)


def test_bounds_follow_a_frames_names_and_survive_cloning():
    frame = pd.DataFrame(ROWS, columns=list("abc"))
    private = clone(PrivateCovariance(**SETTINGS, bounds={"b": (500, 501)}))
    assert_allclose(private.fit(frame).location_[1], 500, atol=0.1)
    with pytest.raises(ValueError, match="bounds names 'b'"):
        private.fit(ROWS)
    del private.bounds  # as in a pickle from before the parameter
    assert private.get_params()["bounds"] is None


def test_a_decline_raises_with_the_status():
    with pytest.raises(DeclinedError, match="too few rows"):
        PrivateCovariance(**SETTINGS).fit(np.full_like(ROWS, np.nan))


def test_a_meta_estimator_seeds_with_a_warning_or_not_at_all():
    def whitener(**options):
        step = PrivateWhitener(epsilon=1.0, delta=1e-6, **options)
        bag = BaggingClassifier(make_pipeline(step, LogisticRegression()), 1, bootstrap=False)
        return bag.set_params(random_state=0).fit(ROWS, np.arange(len(ROWS)) % 2).estimators_[0][0]

    with pytest.warns(UserWarning, match="voids privacy.*allow_seed=False"):
        assert whitener().result_.privacy.seeded
    first, second = whitener(allow_seed=False), whitener(allow_seed=False)
    assert not first.result_.privacy.seeded and (first.location_ != second.location_).all()


def test_only_an_unfitted_pickle_keeps_the_seed():
    private = PrivateCovariance(**SETTINGS)
    assert pickle.loads(pickle.dumps(private)).random_state == 0
    loaded = pickle.loads(pickle.dumps(private.fit(ROWS)))
    assert loaded.random_state is None and private.random_state == 0
    assert loaded.result_.privacy.seeded


@pytest.mark.parametrize("cell", [10**400, None, pd.NA, np.longdouble("1e4000"), -np.inf])
@pytest.mark.parametrize("table", [np.asarray, np.ndarray.tolist, pd.DataFrame])
def test_no_number_in_a_cell_raises(table, cell):
    cells, missing = ROWS.astype(object), ROWS.copy()
    cells[0, 0], missing[0, 0] = cell, np.nan
    options = {"dtype": object} if table is pd.DataFrame else {}
    white = PrivateWhitener(**SETTINGS).fit_transform(table(cells, **options))
    assert_allclose(white[1:], PrivateWhitener(**SETTINGS).fit_transform(missing)[1:])


@pytest.mark.parametrize("x", [[777.0, 1.0], pd.Series([777, 1]), [[777j], [1]], [["777x"], ["1"]]])
def test_an_error_shows_no_cell(x):
    with pytest.raises(ValueError, match="X") as caught:
        PrivateCovariance(**SETTINGS).fit(x)
    assert "777" not in f"{caught.value} {caught.value.__context__}"


@pytest.mark.filterwarnings("ignore:.*was given a random_state")
@pytest.mark.parametrize("kind", [PrivateCovariance, PrivateWhitener])
def test_estimator_checks(kind, monkeypatch):
    """They use dozens of tiny shapes, so the ordinary estimate stands in for `fit`."""
    release = load(Path(__file__).parent / "release" / "version_1.json")

    def ordinary(rows, **options):
        found = EmpiricalCovariance().fit(np.tile(rows[np.isfinite(rows).all(1)], (2, 1)))
        return dataclasses.replace(
            release, mean=found.location_, covariance=found.covariance_, columns=None
        )

    monkeypatch.setattr("dpgauss_jax.sklearn.fit", ordinary)
    outcomes = check_estimator(kind(**SETTINGS), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30
