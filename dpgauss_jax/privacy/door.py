"""The one door to the rows: sum a bounded statistic, add noise, charge the budget.

`tally` gives exact integer totals, which are still private. `Account.release` is the only way to
read one. Everything here runs with x64 on and NumPy's warnings off (`float64_scope`).
"""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.backend import Array, compiled_for_jax, to_host, xp
from dpgauss_jax.data.rows import UNCOMPILED_CELLS, Present, Rows
from dpgauss_jax.devices import on_accelerator
from dpgauss_jax.once import once
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.chacha import Secret
from dpgauss_jax.privacy.grid import add_noise, added_deviation
from dpgauss_jax.privacy.noise import GaussianNoise, Noise
from dpgauss_jax.privacy.randomness import secret_key
from dpgauss_jax.privacy.report import Spending
from dpgauss_jax.privacy.traced_budget import TracedBudget

# A cell at least this large is treated as missing: its square would be near overflow.
LARGEST_CELL = 2.0**500
# Covers float64 error in bounding a row and in summing one block, for both neighbours.
_BLOCK_ERROR = 2.0**-23
# Covers rounding in adding up as many as 2^20 shares, and in turning a share into a noise scale.
_SPENDABLE = 1 - 2.0**-30
# A smaller share would need noise too wide for the grid, so it buys nothing.
_SMALLEST_SHARE = 2.0**-30
# With fewer columns, a row's products are little work beside the float64 steps around them.
_WIDE = 64

# One of an account's steps, by name or by position.
Step = str | Int[Array, ""]


class Sensitivity(NamedTuple):
    """How far replacing one row can move a sum: in the Euclidean norm, and in `noise`'s norm."""

    euclidean: ArrayLike
    noise: Noise
    in_noise_norm: ArrayLike


class Statistic(eqx.Module):
    """A function of one row and of public values, bounded so that its sum has a sensitivity.

    A row's entries are at most 1 in size, and its Euclidean norm is at most twice the Euclidean
    sensitivity. The noise named in the sensitivity is the one to use under pure DP.
    """

    @abstractmethod
    def block_sum(self, block: Float[Array, "rows d"], valid: Present) -> Float[Array, " size"]:
        """The sum over the valid rows. The others arrive as zeros and must add nothing.

        If `valid` groups the rows by person, each person must add no more than one row could.
        """

    @property
    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """The bound that `block_sum` enforces."""

    def for_accelerator(self) -> "Statistic":
        """Nearly the same sum, with the same sensitivity and no large product in float64."""
        return self


class Viewed(Statistic):
    """A statistic of what `view` makes of the rows. Those tallied together share one's work."""

    view: eqx.AbstractVar[Any]

    @abstractmethod
    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        """The sum over rows that have been through the view."""

    def block_sum(self, block: Float[Array, "rows d"], valid: Present) -> Float[Array, " size"]:
        return self.of(*self.view(block, valid))

    def for_accelerator(self) -> "Statistic":
        return dataclasses.replace(self, view=self.view.for_accelerator())  # type: ignore[call-arg]


class Total(eqx.Module):
    """An exact sum over rows, in multiples of `step`. Private until released."""

    _steps: Int[Array, " size"]
    step: float = eqx.field(static=True)
    sensitivity: Sensitivity

    def entry(self, index: ArrayLike, sensitivity: Sensitivity) -> "Total":
        """One entry, chosen from public values. The statistic states its sensitivity."""
        return Total(self._steps[index][None], self.step, sensitivity)

    def bound(self, pure: bool) -> Any:
        """The sensitivity with rounding: in the norm of its own noise if `pure`, else Euclidean."""
        euclidean, noise, in_noise_norm = self.sensitivity
        # A person may leave one block and join another, and each is rounded to the grid.
        rounding = _BLOCK_ERROR * euclidean + 2 * math.sqrt(noise.size) * self.step
        if pure:
            return in_noise_norm + noise.norm_over_euclidean * rounding
        return euclidean + rounding


def screen(block: Array, present: Present = np.True_) -> tuple[Float[Array, "rows d"], Present]:
    """Widen a block to float64, and zero the rows that are padding or have an unusable cell."""
    block = block.astype(np.float64)
    valid = xp.all(xp.abs(block) < LARGEST_CELL, axis=1) & present.ravel()
    return xp.where(valid[:, None], block, 0.0), valid.reshape(present.shape or -1)


class _BlockTotals(eqx.Module):
    statistics: tuple[Any, ...]
    step: float = eqx.field(static=True)
    one_view: bool = eqx.field(static=True)

    def __call__(self, block: Array, present: Present) -> tuple[Array, ...]:
        block, valid = screen(block, present)
        if self.one_view:
            seen = self.statistics[0].view(block, valid)
            sums = [statistic.of(*seen) for statistic in self.statistics]
        else:
            sums = [statistic.block_sum(block, valid) for statistic in self.statistics]
        return tuple(xp.round(value / self.step).astype(np.int64) for value in sums)


def products_dominate(rows: Rows) -> bool:
    """Whether a pass is mostly matrix products, so that cheaper arithmetic is worth compiling."""
    return rows.d >= _WIDE and rows.n * rows.d > UNCOMPILED_CELLS and not rows.by_person


def tally(rows: Rows, *statistics: Statistic) -> tuple[Total, ...]:
    """Sum each statistic over the rows, in one pass.

    Each block's sum is rounded to a grid, and blocks are added as integers. So rounding error does
    not grow with the number of rows, and the order in which blocks or shards are added is free.
    """
    # The total stays under 2^61 steps, and noise of up to 2^21 sensitivities fits beside it.
    step = 2.0 ** -min(40, 61 - math.ceil(math.log2(max(rows.n, 2))))
    one_view = all(isinstance(s, Viewed) and s.view is statistics[0].view for s in statistics)  # type: ignore[attr-defined]
    if on_accelerator() and products_dominate(rows):
        statistics = tuple(statistic.for_accelerator() for statistic in statistics)
    sums = to_host(rows.sum(_BlockTotals(statistics, step, one_view)))
    return tuple(
        Total(steps, step, statistic.sensitivity)
        for steps, statistic in zip(sums, statistics, strict=True)
    )


def as_total(value: Float[Array, " size"], largest: float, sensitivity: Sensitivity) -> Total:
    """A function of the whole table whose sensitivity, rounding included, is proved elsewhere.

    Entries are clipped to the public `largest`, which moves no two values apart.
    """
    step = 2.0 ** -min(40, 60 - math.ceil(math.log2(largest)))
    steps = xp.round(xp.clip(value, -largest, largest) / step).astype(np.int64)
    return Total(steps, step, sensitivity)


class Portion(NamedTuple):
    """A share of a budget. Accounts on shares that add up to 1 compose as one account would."""

    whole: Budget
    share: float

    @property
    def pure(self) -> bool:
        return self.whole.pure

    @property
    def strength(self) -> float:
        return self.whole.strength * (self.share if self.pure else math.sqrt(self.share))

    @property
    def rounding_epsilon(self) -> float:
        return self.whole.rounding_epsilon * self.share


class Noisy(NamedTuple):
    """A released sum, and the standard deviation of the noise in each of its entries."""

    value: Float[Array, " size"]
    deviation: Float[Array, ""]


# Not an Equinox module, whose method calls would take a third of a small fit's time.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Account:
    """A budget being spent. Use each account once, and go on with the one that it returns.

    A share is a fraction of mu squared under approximate DP, and of epsilon under pure DP. Shares
    may depend on earlier releases. Their sum never exceeds 1, whatever is asked for.
    """

    secret: Secret
    draws: Int[Array, ""]
    strength: Float[Array, ""]
    rounding_epsilon: Float[Array, ""]
    shares: Float[Array, " steps"]
    steps: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    pure: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def open(
        cls, budget: Budget | Portion | TracedBudget, key: PRNGKeyArray, steps: tuple[str, ...]
    ) -> "Account":
        """An account with nothing spent on the named steps. `key` is used for nothing else."""
        secret = Secret(to_host(jax.random.key_data(secret_key(key))))
        strength, rounding = xp.asarray(budget.strength), xp.asarray(budget.rounding_epsilon)
        draws, shares = np.zeros((), np.int64), np.zeros(len(steps))
        return cls(secret, draws, strength, rounding, shares, steps, budget.pure)

    @property
    def remaining(self) -> Float[Array, ""]:
        """The share not yet spent."""
        return xp.maximum(_SPENDABLE - xp.sum(self.shares), 0.0)

    @property
    def spending(self) -> Spending:
        """What each step has spent."""
        return Spending(self.steps, self.shares, "basic" if self.pure else "gaussian")

    def noise(self, sensitivity: Sensitivity) -> Noise:
        """The law of the noise that a sum with this sensitivity gets."""
        return sensitivity.noise if self.pure else GaussianNoise(sensitivity.noise.size)

    def _bound(self, sensitivity: Sensitivity) -> Any:
        return sensitivity.in_noise_norm if self.pure else sensitivity.euclidean

    def _strength_of(self, share: Any) -> Any:
        return self.strength * (share if self.pure else share**0.5)

    def deviation(self, sensitivity: Sensitivity, share: ArrayLike) -> Any:
        """The noise in each entry that a share would buy, for planning."""
        unit = self.noise(sensitivity).deviation
        return unit * self._bound(sensitivity) / self._strength_of(share)

    def share_for(self, sensitivity: Sensitivity, deviation: ArrayLike) -> Any:
        """The share that buys this much noise in each entry, for planning."""
        return self.share_to_scale(self.deviation(sensitivity, 1.0) / deviation)

    def share_to_scale(self, ratio: ArrayLike) -> Any:
        """The share whose noise is the whole budget's divided by `ratio`, for planning."""
        return ratio if self.pure else ratio**2

    @compiled_for_jax
    def release(self, total: Total, share: ArrayLike, step: Step) -> tuple[Noisy, "Account"]:
        """Add noise to a total, and charge `step` the share, or what is left if that is less.

        With nothing left the value is NaN.
        """
        share = xp.minimum(share, self.remaining)
        paid = share >= _SMALLEST_SHARE
        share = xp.where(paid, share, 0.0)
        noise = self.noise(total.sensitivity)
        scale = once(total.bound(self.pure) / (self._strength_of(share) * total.step))
        slack = share * self.rounding_epsilon / 2
        steps, draws = add_noise(total._steps, noise, scale, slack, self.secret, self.draws)
        deviation = added_deviation(noise, scale, slack)
        noisy = Noisy(xp.where(paid, steps * total.step, np.nan), deviation * total.step)
        index = self.steps.index(step) if isinstance(step, str) else step % len(self.steps)
        shares = self.shares + share * (np.arange(len(self.steps)) == index)
        return noisy, dataclasses.replace(self, draws=draws, shares=shares)

    def measure(
        self, rows: Rows, statistic: Statistic, share: ArrayLike, step: Step
    ) -> tuple[Noisy, "Account"]:
        """`tally` one statistic and `release` it."""
        return self.release(tally(rows, statistic)[0], xp.asarray(share, np.float64), step)
