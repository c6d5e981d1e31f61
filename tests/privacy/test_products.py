"""The accelerator's path, taken on the CPU."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import devices
from dpgauss_jax.data.rows import MAX_BLOCK_ROWS, HostRows
from dpgauss_jax.data.streams import from_batches
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.door import tally
from dpgauss_jax.privacy.mechanisms import laplace_mechanism
from dpgauss_jax.privacy.products import QUANTUM, exact_gram, quantised
from dpgauss_jax.privacy.statistics import Moments, View
from dpgauss_jax.symmetric import smat

D = 64


@pytest.fixture(autouse=True)
def x64():
    with float64_scope():
        yield


def whitening(condition, units):
    """A matrix that whitens rows with these units, and its inverse."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
    roots = np.geomspace(1, condition, D)
    return (basis / roots).T / units, units[:, None] * basis * roots


def test_the_gram_matrix_of_a_full_block_is_exact():
    most = 2**21 - 1
    counts = np.random.default_rng(0).integers(-most, most + 1, (5, MAX_BLOCK_ROWS))
    counts[0], counts[1] = most, -most
    np.testing.assert_array_equal(jax.jit(exact_gram)(counts.astype(np.int32)), counts @ counts.T)


def test_quantising_never_lengthens_an_entry():
    values = np.append(np.linspace(-1, 1, 1001), [1 + 1e-15, -1 - 1e-15, 1e-300])[None]
    found = np.asarray(quantised(jnp.asarray(values))) * QUANTUM
    assert (np.abs(found) <= np.minimum(np.abs(values), 1 - QUANTUM)).all()
    assert np.abs(found - values).max() < 1.001 * QUANTUM


@pytest.mark.parametrize(("condition", "single"), [(1.0, True), (300.0, True), (1e7, False)])
def test_whitening_stays_accurate_in_any_units_or_falls_back(condition, single):
    units = np.geomspace(1e-100, 1e100, D)
    matrix, colour = whitening(condition, units)
    z = np.random.default_rng(1).normal(size=(D, 50)) * np.geomspace(1, 1e60, 50)
    view = View(1e5 * units, matrix).for_accelerator()
    found = view(jnp.asarray((colour @ z).T + view.centre), np.ones(50, bool)).z
    assert (view.single is not None) == single
    assert (np.linalg.norm(found - z, axis=0) < 1e-4 * np.linalg.norm(z, axis=0)).all()


@pytest.mark.parametrize("condition", [1.0, 1e7])
def test_a_traced_matrix_makes_the_same_choice(condition):
    matrix, colour = whitening(condition, np.ones(D))
    block = jnp.asarray((colour @ np.random.default_rng(1).normal(size=(D, 50))).T)

    def whitened(matrix):
        return View(np.zeros(D), matrix).for_accelerator()(block, np.ones(50, bool)).z

    error = np.abs(jax.jit(whitened)(matrix) - matrix @ np.asarray(block).T).max()
    assert 1e-7 < error < 1e-5 if condition == 1 else error < 1e-7


@pytest.mark.parametrize("cell", [np.nan, np.inf, 1e150, 0.0])
def test_a_row_leaves_the_others_exactly_as_they_were(cell):
    view = View(np.zeros(D), whitening(10.0, np.ones(D))[0]).for_accelerator()
    block, valid = jnp.asarray(np.random.default_rng(1).normal(size=(50, D))), np.ones(50, bool)
    before, after = view(block, valid).z, view(block.at[0].set(cell), valid).z
    np.testing.assert_array_equal(before[:, 1:], after[:, 1:])


class Fade(eqx.Module):
    def __call__(self, z, squared_norm):
        return 0.5 + z[0]


def moments():
    return Moments(View(np.zeros(D), np.eye(D) + 0.1, Fade()), np.asarray(9.0), np.asarray(0.2))


def test_a_weighted_term_is_positive_semidefinite_with_the_proved_trace():
    statistic = moments().for_accelerator()
    term = jax.jit(lambda row: statistic.block_sum(row[None], jnp.ones(1, bool)))
    rows = np.random.default_rng(2).normal(size=(200, D)) * np.geomspace(1e-7, 1e3, 200)[:, None]
    for row in rows:
        matrix = smat(np.asarray(term(row)))
        weight = matrix[0, 0]
        # Less (1 - a^2) w in the corner, it is w p p^T with p in the unit ball.
        matrix[0, 0] = 0.2 * weight
        values = np.linalg.eigvalsh(matrix)
        assert np.abs(values[:-1]).max() < 1e-15 and values[-1] <= weight * (1 + 1e-14) <= 1 + 1e-14


@pytest.mark.parametrize("source", [HostRows, lambda x: from_batches(np.array_split(x, 7))])
def test_a_pass_on_an_accelerator_gives_the_weighted_moments(source, monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")
    x = np.random.default_rng(3).normal(size=(17_000, D))
    z = x @ (np.eye(D) + 0.1)
    weights = np.clip(0.5 + z[:, 0], 0, 1)
    z *= np.minimum(1, 9 / np.linalg.norm(z, axis=1))[:, None]
    (total,) = tally(source(np.vstack([x, np.full(D, np.nan)])), moments())
    count, first, second = moments().unpack(total._steps * total.step)
    assert count == pytest.approx(weights.sum(), rel=1e-6)
    np.testing.assert_allclose(first, weights @ z, atol=1e-5 * count)
    # Float64 would be far closer than the lower end.
    assert 1e-8 < np.abs(second - (weights * z.T) @ z).max() / count < 2e-5


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_a_device_without_float64_is_refused(platform, monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: platform)
    with pytest.raises(RuntimeError, match=f"float64.*{platform}.*default_device"):
        dpg.fit(np.zeros((10, 2)), epsilon=1.0, delta=1e-6)
    with pytest.raises(RuntimeError, match="float64"):
        laplace_mechanism(np.zeros(41), sensitivity=1.0, epsilon=1.0)


def test_the_default_device_decides(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert devices.on_accelerator()
    with jax.default_device(jax.devices("cpu")[0]):
        assert not devices.on_accelerator()
        devices.check_device(jnp.zeros(1))
