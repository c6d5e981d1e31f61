import jax
import numpy as np
import pytest
from scipy import special, stats

from dpgauss_jax.privacy.selection import NO_SELECTION, dp_selection, selection_margin

OPTIONS = {"sensitivity": 2.0, "epsilon": 1.0, "delta": 1e-3}
KEYS = jax.random.split(jax.random.key(0), 8000)


@jax.jit
def choices(scores):
    return jax.vmap(lambda key: dp_selection(scores, threshold=10, key=key, **OPTIONS))(KEYS)


def test_outcomes_follow_the_paper():
    scores = np.array([34.0, 38, 42, 46])
    noise = stats.laplace(-2 * (1 + 2 * np.log(1e3)), 4)
    accepted = special.softmax(scores / 8) * (1 - noise.cdf(10 - scores) / noise.cdf(0))
    counts = np.bincount(np.asarray(choices(scores)) + 1)
    expected = len(KEYS) * np.append(1 - accepted.sum(), accepted)
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_a_score_under_the_threshold_is_never_selected():
    assert (choices(np.array([9.99, 9, 0, np.nan])) == NO_SELECTION).all()


def test_the_margin_bounds_the_chance_of_no_selection():
    best = 10 + selection_margin(4, 0.05, **OPTIONS)
    assert (choices(np.array([best, *[best - 30] * 3])) == NO_SELECTION).mean() < 0.05


def test_a_budget_too_small_to_cover_rounding_is_an_error():
    with pytest.raises(ValueError, match="cover rounding"):
        dp_selection([1.0], threshold=0, **{**OPTIONS, "epsilon": 1e-20})


def test_an_infinite_score_is_selected_and_a_missing_one_is_not():
    assert (choices(np.array([np.nan, np.inf, -np.inf, 1e30])) == 1).all()
