import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.precision import in_float64, is_staging


@in_float64
def tiny_step(x):
    """1e-12 in float64, and 0 in float32. `argmax` is among the rules that narrow when lowered."""
    x = x.astype(jnp.float64)
    return ((x + 1e-12) - x)[jnp.argmax(x)]


@pytest.mark.parametrize(
    "transform",
    [
        jax.vmap,
        lambda f: jax.jit(jax.vmap(f)),
        lambda f: jax.vmap(jax.jit(f)),
        lambda f: lambda x: jax.lax.map(f, x),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float64_survives_an_outer_transform(transform, dtype):
    result = transform(tiny_step)(np.arange(6, dtype=dtype).reshape(2, 3))
    np.testing.assert_allclose(result, 1e-12, rtol=1e-3)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))])
def test_composite_operations_stay_in_float64(transform):
    """Newer JAX records `searchsorted` whole, and expands it when the outer program is lowered."""
    position = in_float64(
        lambda x: jnp.searchsorted(x + jnp.arange(3.0) * 1e-12, x[0] + np.float64(1.5e-12))
    )
    assert transform(position)(np.zeros((2, 3), np.float32) + 1).tolist() == [2, 2]


def test_narrowing_under_vmap_draws_no_warning():
    assert jax.vmap(in_float64(jnp.isinf))(np.array([1e300, 1.0])).tolist() == [True, False]


def test_a_numpy_array_keeps_its_digits_even_when_closed_over():
    difference, values = in_float64(lambda x: x[0] - x[1]), np.array([1e9 + 0.25, 1e9])
    assert difference(values) == 0.25
    assert jax.jit(lambda: difference(values))() == 0.25


def test_staging_is_seen_with_no_traced_argument():
    assert not is_staging()
    assert jax.jit(is_staging)()


def test_an_array_that_was_closed_over_still_suits_a_plain_jit():
    x, total = np.ones(300), in_float64(lambda x, y: x.sum() + y)
    held = jax.jit(lambda y: total(x, y)).trace(1.0)
    assert jax.jit(lambda x: x + 1)(x).dtype == np.float32 and held.lower().compile()(1.0) == 301
