from fractions import Fraction

import numpy as np
import pytest

from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.exact_sum import add_steps

COUNT = 3000


def exact(first, second, steps, step):
    total = round(Fraction(first) / step) + round(Fraction(second) / step) + int(steps)
    return float((total + 1024) // 2048 * 2048 * step)


@pytest.mark.parametrize("octave", [-900, -40, 0, 700])
def test_the_result_is_the_exact_sum_rounded(octave):
    rng = np.random.default_rng(0)
    octaves = np.minimum(octave + rng.choice([5, 70, 130, 2000], (2, COUNT)), 1022)
    first, second = np.ldexp(rng.uniform(-1, 1, (2, COUNT)), octaves - rng.integers(0, 30, COUNT))
    steps = rng.integers(-(2**62), 2**62, COUNT) >> rng.integers(0, 62, COUNT)
    # Ties that only the noise breaks, and parts that cancel each other or the noise.
    second[:1000] = np.spacing(first[:1000]) * rng.choice([-0.5, -0.25, 0.5], 1000)
    second[1000:1200] = -np.nextafter(first[1000:1200], 0)
    first[1200:1400] = -steps[1200:1400] * 2.0**octave

    found = in_float64(add_steps)((first, second), steps, np.asarray(2.0**octave))
    step = Fraction(2) ** octave
    expected = np.array([exact(*terms, step) for terms in zip(first, second, steps, strict=True)])
    np.testing.assert_array_equal(found.view(np.int64), expected.view(np.int64))
    assert (first + second + steps * 2.0**octave != expected)[:1000].sum() > 100
