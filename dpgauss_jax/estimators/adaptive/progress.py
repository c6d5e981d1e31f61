"""The public state between rounds, and what it says the next round should be."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.filter.hunt import Hunt
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tails import Loss
from dpgauss_jax.estimators.adaptive.tuning import TUNING
from dpgauss_jax.privacy.door import Account


class Last(NamedTuple):
    """The latest round: its frame's scales, its noisy number of rows, its radius and its loss."""

    squared_scales: Float[Array, " d"]
    rows: Float[Array, ""]
    radius: Float[Array, ""]
    loss: Loss
    # The noise in a count of rows.
    count_noise: Float[Array, ""]

    @property
    def unseen(self) -> Float[Array, ""]:
        """That noise, as a part of the rows."""
        return self.count_noise / self.rows


class Progress(NamedTuple):
    """Everything that one round hands to the next."""

    belief: Belief
    account: Account
    rounds: Int[Array, ""]
    last: Last
    hunt: Hunt | None
    # What the next round spends, unless it is the last.
    pace: Float[Array, ""]
    # Whether whitening was given up, because a few rows leave a direction that is thin in the rest.
    overshot: Bool[Array, ""] = np.False_

    @classmethod
    def start(cls, problem: Problem, belief: Belief, account: Account) -> "Progress":
        """Before the first round."""
        zero = np.zeros(())
        last = Last(belief.frame.squared_scales, zero, zero, Loss.none(), zero)
        hunt = Hunt.start(problem.d) if problem.robust else None
        return cls(belief, account, zero.astype(np.int64), last, hunt, problem.round_share(account))

    @property
    def tolerance(self) -> Float[Array, ""]:
        """A variance that is off by a smaller factor is not worth what a round costs."""
        return 1 + TUNING.steady * self.pace**0.5

    @property
    def steady(self) -> Bool[Array, ""]:
        """Whether the last round left the columns' scales about as they were."""
        return self.belief.change < self.tolerance

    def affords_round(self) -> Bool[Array, ""]:
        """Whether another round would leave enough for the last."""
        left = self.account.remaining - self.pace
        return (left > TUNING.reserve) & (self.rounds < TUNING.most_rounds)

    def wants_round(self, problem: Problem) -> Bool[Array, ""]:
        """Whether the next release should leave some budget for another."""
        belief, account = self.belief, self.account
        left = account.remaining - self.pace
        if self.hunt is None:
            # Whitening blows up rare values, so rows that have them get only cheap rounds.
            worthwhile = ~belief.settled & (problem.gaussian | (left > TUNING.heavy_reserve))
            worthwhile = (worthwhile & problem.can_whiten(account) | ~self.steady) & ~self.overshot
        else:
            worthwhile = ~self.hunt.clean
        # Even with scarce rows one round pays: it corrects the scales, and its reading is kept.
        first = self.rounds == 0
        usual = worthwhile & self.affords_round() | first
        return xp.where(problem.shared, first & problem.can_shrink(account), usual)

    def paced(self, problem: Problem, share: Any, surprised: Any) -> "Progress":
        """After a round that spent `share`. Only more budget keeps a thin tail in sight."""
        dearer = surprised | ~(problem.gaussian | self.steady)
        wanted = share * xp.where(surprised, 1.0, TUNING.escalation)
        pace = xp.clip(wanted, self.pace, TUNING.dear_round_share)
        return self._replace(pace=xp.where(dearer, pace, self.pace))
