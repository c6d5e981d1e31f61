"""One entry of the catalogue."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np

from dpgauss_jax.audit.inference import Audit
from dpgauss_jax.audit.replay import Replay
from dpgauss_jax.audit.sensitivity import WorstPair
from dpgauss_jax.precision import float64_scope

Group = Literal["statistics", "scores", "mechanisms", "methods", "replays", "planted"]
Finding = WorstPair | Audit | Replay

# A run of the whole catalogue makes about a hundred tests, some of claims that are exactly tight.
CONFIDENCE = 0.9999


class Settings(NamedTuple):
    """What a check may vary. `effort` multiplies its number of trials."""

    key: jax.Array
    dtype: np.dtype
    effort: float

    def trials(self, usual: int) -> int:
        return max(16, round(usual * self.effort))


class Check(NamedTuple):
    """A claim, and a way to attack it. A planted bug's claim is false; all others must hold."""

    group: Group
    name: str
    attack: Callable[[Settings], Finding]
    quick: bool = False

    def run(self, *, seed: int = 0, dtype: str = "float64", effort: float = 1.0) -> Finding:
        """Attack the claim. A sensitivity check uses rows of type `dtype`."""
        with float64_scope():
            finding = self.attack(Settings(jax.random.key(seed), np.dtype(dtype), effort))
        if isinstance(finding, WorstPair):
            return jax.tree.map(np.asarray, finding)
        return finding

    def passed(self, finding: Finding) -> bool:
        """Whether a true claim stood, or a planted bug was caught."""
        return bool(finding.violated) == (self.group == "planted")


def normal_rows(n: int, d: int) -> np.ndarray:
    """The same standard normal table every time."""
    return np.random.default_rng(0).normal(size=(n, d))
