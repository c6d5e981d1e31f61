"""A privacy budget, and its exact conversion to Gaussian differential privacy."""

import functools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy import special

from dpgauss_jax.precision import is_traced

# The part of min(epsilon, 1), and of delta, that pays for floating-point noise (see `grid`).
ROUNDING_RESERVE = 2.0**-9
# The most accounts that one release covers: per-class fits have three.
MOST_RUNS = 3
# Beyond this the noise is far below rounding error; spending less than was offered is always safe.
LARGEST_EPSILON = 1e12
# Gauss-Legendre nodes for `gaussian_delta`, whose integrand is smooth over an interval under 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def public_number(name: str, value: Any) -> float:
    """`value` as a float, or an error that names the argument."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a plain number, not a traced value: close over it, or mark it static"
        )
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """`value` as a positive, finite float, or an error that names the argument."""
    number = public_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}")
    return number


def _log_gaussian_delta(mu: Any, epsilon: Any) -> Any:
    # delta = phi(a) (M(a) - M(a + mu)), with M the Mills ratio and a = epsilon/mu - mu/2.
    def mills(t: Any) -> Any:
        return math.sqrt(math.pi / 2) * special.erfcx(t / math.sqrt(2))

    with np.errstate(all="ignore"):
        start = np.divide(epsilon, mu) - mu / 2
        # For a small mu the difference would cancel, so its derivative is integrated.
        points = start[..., None] + np.multiply.outer(mu, (_NODES + 1) / 2)
        integral = mu / 2 * ((1 - points * mills(points)) @ _WEIGHTS)
        difference = np.where(mu < 1, integral, mills(start) - mills(start + mu))
        found = np.log(difference) - start**2 / 2 - math.log(2 * math.pi) / 2
    # Beyond these, delta is under the smallest float, or 1 to rounding.
    return np.where(start > 40, -np.inf, np.where(start < -10, 0.0, found))


def gaussian_delta(mu: float, epsilon: float) -> float:
    """The smallest delta for which mu-Gaussian DP implies (epsilon, delta)-DP."""
    return math.exp(_log_gaussian_delta(positive_number("mu", mu), epsilon))


def gaussian_mus(epsilons: Any, delta: float) -> Any:
    """For each epsilon, the largest mu for which mu-Gaussian DP implies (epsilon, delta)-DP."""
    # The margin exceeds the error of evaluating delta, and the lower end is returned.
    target = math.log(delta) - 1e-10
    low, high = np.full(np.shape(epsilons), -744.0), np.full(np.shape(epsilons), 20.0)
    for _ in range(64):
        middle = (low + high) / 2
        within = _log_gaussian_delta(np.exp(middle), epsilons) <= target
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    return np.exp(low) * (1 - 1e-12)


@functools.lru_cache(maxsize=1024)
def _gaussian_mu(epsilon: float, delta: float) -> float:
    return float(gaussian_mus(epsilon, delta))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Budget:
    """An (epsilon, delta) guarantee for replacing one row. `delta=0` is pure DP."""

    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        epsilon = positive_number("epsilon", self.epsilon)
        delta = public_number("delta", self.delta)
        if not 0 <= delta < 1:
            raise ValueError(
                f"delta must be at least 0 and below 1, got {delta}: use 0 for pure DP, or a "
                "number well below 1/rows such as 1e-6"
            )
        object.__setattr__(self, "epsilon", epsilon)
        object.__setattr__(self, "delta", delta)

    @property
    def pure(self) -> bool:
        """Whether delta is 0."""
        return self.delta == 0

    @property
    def mu(self) -> float:
        """The largest mu for which mu-Gaussian DP meets this budget."""
        if self.pure:
            raise ValueError("Gaussian noise cannot give pure DP: use delta > 0")
        return _gaussian_mu(min(self.epsilon, LARGEST_EPSILON), self.delta)

    @property
    def rounding_epsilon(self) -> float:
        """The epsilon that estimators set aside for floating-point noise."""
        return ROUNDING_RESERVE * min(self.epsilon, 1.0)

    @property
    def strength(self) -> float:
        """What is left to divide among steps: epsilon under pure DP, otherwise mu."""
        epsilon = min(self.epsilon, LARGEST_EPSILON) - self.rounding_epsilon
        if self.pure:
            return epsilon
        return _gaussian_mu(epsilon, self.delta * (1 - self.rounding_epsilon))
