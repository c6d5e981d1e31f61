import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpgauss_jax.data.bounds import Bounds, checked_bounds
from dpgauss_jax.estimators.adaptive.window import Span, closer_window, first_window, rank
from dpgauss_jax.privacy.statistics import Magnitudes

pytestmark = pytest.mark.usefixtures("in_scope")

NONE, STEPS = Bounds.none(1), np.float64(16)
seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def bin_of(window, cell):
    statistic = Magnitudes(window.start, window.shift, np.array([True]))
    return np.argmax(statistic.block_sum(np.array([[cell]]), np.array([True])))


def holders(window, cell):
    low, high = window.extents(NONE)
    return np.flatnonzero((low <= cell) & (cell <= high)).tolist()


def between(low, high):
    ranks = rank(np.array([low])), rank(np.array([high]))
    return closer_window(Span(*ranks, np.array([[False, False, True]])), STEPS)


@seeded
@given(
    cell=st.floats(-1e150, 1e150) | st.integers(-70, 70).map(float),
    size=st.sampled_from([None, 1.0, 1e100]),
)
def test_any_cell_lies_in_the_extent_of_its_own_bin_and_of_no_other(cell, size):
    window = first_window(NONE, size, STEPS)
    assert holders(window, cell) == [bin_of(window, cell)]


@seeded
@given(low=st.floats(1e-140, 1e140), width=st.floats(1e-15, 10), part=st.floats(0, 1))
def test_a_closer_window_splits_its_span_finely(low, width, part):
    window, cell = between(low, low + low * width), low + low * width * part
    index = bin_of(window, cell)
    assert holders(window, cell) == [index]
    least, most = (rank(end[0, index]) for end in window.extents(NONE))
    assert most - least <= 2 * (rank(np.float64(low + low * width)) - rank(np.float64(low))) / STEPS
    assert window.prior[0, index] > 100 * window.prior[0, bin_of(window, -cell)]


def test_the_prior_favours_usual_sizes_or_the_hinted_one():
    def odds(size):
        window = first_window(NONE, size, STEPS)
        return window.prior[0, bin_of(window, 10.0)] / window.prior[0, bin_of(window, 1e8)]

    assert odds(None) > 10 and odds(1e8) < 0.1


@pytest.mark.parametrize(
    ("bounds", "cell", "widest"),
    [((1990, 2020), 2001.5, 4), ((-2020, -1990), -2001.5, 4), ((-1e30, 1e30), 10.0, 8)],
)
def test_narrow_bounds_are_looked_into_and_loose_ones_hide_nothing(bounds, cell, widest):
    ranges = checked_bounds(bounds, 1)
    window = first_window(ranges, None, STEPS)
    low, high = window.extents(ranges)
    assert 0 < (high - low)[0, bin_of(window, cell)] <= widest
    assert (low.min(), high.max()) == bounds
