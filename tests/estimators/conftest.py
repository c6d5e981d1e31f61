import jax
import pytest

from dpgauss_jax.estimators.adaptive.problem import STEPS
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account


@pytest.fixture
def in_scope():
    """The settings under which `fit` runs each step."""
    with float64_scope():
        yield


@pytest.fixture
def account():
    return Account.open(Budget(1.0, 1e-6), jax.random.key(0), STEPS)
