import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.bounds import Bounds, checked_bounds
from dpgauss_jax.data.recoded import recoded
from dpgauss_jax.data.rows import ArrayRows, HostRows
from dpgauss_jax.precision import float64_scope

INF, NAMES = np.inf, ("a", "b")
FRAME = pd.DataFrame({"b": [2, 3], "a": [0, 1]})


@pytest.mark.parametrize(
    ("bounds", "names", "low", "high"),
    [
        ((0, 1), None, [0, 0], [1, 1]),
        ((5, 5), None, [5, 5], [5, 5]),
        (([0, 2], [1, 3]), None, [0, 2], [1, 3]),
        (np.array([[0, 2], [1, 3]]), NAMES, [0, 2], [1, 3]),
        ((0, [1, 10**30]), None, [0, 0], [1, 1e30]),
        ((FRAME.min(), FRAME.max()), NAMES, [0, 2], [1, 3]),
        ({"b": (2, 3)}, NAMES, [-INF, 2], [INF, 3]),
        ({1: (2, 3), "column_1": [0, 1]}, None, [0, 2], [1, 3]),
        ({0: (2, 3)}, ("1", "0"), [-INF, 2], [INF, 3]),
        ({}, NAMES, [-INF, -INF], [INF, INF]),
    ],
)
def test_every_form_gives_a_range_for_each_column(bounds, names, low, high):
    assert_array_equal(checked_bounds(bounds, 2, names), [low, high])


@pytest.mark.parametrize(
    ("bounds", "names", "message"),
    [
        (([0, 3], [1, 2]), NAMES, "'b' are reversed"),
        ({"a": (0, INF)}, NAMES, "'a' must be finite"),
        ({"a": (0, None)}, NAMES, "'a' must be finite"),
        ((0, 10**400), NAMES, "must be finite"),
        ({"c": (0, 1)}, NAMES, "names 'c'.*'a', 'b'"),
        ({0: (0, 1)}, NAMES, "not a column"),
        ({True: (0, 1)}, None, "not a column"),
        ({0: (0, 1), "column_1": (0, 2)}, None, "twice"),
        (([0, 0, 0], 1), NAMES, "for 2 columns"),
        ((FRAME.min(), FRAME.max()), ("a", "c"), "labelled"),
        (("0", "1"), NAMES, "must be numbers"),
        *((wrong, NAMES, "must be {name") for wrong in (5, "01", {0, 1}, np.array(5), (0, 1, 2))),
        (FRAME, NAMES, "must be {name"),
    ],
)
def test_a_fault_is_named(bounds, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checked_bounds(bounds, 2, names)


def test_traced_bounds_are_refused():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda high: checked_bounds({"a": (0, high)}, 2, NAMES))(1.0)


def column_sums(block, present):
    return (block * present[:, None]).sum(0)


@pytest.mark.parametrize("source", [ArrayRows, HostRows])
def test_cells_are_clamped_as_they_are_read(source):
    x = np.array([[-7, 100], [1, -100], [9, 5]], np.int8)
    rows = recoded(source(x), Bounds.clamp, checked_bounds({"a": (-0.5, 2.25)}, 2, NAMES))
    with float64_scope():
        assert_array_equal(rows.sum(column_sums), [2.75, 5])
        assert_array_equal(rows.take(np.array([0, 2])).sum(column_sums), [1.75, 105])


def test_a_missing_cell_stays_missing():
    cells = np.array([[np.nan], [INF], [-INF], [1e308]])
    assert_array_equal(checked_bounds((0, 1), 1).clamp(cells), [[np.nan], [INF], [-INF], [1]])
