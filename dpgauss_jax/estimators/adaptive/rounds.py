"""The middle stages: rounds that each look at the norms, release the moments, and whiten by them.

The last round differs only in spending all that is left.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, branch, choose, repeat, to_host, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.devices import on_accelerator
from dpgauss_jax.estimators.adaptive.filter.hunt import search
from dpgauss_jax.estimators.adaptive.filter.reference import Reference
from dpgauss_jax.estimators.adaptive.frame import Frame
from dpgauss_jax.estimators.adaptive.problem import STEPS, Problem
from dpgauss_jax.estimators.adaptive.progress import Last, Progress
from dpgauss_jax.estimators.adaptive.radius import squared_radius_for
from dpgauss_jax.estimators.adaptive.reading import Reading, read
from dpgauss_jax.estimators.adaptive.tails import Loss, Tail
from dpgauss_jax.estimators.adaptive.tuning import FILTER, TUNING
from dpgauss_jax.privacy.door import Account, Total, products_dominate, tally
from dpgauss_jax.privacy.products import in_single
from dpgauss_jax.privacy.rough import RoughMoments, RoughView
from dpgauss_jax.privacy.statistics import Moments, Norms, VectorSum, View, row_by_row


class _Survey(NamedTuple):
    """What a look at the norms showed, and what it spent."""

    tail: Tail
    # The typical squared norm, over the expected one.
    surprise: Float[Array, ""]
    # The moments, summed in the same pass at the squared radius that Gaussian rows would need.
    # Wide rows never get that radius, so their moments wait.
    guess: Float[Array, ""]
    total: Total | None
    share: Float[Array, ""]
    account: Account


class Rounds(NamedTuple):
    """What stays the same from round to round."""

    rows: Rows
    problem: Problem
    reference: Reference | None

    def whiten(self, progress: Progress) -> Progress:
        """Rounds on a sample, until one release from all the rows should be enough."""
        return repeat(lambda progress: progress.wants_round(self.problem), self._round, progress)

    def finish(self, progress: Progress) -> Progress:
        """Rounds until the budget is spent."""
        least = TUNING.round_shares[0]
        return repeat(lambda progress: progress.account.remaining > least, self._round, progress)

    def _round(self, progress: Progress) -> Progress:
        problem, belief = self.problem, progress.belief
        last = ~progress.wants_round(problem)
        if problem.relaxes:
            relax = last & ~(belief.settled & problem.gaussian)
            noise = problem.round_noise(progress.account, progress.account.remaining)
            belief = branch(relax, lambda: progress.belief.relaxed(noise), lambda: progress.belief)
        survey = self._survey(progress._replace(belief=belief), last)
        progress = progress._replace(belief=belief, rounds=progress.rounds + 1)
        if not problem.relaxes:
            return self._measure(progress, survey, last)

        def start_over() -> Progress:
            return progress._replace(
                belief=belief.standardised(), account=survey.account, overshot=np.True_
            )

        far = (survey.surprise > TUNING.overshoot) & ~progress.overshot
        stretched = branch(far, lambda: belief.frame.correlations()[0][0], lambda: np.float64(1))
        overshot = stretched < 1 / TUNING.overshoot
        return branch(overshot, start_over, lambda: self._measure(progress, survey, last))

    def _survey(self, progress: Progress, last: Bool[Array, ""]) -> _Survey:
        problem, frame, account = self.problem, progress.belief.frame, progress.account
        whole = xp.where(last, account.remaining, progress.pace)
        expected = Tail.expected(problem.d, progress.belief.mean_square)
        guess = squared_radius_for(expected, problem, account, whole)
        moments = self._statistic(frame, guess, last)
        # The radius must be read from all the rows, the trimmed ones too.
        view = View(frame.centre, frame.whiten, row_by_row) if problem.robust else moments.view
        statistics = Norms(view, expected.knots), *([] if problem.wide else [moments])
        counts, *totals = self._tally(~last | problem.wide, *statistics)
        share = problem.norms_share(account, whole, last)
        noisy, account = account.release(counts, share, "radius")
        tail = expected.seen(problem, noisy, account)
        surprise = tail.bulk_square(problem) / progress.belief.mean_square
        return _Survey(tail, surprise, guess, totals[0] if totals else None, share, account)

    def _measure(self, progress: Progress, survey: _Survey, last: Bool[Array, ""]) -> Progress:
        problem, account, belief = self.problem, survey.account, progress.belief
        planned = last
        # Norms that show the frame to be wrong call for another round, if one can be had.
        surprised = last & (survey.surprise > progress.tolerance) & progress.affords_round()
        surprised &= problem.can_whiten(account)
        last &= ~surprised
        share = xp.where(
            last, account.remaining, xp.maximum(progress.pace - survey.share, survey.share)
        )
        squared_radius = squared_radius_for(survey.tail, problem, account, share, survey.guess)
        statistic = self._statistic(belief.frame, squared_radius, planned)
        again = survey.total is None or squared_radius != survey.guess
        total = branch(
            again,
            lambda: self._tally(~last & ~problem.shared, statistic)[0],
            lambda: cast(Total, survey.total),
        )
        step = xp.where(last, STEPS.index("release"), STEPS.index("precondition"))
        noisy, account = account.release(total, share, step)

        frame = belief.frame.limited(squared_radius)
        loss = Loss.none() if problem.robust else survey.tail.loss(problem, squared_radius)
        reading = read(problem, statistic, noisy, loss, self.reference)
        progress = progress._replace(
            belief=belief._replace(frame=frame).fold(problem, reading, account.pure),
            account=account,
            last=Last(frame.squared_scales, reading.rows, statistic.radius, loss, noisy.deviation),
        )
        if not problem.robust:
            return progress.paced(problem, share, surprised)
        ready = progress.belief.settled & progress.steady & ~last
        if problem.known_covariance is None:
            bearable = xp.maximum(FILTER.most_stretch * reading.noise, FILTER.bearable_noise)
            sure = xp.max(progress.belief.noise) < bearable
            ready &= sure | (progress.account.remaining < FILTER.patient_until)
        return _unless_stale(
            branch(ready, lambda: self._filter(progress, reading), lambda: progress)
        )

    def _tally(self, rough: Bool[Array, ""], *statistics: Any) -> tuple[Total, ...]:
        """One pass, in float32 if a `rough` one will do and is quicker."""
        exact = functools.partial(tally, self.rows, *statistics)
        problem, view = self.problem, statistics[0].view
        slow = products_dominate(self.rows) and not on_accelerator() and view.matrix.ndim == 2
        if not (slow and problem.relaxes):
            return exact()
        matrix = to_host(in_single(view.matrix))
        single: Any = RoughView(view.centre, matrix.columns, matrix.lengths)
        cheap = [
            RoughMoments(single, each.radius, each.anchor)
            if isinstance(each, Moments)
            else dataclasses.replace(each, view=single)
            for each in statistics
        ]
        # Rounding clamps each cell, which would hide the rare values of other rows.
        rough &= matrix.accurate & problem.gaussian
        return branch(rough, functools.partial(tally, self.rows, *cheap), exact)

    def _statistic(
        self, frame: Frame, squared_radius: Float[Array, ""], last: Bool[Array, ""]
    ) -> Moments | VectorSum:
        frame = frame.limited(squared_radius)
        radius = xp.asarray(xp.sqrt(squared_radius))
        if self.problem.mean_only:
            return VectorSum(frame.view, radius)
        # Under a known covariance, second moments serve only to find outliers.
        for_mean = last & (self.problem.known_covariance is not None)
        return Moments(frame.view, radius, xp.where(for_mean, 0.5, self.problem.anchor))

    def _filter(self, progress: Progress, reading: Reading) -> Progress:
        belief, hunt, account = progress.belief, progress.hunt, progress.account
        assert hunt is not None and self.reference is not None
        found = search(self.rows, self.problem, belief, reading, self.reference, hunt, account)
        belief = belief._replace(frame=belief.frame._replace(trim=found.trim))
        return progress._replace(belief=belief, account=found.account, hunt=found.hunt)


def _unless_stale(progress: Progress) -> Progress:
    """Until the cuts are complete, each reading is of other rows than the next will be."""
    assert progress.hunt is not None
    stale = ~progress.hunt.clean & (progress.account.remaining > TUNING.round_shares[0])
    return progress._replace(belief=choose(stale, progress.belief.forgotten(), progress.belief))
