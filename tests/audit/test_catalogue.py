import importlib
import pkgutil

import numpy as np
import pytest

import dpgauss_jax.estimators
from dpgauss_jax.audit import checks
from dpgauss_jax.audit.catalogue import planted, replays, statistics
from dpgauss_jax.estimators.fit import METHODS
from dpgauss_jax.privacy.door import Statistic, Viewed

CHECKS = {(check.group, check.name): check for check in checks()}


def test_the_catalogue_leaves_out_no_statistic_and_no_method():
    for module in pkgutil.walk_packages(dpgauss_jax.estimators.__path__, "dpgauss_jax.estimators."):
        importlib.import_module(module.name)
    kinds = [Statistic]
    for kind in kinds:
        kinds += kind.__subclasses__()
    defined = {c for c in kinds[1:] if c.__module__.startswith("dpgauss_jax")} - {Viewed}
    assert defined == {type(statistic) for statistic in statistics.door_statistics().values()}
    assert {s.options.get("method", "adaptive") for s in replays.SETUPS.values()} == set(METHODS)


@pytest.mark.parametrize("name", planted.BUGS)
def test_a_planted_bug_is_caught_and_its_repair_is_cleared(name):
    check = CHECKS["planted", name]
    assert check.passed(check.run(effort=0.25))
    mended = check._replace(attack=lambda settings: check.attack(settings, bug=False))
    assert not mended.run(effort=0.25).violated


@pytest.mark.parametrize(
    ("group", "name", "dtype"),
    [
        ("statistics", "Moments, trimmed (nuclear)", "float32"),
        ("statistics", "VectorSum (euclidean)", "float64"),
        ("statistics", "class sizes (l1)", "float32"),
        ("statistics", "Pairs (l1)", "float64"),
        ("scores", "removal cost, mean", "float32"),
        ("scores", "median scores (max)", "float64"),
    ],
)
def test_sensitivities_hold_and_are_tight(group, name, dtype):
    worst = CHECKS[group, name].run(dtype=dtype)
    assert 0.99 < worst.ratio <= 1 and worst.first.dtype == np.dtype(dtype)


@pytest.mark.parametrize(
    "name", ["two-sided Wishart", "exponential", "door, Gaussian in three steps", "door, cube"]
)
def test_mechanisms_hold_under_audits_that_have_power(name):
    audit = CHECKS["mechanisms", name].run(effort=0.25)
    assert audit.epsilon > 0.3 and not audit.violated


def test_the_default_method_holds_under_an_audit_that_would_see_halved_noise():
    audit = CHECKS["methods", "adaptive: estimates"].run(effort=0.75)
    assert audit.claimed_mu / 2 < audit.mu and not audit.violated


def test_no_statistic_is_moved_further_by_a_person_than_by_a_row():
    ratios = [c.run().ratio for (_, name), c in CHECKS.items() if name.endswith("by person")]
    assert len(ratios) > 20 and min(ratios) > 0.45 and 0.99 < np.median(ratios) < max(ratios) <= 1
