"""`person=`, in `fit` and through the wrappers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dpgauss_jax as dpg
from dpgauss_jax.data.people import PeopleRows
from dpgauss_jax.data.streams import from_batches
from dpgauss_jax.estimators.per_class import class_people, one_class_each
from dpgauss_jax.nn import ClassGaussians, Whitening
from dpgauss_jax.sklearn import PrivateWhitener

PEOPLE, KEY = 6000, jax.random.key(0)
BUDGET = {"epsilon": 4.0, "delta": 1e-6}


@pytest.fixture(scope="module")
def visits():
    """Those with more visits have larger values, so rows and people have different means."""
    random = np.random.default_rng(0)
    level = random.normal(size=(PEOPLE, 2)) @ [[1, 0.6], [0, 0.8]]
    who = random.permutation(np.repeat(np.arange(PEOPLE), np.where(level[:, 0] > 0, 7, 1)))
    cells = level[who] + 0.5 * random.normal(size=(len(who), 2))
    return pd.DataFrame(cells, columns=["a", "b"]).assign(who=[f"patient-{i}" for i in who])


def by_person(visits):
    weights = 1 / visits.groupby("who")["a"].transform("size")
    cells = visits[["a", "b"]]
    return np.average(cells, 0, weights), np.cov(cells.T, aweights=weights)


@pytest.mark.parametrize(
    "options",
    [{}, {"delta": 0.0}, {"bounds": (-9, 9)}, {"missing": "pairwise"}, {"outlier_rate": 0.02}],
    ids=str,
)
def test_every_person_counts_equally(visits, options):
    result = dpg.fit(visits, person="who", key=KEY, **{**BUDGET, **options})
    mean, covariance = by_person(visits)
    assert visits["a"].mean() - mean[0] > 0.5
    assert (result.n, result.columns) == (PEOPLE, ("a", "b"))
    assert_allclose(result.mean, mean, atol=0.04)
    assert_allclose(result.covariance, covariance, atol=0.1)


def test_one_person_with_most_of_the_rows_changes_little(visits):
    flood = pd.DataFrame({"a": [50.0] * 100_000, "b": -50.0, "who": "loud"})
    nobody = flood.assign(who=None)
    result = dpg.fit(pd.concat([flood, visits, nobody]), person="who", key=KEY, **BUDGET)
    assert result.n == PEOPLE + 1
    assert_allclose(result.mean, by_person(visits)[0], atol=0.04)


def test_people_are_read_in_an_order_that_their_labels_do_not_decide(monkeypatch):
    first, add = set(), PeopleRows.sum
    monkeypatch.setattr(PeopleRows, "sum", lambda r, f: first.add(r.starts[0]) or add(r, f))
    for _ in range(3):
        dpg.fit(np.ones((900, 1)), person=np.arange(900), **BUDGET)
    assert len(first) > 1


def test_the_release_names_its_neighbours_and_holds_no_label_or_row_count(visits):
    result = dpg.fit(visits, person="who", key=KEY, **BUDGET)
    again = dpg.Result.from_json(result.to_json())
    assert again.privacy.neighbours == "replace one person" and "6,000 people" in repr(again)
    for text in (result.to_json(), repr(result), str(pickle.dumps(result))):
        assert not any(word in text for word in ("patient", "who'", f" {len(visits)},"))


def test_what_cannot_protect_people_is_refused(visits):
    x, who = visits[["a", "b"]].to_numpy(), visits["who"].factorize()[0]
    with pytest.raises(ValueError, match="protects single rows"):
        dpg.fit(x, person=who, method="stable", **BUDGET)
    with pytest.raises(ValueError, match="stream"):
        dpg.fit(from_batches(lambda: [x], n=len(x)), person=who, **BUDGET)
    with pytest.raises(TypeError, match="jit or vmap"):
        jax.jit(lambda x: dpg.fit(x, person=who, **BUDGET))(x)
    with pytest.raises(ValueError, match="nobody"):
        dpg.fit(x, person=who * np.nan, **BUDGET)


def test_a_shared_budget_protects_one_unit(visits):
    budget, x = dpg.SharedBudget(20.0, 1e-5), visits[["a", "b"]]
    with pytest.raises(ValueError, match="outlier_rate"):
        budget.fit(x, outlier_rate=2, **BUDGET)
    assert budget.fit(visits, person="who", **BUDGET).n == PEOPLE
    with pytest.raises(ValueError, match="either people or single rows"):
        budget.fit(x, **BUDGET)


def test_the_wrappers_pass_people_on(visits):
    x, who = visits[["a", "b"]].to_numpy(), visits["who"].to_numpy()
    whitener = PrivateWhitener(**BUDGET, random_state=0)
    assert whitener.fit_transform(visits, person="who").shape == x.shape
    assert whitener.feature_names_in_.tolist() == ["a", "b"] and whitener.result_.n == PEOPLE
    assert whitener.fit(x, person=who).result_.n == PEOPLE
    assert Whitening.fit(x, person=who, **BUDGET).result.n == PEOPLE
    with pytest.raises(ValueError, match="no named columns"):
        whitener.fit(x, person=0)


@pytest.mark.parametrize("shared", [True, False])
def test_classes_count_people(visits, shared):
    labels = (visits["who"].factorize()[0] % 3 == 0) * 1
    table = visits.assign(b=visits["b"] + 2 * labels)
    options = {"person": "who", "shared_covariance": shared, "key": KEY, **BUDGET}
    layer = ClassGaussians.fit(table, labels, 2, **options)
    assert layer.privacy.neighbours == "replace one person"
    assert_allclose(layer.sizes, [4000, 2000], atol=60)
    for label, result in enumerate(layer.results):
        assert_allclose(result.mean, by_person(table[labels == label])[0], atol=0.1)


def test_a_person_joins_the_class_of_a_random_labelled_row():
    owners, labels = np.repeat(np.arange(4000), 5), np.tile([0.0, 1, 1, 1, 9], 4000)
    joined, kept = one_class_each(labels, owners, 2, dpg.secret_key(KEY))
    assert set(joined) == {0, 1} and joined.mean() == pytest.approx(0.75, abs=0.025)
    assert (kept == np.where(labels == joined[owners], owners, -1)).all()


def test_a_class_holds_its_first_members_whole_and_a_blank_in_each_spare_slot():
    rows, owners = np.arange(6.0)[:, None], np.array([2, 0, -1, 2, 1, 3])
    members, priority = np.array([True, False, True, True]), np.array([3, 1, 2, 0])

    def seated(slots):
        people = class_people(rows, owners, members, priority, np.array(slots))
        spans = zip(people.starts, people.counts, strict=True)
        return [
            np.nan_to_num(people.x[people.order[i : i + k], 0], nan=-1).tolist() for i, k in spans
        ]

    assert seated([1, 0]) == [[0, 3], [5]]
    assert seated([3, 0, 1, 2]) == [[0, 3], [1], [-1], [5]]
