import sys

import numpy as np
import pytest
from dp_accounting import NeighboringRelation
from dp_accounting.pld import PLDAccountant
from dp_accounting.rdp import RdpAccountant

from dpgauss_jax.estimators.per_class import split_budget
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.export import gaussian_mu, to_dp_event, to_pld
from dpgauss_jax.privacy.ledger import door_mu
from dpgauss_jax.privacy.report import Privacy, Spending, SweptPrivacy

REPLACE = {"neighboring_relation": NeighboringRelation.REPLACE_ONE}


def record(epsilon, delta, composition, shares=(0.4,)):
    return Privacy(epsilon, delta, Spending(("all",), np.array(shares), composition))


GAUSSIAN, PURE = record(1.0, 1e-6, "gaussian"), record(1.0, 0.0, "basic")
STABLE = record(1.0, 1e-6, "basic")


@pytest.mark.parametrize(
    ("kind", "privacy", "low", "high"),
    [
        (PLDAccountant, GAUSSIAN, 1.0, 1.02),
        (RdpAccountant, GAUSSIAN, 1.0, 1.12),
        (RdpAccountant, PURE, 0.9999, 1.02),
    ],
)
def test_an_accountant_recovers_the_whole_budget(kind, privacy, low, high):
    accountant = kind(**REPLACE)
    accountant.compose(to_dp_event(privacy, accountant))
    assert low <= accountant.get_epsilon(1e-6) <= high


@pytest.mark.parametrize("kind", [PLDAccountant, RdpAccountant])
def test_a_repeated_pure_release_is_counted_every_time(kind):
    accountant = kind(**REPLACE)
    accountant.compose(to_dp_event(PURE, accountant), 10)
    assert accountant.get_epsilon(1e-6) > 9.99


@pytest.mark.parametrize("privacy", [GAUSSIAN, PURE, STABLE])
def test_a_distribution_recovers_the_whole_budget(privacy):
    assert 0.9999 <= to_pld(privacy, interval=1e-3).get_epsilon_for_delta(1.001e-6) <= 1.02


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 10.0])
def test_the_cost_covers_per_class_fits(epsilon):
    sizes, fits = map(door_mu, split_budget(Budget(epsilon, 1e-6)))
    assert np.linalg.norm([sizes, fits, fits]) <= gaussian_mu(record(epsilon, 1e-6, "gaussian"))


def test_what_cannot_be_exported_soundly_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="REPLACE_ONE"):
        to_dp_event(GAUSSIAN, PLDAccountant())
    with pytest.raises(ValueError, match="to_pld"):
        to_dp_event(STABLE, PLDAccountant(**REPLACE))
    with pytest.raises(ValueError, match="batch"):
        to_pld(record(1.0, 1e-6, "gaussian", [[0.4], [0.4]]))
    with pytest.raises(TypeError, match="result"):
        to_pld(Budget(1.0, 1e-6))
    with pytest.raises(TypeError, match="PLDAccountant"):
        to_dp_event(GAUSSIAN, None)
    monkeypatch.setitem(sys.modules, "dp_accounting", None)
    with pytest.raises(ImportError, match=r"dpgauss-jax\[accounting\]"):
        to_pld(GAUSSIAN)


@pytest.mark.parametrize("epsilon", [np.uint32(2), np.float32(4.3768845)])
def test_a_traced_epsilon_costs_the_same_in_any_type(epsilon):
    swept = SweptPrivacy(np.asarray(epsilon), 0.0, PURE.spending)
    assert gaussian_mu(swept) == gaussian_mu(record(float(epsilon), 0.0, "basic"))
