"""A release's cost in the terms of dp-accounting, to compose it with other people's mechanisms.

The cost is that of the whole budget. What a fit happened to spend depends on its own noisy
results, and an accountant that was told only that would not be sound.
"""

import dataclasses
import importlib
import math
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

from scipy import special

from dpgauss_jax.privacy.budget import MOST_RUNS, Budget
from dpgauss_jax.privacy.ledger import door_mu, pure_mu
from dpgauss_jax.privacy.report import Privacy

if TYPE_CHECKING:
    from dp_accounting import DpEvent, PrivacyAccountant
    from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution

__all__ = ["gaussian_mu", "to_dp_event", "to_pld"]

# Beyond this, randomised response's chance of a lie is lost in rounding.
_LARGEST_PURE_EPSILON = 30.0


def _library() -> ModuleType:
    try:
        return importlib.import_module("dp_accounting")
    except ImportError as error:
        raise ImportError(
            "Export needs dp-accounting: pip install 'dpgauss-jax[accounting]'"
        ) from error


class _HasPrivacy(Protocol):
    @property
    def privacy(self) -> Privacy: ...


# A result, a fitted layer, or the guarantee of either.
Release = Privacy | _HasPrivacy


def _record(release: Release) -> Privacy:
    privacy = getattr(release, "privacy", release)
    if not isinstance(privacy, Privacy):
        raise TypeError(f"expected a result or its `privacy`, got {type(release).__name__}")
    if privacy.spending.shares.ndim > 1:
        raise ValueError("each member of a batch is a release: export result[i] for each i")
    # A traced epsilon keeps the caller's type, in which SciPy would round or wrap.
    return dataclasses.replace(privacy, epsilon=Budget(privacy.epsilon, privacy.delta).epsilon)


def gaussian_mu(release: Release) -> float:
    """A mu for which the release is mu-Gaussian DP, and so (mu^2 / 2)-zCDP, rounding included."""
    privacy = _record(release)
    if privacy.delta == 0:
        return pure_mu(privacy.epsilon)
    if privacy.spending.composition != "gaussian":
        raise ValueError("this release has only an (epsilon, delta) guarantee: use to_pld")
    return door_mu(Budget(privacy.epsilon, privacy.delta), MOST_RUNS)


def to_dp_event(release: Release, accountant: "PrivacyAccountant") -> "DpEvent":
    """The event to pass to `accountant.compose`. The accountant's neighbours must be REPLACE_ONE.

    The event is only right for that kind of accountant: under REPLACE_ONE the PLD accountant
    doubles a Gaussian event's sensitivity, and the RDP accountant does not.
    """
    library, privacy = _library(), _record(release)
    if not isinstance(accountant, library.pld.PLDAccountant | library.rdp.RdpAccountant):
        raise TypeError(f"expected a PLDAccountant or an RdpAccountant, got {accountant!r}")
    if accountant.neighboring_relation != library.NeighboringRelation.REPLACE_ONE:
        raise ValueError(
            "a release is private for replacing a row, and its number of rows is public: make the "
            "accountant with neighboring_relation=NeighboringRelation.REPLACE_ONE"
        )
    doubled = isinstance(accountant, library.pld.PLDAccountant)
    # The PLD accountant would count a repeated randomised response only once.
    if privacy.delta == 0 and privacy.epsilon <= _LARGEST_PURE_EPSILON and not doubled:
        # Randomised response on one bit is the worst of all epsilon-DP mechanisms.
        return library.RandomizedResponseDpEvent(2 * float(special.expit(-privacy.epsilon)), 2)
    return library.GaussianDpEvent((2 if doubled else 1) / gaussian_mu(privacy))


def to_pld(release: Release, *, interval: float = 1e-4) -> "PrivacyLossDistribution":
    """A pessimistic `PrivacyLossDistribution` for replacing one row, for any method.

    Prefer it for a pure release, which is much looser as a Gaussian event. `interval` is its
    `value_discretization_interval`, which distributions must share to compose.
    """
    pld, privacy = _library().pld, _record(release)
    if not 0 < interval < math.inf:
        raise ValueError(f"interval must be positive and finite, got {interval}")
    if privacy.spending.composition == "gaussian":
        return pld.privacy_loss_distribution.from_gaussian_mechanism(
            1 / gaussian_mu(privacy), value_discretization_interval=interval
        )
    parameters = pld.common.DifferentialPrivacyParameters(privacy.epsilon, privacy.delta)
    return pld.privacy_loss_distribution.from_privacy_parameters(parameters, interval)
