import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic
from dpgauss_jax.audit.candidates import hostile_rows
from dpgauss_jax.estimators.adaptive import rounds
from dpgauss_jax.estimators.arguments import MAX_COLUMNS
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.rough import RoughMoments, RoughView, steps_in_a_unit
from dpgauss_jax.privacy.statistics import Moments, View

D = 64
ROUGH = RoughView(np.zeros(D), np.eye(D, dtype=np.float32), np.ones(D))


def sums(statistic, x):
    with float64_scope():
        run = jax.jit(lambda statistic, x: statistic.block_sum(x, np.ones(len(x), bool)))
        return statistic.unpack(np.asarray(run(statistic, x)))


def test_rough_moments_are_the_plain_ones_to_a_percent():
    x, settings = np.random.default_rng(0).normal(size=(3000, D)), (np.array(8.0), np.array(0.1))
    count, first, second = sums(RoughMoments(ROUGH, *settings), x)
    _, plain_first, plain = sums(Moments(View(np.zeros(D), np.eye(D)), *settings), x)
    assert count == 3000 and np.abs(first - plain_first).max() < 5
    assert np.abs(second - plain).max() < 0.02 * 3000


@pytest.mark.parametrize("radius", [1.0, 0.0, np.nan])
def test_no_row_leaves_the_unit_ball_whatever_norm_it_was_given(radius):
    z = np.vstack([hostile_rows(D, np.float32), 3 * np.eye(D), np.full((1, D), 0.126)]).T
    statistic = RoughMoments(ROUGH, np.array(radius), np.array(0.0))
    with float64_scope():
        for claimed in (0.0, 1.0, np.nan):
            for row in z.T:
                count, _, second = statistic._sums(row[:, None], np.array([claimed]), np.ones(1))
                assert np.trace(second) <= count <= 1


def test_a_full_block_of_the_largest_entries_sums_exactly():
    statistic = RoughMoments(ROUGH, np.array(1.0), np.array(0.0))
    count, _, second = sums(statistic, np.tile(np.eye(1, D), (8192, 1)))
    entry = 127 / steps_in_a_unit(D)
    assert count == 8192 and second[0, 0] == pytest.approx(8192 * entry**2, rel=1e-14)
    assert steps_in_a_unit(MAX_COLUMNS) ** 2 < 2**24


def test_early_rounds_in_float32_cost_no_accuracy(monkeypatch):
    truth = synthetic.random_gaussian(0, D, kappa=1e3, radius=100)
    x, used = synthetic.draw(1, truth, 40_000), []
    monkeypatch.setattr(rounds, "RoughView", lambda *parts: used.append(1) or RoughView(*parts))

    def error():
        result = dpg.fit(x, epsilon=5.0, delta=1e-6, key=jax.random.key(0))
        return metrics.relative_frobenius_error(result, dpg.Gaussian(x.mean(0), np.cov(x.T)))

    rough = error()
    monkeypatch.setattr(rounds, "products_dominate", lambda rows: False)
    assert used and rough == pytest.approx(error(), rel=0.02)
