"""NumPy and JAX must give the same answers, and NumPy's must not pass through JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dpgauss_jax import backend
from dpgauss_jax.precision import float64_scope


@pytest.fixture(params=["NumPy", "JAX"])
def run(request):
    def call(function, *arrays):
        traced = request.param == "JAX"
        with float64_scope():
            found = (jax.jit(function) if traced else function)(*arrays)
        assert backend.on_jax(found) == traced
        return jax.tree.map(np.asarray, found)

    return call


def test_one_jax_array_among_the_arguments_chooses_jax():
    assert isinstance(backend.xp.stack([np.ones(2), np.ones(2)]), np.ndarray)
    assert isinstance(backend.xp.stack([np.ones(2), jnp.ones(2)]), jax.Array)
    double = backend.compiled_for_jax(lambda x: (2 * x, type(x) is np.ndarray))
    assert double(np.ones(2))[1] and not double(jnp.ones(2))[1]


def test_bits_are_read_as_another_type(run):
    found = run(lambda x: backend.bitcast(x, np.int64), np.array([1.0, -0.0, 5e-324]))
    assert found.tolist() == [1023 << 52, -(2**63), 1]
    halves = np.array([[1, 2], [3, 4]], np.uint32).T
    found = run(lambda x: backend.bitcast(x, np.uint64), halves)
    assert found.tolist() == [1 + (3 << 32), 2 + (4 << 32)]


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_leading_zeros_are_counted(run, dtype):
    powers = range(np.iinfo(dtype).max.bit_length())
    words = [np.iinfo(dtype).max, *(2**k - less for k in powers for less in (0, 1))]
    found = run(backend.leading_zeros, np.array(words, dtype))
    assert found.tolist() == [64 - word.bit_length() for word in words]


def test_a_histogram_broadcasts_its_weights(run):
    bins, weights = np.array([[0, 2, 2], [3, 0, 2]]), np.array([1, 0.5, 0.25])
    found = run(lambda *arrays: backend.histogram(*arrays, 5), bins, weights)
    assert_array_equal(found, [1.5, 0, 1, 1, 0])


def test_eigh_symmetrises_and_never_raises(run):
    values, vectors = run(backend.eigh, np.array([[2.0, 2.0], [0.0, 2.0]]))
    assert_allclose(values, [1, 3])
    assert_allclose(vectors * values @ vectors.T, [[2, 1], [1, 2]])
    assert np.isnan(run(backend.eigh, np.array([[np.inf, 0], [0, 1]]))[0]).all()


def test_loops_and_branches(run):
    def collatz(start):
        def step(state):
            n, count = state
            return backend.branch(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), count + 1

        return backend.repeat(lambda state: state[0] > 1, step, (start, np.int64(0)))

    assert run(collatz, np.int64(27)) == (1, 111)


def test_conditions_run_along_the_first_axis(run):
    then, otherwise = (np.ones(2), np.ones((2, 2))), (np.zeros(2), np.zeros((2, 2)))
    vector, matrix = run(backend.choose, np.array([True, False]), then, otherwise)
    assert (vector.tolist(), matrix.tolist()) == ([1, 0], [[1, 1], [0, 0]])
