"""One round of preconditioning as arithmetic: what it does to a matrix, and what that guarantees.

Rows are kept scaled so that I / kappa <= covariance <= I. A round sees an estimate of the
covariance of known accuracy, and returns a map that restores the upper bound with a smaller kappa.
docs/proofs/recursive.md derives each contraction.
"""

import math
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.estimators.recursive.oracle import Accuracy

Rule = Literal["whitening", "projection", "paper"]

# The paper's round: its accuracy, the least kappa it applies to, and its contraction.
PAPER_ACCURACY, PAPER_TARGET, PAPER_CONTRACTION = 0.01, 20.0, 0.99
_PAPER_CUT, _PAPER_SHRINK, _PAPER_VARIANCE_SCALE = 0.5, 0.9, 1.19
# However small the noise, a round trusts no eigenvalue below this: rounding could have made it.
_FINEST = 1e-7
_CUTS = np.geomspace(1e-4, 0.99, 60)


class Round(NamedTuple):
    """A round's public numbers. A projection scales eigenvalues from `cut` up by `large`."""

    kappa_before: float
    kappa: float
    absolute: float
    relative: float
    cut: float = 0.0
    large: float = 1.0
    small: float = 1.0


def check_rule(rule: str) -> None:
    """Raise unless `rule` is a `Rule`."""
    if rule not in get_args(Rule):
        raise ValueError(f"rule must be one of {get_args(Rule)}, got {rule!r}")


def plan_round(rule: Rule, kappa: float, accuracy: Accuracy) -> Round:
    """The round for this accuracy. Its `kappa` is infinite if the rule guarantees nothing."""
    absolute, relative = accuracy = accuracy._replace(absolute=max(accuracy.absolute, _FINEST))
    error = absolute + relative
    if not error < 1 or (rule == "paper" and error > PAPER_ACCURACY):
        return Round(kappa, math.inf, *accuracy)
    if rule == "whitening":
        return Round(kappa, (1 + relative + 3 * absolute * kappa) / (1 - relative), *accuracy)
    if rule == "paper":
        after = PAPER_CONTRACTION * kappa if kappa >= PAPER_TARGET else math.inf
        scale = math.sqrt(_PAPER_VARIANCE_SCALE / PAPER_CONTRACTION)
        return Round(kappa, after, *accuracy, _PAPER_CUT, _PAPER_SHRINK * scale, scale)

    # Shrink the large part until its ceiling meets the small part's, and keep the best cut.
    ceiling = _CUTS + error
    shrink = ceiling / (1 + 2 * error)
    mix = (1 - shrink) / (2 * error + shrink * (_CUTS - error))
    floor = (1 - 2 * error * mix) / (kappa + mix)
    best = np.argmax(floor / ceiling)
    after = float(ceiling[best] / floor[best]) if floor[best] > 0 else math.inf
    small = float(ceiling[best] ** -0.5)
    return Round(kappa, after, *accuracy, float(_CUTS[best]), small * shrink[best] ** 0.5, small)


def round_matrix(rule: Rule, plan: Round, estimate: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The symmetric map that a round applies to the rows."""
    values, vectors = jnp.linalg.eigh(estimate)
    if rule == "whitening":
        scales = jnp.sqrt((1 - plan.relative) / (jnp.maximum(values, 0) + plan.absolute))
    else:
        scales = jnp.where(values >= plan.cut, plan.large, plan.small)
    return (vectors * scales) @ vectors.T
