import numpy as np
import pytest

from dpgauss_jax.estimators.adaptive.filter.cuts import BINS, Histograms, cut, edges_for

pytestmark = pytest.mark.usefixtures("in_scope")

N, D, RATE, NOISE = 50_000, 8, 0.05, 10.0
BAD = np.arange(N) < RATE * N
Z, REFERENCE = np.random.default_rng(0).normal(size=(2, N, D))


def scores(z):
    """Of unit variance: a product of two columns, a third column, and the norm."""
    return np.stack([z[:, 1] * z[:, 2], z[:, 0], (np.sum(z**2, axis=1) - D) / np.sqrt(2 * D)])


def verdict(z, room=1.3 * RATE * N):
    edges, values = edges_for(scores(REFERENCE)), scores(z)
    counts = [
        np.bincount(np.searchsorted(*pair), minlength=BINS)
        for pair in zip(edges, values, strict=True)
    ]
    counts = np.random.default_rng(1).normal(counts, NOISE)
    seen = Histograms(edges, counts, 0 * counts, NOISE**2, 2.0)
    found = cut(seen, np.array([room, 4 * RATE * N]), RATE)
    outside = (values < found.kept[:, :1]) | (values > found.kept[:, 1:])
    return found, outside[found.cutting].any(axis=0)


def clustered(columns, place):
    z = Z.copy()
    z[np.ix_(BAD, columns)] = place + 0.1 * Z[BAD][:, columns]
    return z


@pytest.mark.parametrize("z", [Z, Z * np.r_[0.8, np.ones(D - 1)] + 0.2 * np.eye(D)[0]])
def test_gaussian_rows_are_left_alone_even_in_a_bent_frame(z):
    found, _ = verdict(z)
    assert not found.cutting.any() and found.surplus == 0


@pytest.mark.parametrize(
    ("columns", "place", "score"), [([1, 2], 2.0, 0), ([0], 2.6, 1), ([0], -50.0, 1), ([7], 9.0, 2)]
)
def test_a_cluster_is_cut_by_the_score_that_shows_it(columns, place, score):
    found, removed = verdict(clustered(columns, place))
    assert found.cutting[score] or (abs(place) > 5 and found.cutting[2])
    assert removed[BAD].mean() > 0.97 and removed[~BAD].mean() < 0.08


def test_a_deleted_tail_is_cut_so_that_it_is_refilled():
    found, _ = verdict(Z[Z[:, 0] > -1.7])
    assert found.cutting[1] and -1.7 < found.kept[1, 0] < -1.1 and found.kept[1, 1] > 100


def test_a_cluster_that_there_is_no_room_to_cut_is_reported():
    found, removed = verdict(clustered([0], 50.0), room=100)
    assert not removed.any()
    assert found.surplus == pytest.approx(BAD.sum(), rel=0.25)
