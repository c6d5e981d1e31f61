"""The mean and covariance of a sensitive table, with differential privacy and no bounds to guess.

Names load on first use, so that the command can show its help without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpgauss_jax.estimators.fit import fit
    from dpgauss_jax.estimators.planning import plan
    from dpgauss_jax.estimators.shared import BudgetExceededError, SharedBudget
    from dpgauss_jax.privacy.budget import Budget
    from dpgauss_jax.privacy.randomness import secret_key
    from dpgauss_jax.release.gaussian import Gaussian
    from dpgauss_jax.release.result import DeclinedError, ReleaseFileError, Result, load
    from dpgauss_jax.release.status import Status

__version__ = "0.1.0"
__all__ = [
    "Budget",
    "BudgetExceededError",
    "DeclinedError",
    "Gaussian",
    "ReleaseFileError",
    "Result",
    "SharedBudget",
    "Status",
    "fit",
    "load",
    "plan",
    "secret_key",
]

_HOMES = {
    "Budget": "privacy.budget",
    "BudgetExceededError": "estimators.shared",
    "DeclinedError": "release.result",
    "Gaussian": "release.gaussian",
    "ReleaseFileError": "release.result",
    "Result": "release.result",
    "SharedBudget": "estimators.shared",
    "Status": "release.status",
    "fit": "estimators.fit",
    "load": "release.result",
    "plan": "estimators.planning",
    "secret_key": "privacy.randomness",
}
_MODULES = ("audit", "bounds", "metrics", "nn", "plot", "sklearn", "synthetic")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
