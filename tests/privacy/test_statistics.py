"""What the histograms count. Their sensitivities are checked in test_door.py."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.statistics import MAGNITUDE_BINS, Magnitudes, Norms, View

ZERO = MAGNITUDE_BINS // 2
OCTAVES = Magnitudes(np.array([2.0**-30]).view(np.int64), np.array([52]), np.array([True]))
ROWS = np.random.default_rng(0).standard_t(3, (500, 3))
KNOTS = np.array([0, 0.5, 2, 7, 40, 1e4])
compiled = jax.jit(lambda statistic, *block: statistic.block_sum(*block))


def summed(statistic, block, valid=None):
    valid = np.ones(len(block), bool) if valid is None else valid
    with float64_scope():
        found = statistic.block_sum(block, valid)
        assert_allclose(compiled(statistic, block, valid), found, rtol=1e-12)
    return found


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    cell=st.floats(allow_nan=False, allow_infinity=False)
    | st.builds(np.ldexp, st.sampled_from([1.0, -1.0]) | st.floats(-1, 1), st.integers(-33, 36))
)
def test_a_cell_is_sorted_by_its_sign_and_exponent_and_powers_of_two_stand_alone(cell):
    mantissa, exponent = np.frexp(abs(cell))
    outward = np.clip(2 * (exponent + 30) + (mantissa != 0.5), 1, ZERO)
    expected = np.arange(MAGNITUDE_BINS) == ZERO + np.sign(cell) * outward
    assert_array_equal(summed(OCTAVES, np.array([[cell]])), expected)


def test_only_valid_rows_and_wanted_columns_are_counted_or_paid_for():
    wanted = np.array([True, False, True])
    statistic = Magnitudes(OCTAVES.start.repeat(3), OCTAVES.shift.repeat(3), wanted)
    counts = summed(statistic, ROWS, np.arange(500) < 300).reshape(3, -1)
    assert counts.sum(axis=1).tolist() == [300, 0, 300]
    assert statistic.sensitivity.in_noise_norm == 4


def test_norms_give_exactly_what_clipping_at_any_knot_takes():
    centre, matrix = np.array([0.5, 0, -1]), np.eye(3) + 0.2
    counts = summed(Norms(View(centre, matrix), KNOTS), ROWS)
    squares = np.sum(((ROWS - centre) @ matrix.T) ** 2, axis=1)
    assert counts.sum() == pytest.approx(500)
    for knot in KNOTS:
        assert counts @ np.maximum(KNOTS - knot, 0) == pytest.approx(
            np.maximum(squares - knot, 0).sum()
        )


def test_the_last_knot_takes_all_the_norms_beyond_it():
    counts = summed(Norms(View(np.full(3, 1e6), np.eye(3)), KNOTS), ROWS, np.arange(500) < 300)
    assert counts.tolist() == [0, 0, 0, 0, 0, 300]
