import numpy as np
import pytest

from dpgauss_jax.estimators.adaptive.filter.cuts import BINS, Histograms, cut, profiles
from dpgauss_jax.estimators.adaptive.filter.trim import Trim
from dpgauss_jax.privacy.statistics import View

pytestmark = pytest.mark.usefixtures("in_scope")

N, D, RATE, NOISE = 20_000, 4, 0.05, 10.0
BAD = np.arange(N) < RATE * N
Z = np.random.default_rng(0).normal(size=(N, D))


def verdict(z, room=1.3 * RATE * N):
    statistic = profiles(View(np.zeros(D), np.eye(D)), np.eye(D)[:2], np.ones(2, bool))
    counts = statistic.block_sum(z, np.ones(N, bool)).reshape(-1, BINS)
    counts = np.random.default_rng(1).normal(counts, NOISE)
    seen = Histograms(statistic, counts, 0 * counts, 0 * counts + NOISE**2, np.ones(3, bool))
    found = cut(Trim.empty(D), seen, np.array([room, RATE * N]), RATE)
    return found, found.trim(z.T, np.sum(z**2, axis=1))


def clustered(column, place):
    z = Z.copy()
    z[BAD, column] = place + 0.1 * Z[BAD, column]
    return z


def test_gaussian_rows_are_left_alone():
    found, weights = verdict(Z)
    assert not found.found and found.surplus == 0 and (weights == 1).all()


@pytest.mark.parametrize(("column", "place"), [(0, 2.6), (1, -4.0), (0, 50.0), (3, 9.0)])
def test_a_cluster_is_cut_along_its_direction_or_else_by_its_norm(column, place):
    found, weights = verdict(clustered(column, place))
    assert found.found and found.trim.used == (column < 2)
    assert weights[BAD].mean() < 0.1 and weights[~BAD].mean() > 0.98


def test_a_cluster_that_there_is_no_room_to_cut_is_reported():
    found, weights = verdict(clustered(0, 50.0), room=100)
    assert (weights == 1).all()
    assert found.surplus == pytest.approx(BAD.sum(), rel=0.25)
