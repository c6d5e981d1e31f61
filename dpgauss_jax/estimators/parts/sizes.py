"""How large a standard Gaussian row is, and the noise in a release of such rows' moments."""

import math
from typing import Any

from scipy import special

# The part of a row's squared norm given to the mean, times sqrt(d + 2). It levels the errors. A
# wide table's mean would be too noisy to centre by under the second figure.
_ANCHOR, _LEAST_ANCHOR = 0.22, 0.015


def gaussian_tail(d: Any, squared_radius: Any) -> Any:
    """The chance that a standard Gaussian row lies outside the radius."""
    return special.gammaincc(d / 2, squared_radius / 2)


def gaussian_quantile(d: Any, tail: Any) -> Any:
    """The squared radius that a standard Gaussian row exceeds with this chance."""
    return 2 * special.gammainccinv(d / 2, tail)


def anchor(d: int) -> float:
    """The part of a row's squared norm to give to the mean, when both moments are wanted."""
    return max(_ANCHOR / math.sqrt(d + 2), _LEAST_ANCHOR)


def spectral_factor(d: int, pure: bool) -> float:
    """A high quantile of the noise's spectral norm, in deviations of one `svec` entry."""
    # A difference of two Wishart matrices has a wider spectrum than the semicircle.
    return 1.665 * math.sqrt(d) + 1.8 if pure else math.sqrt(2 * d) + 1.3
