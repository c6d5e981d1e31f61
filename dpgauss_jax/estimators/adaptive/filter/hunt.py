"""One search for outliers: find a factor, look at the scores that it suggests, and cut."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, choose, eigh, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.filter import cuts
from dpgauss_jax.estimators.adaptive.filter.reference import Reference, missing, random_block
from dpgauss_jax.estimators.adaptive.filter.steps import (
    Factor,
    Found,
    Scene,
    ascend,
    cleaned,
    joined,
    parts,
    unit,
)
from dpgauss_jax.estimators.adaptive.frame import from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.reading import Reading
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.estimators.parts.sizes import spectral_factor
from dpgauss_jax.estimators.parts.trim import Trim
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Profiles, form_scores
from dpgauss_jax.sdp.entropy.features import factor_form
from dpgauss_jax.symmetric import triangle


class Hunt(NamedTuple):
    """How many searches ran, and the outcome of the last.

    It is `clean` if it cut nothing, and `misfit` if a plain excess is left. `excess`
    is how far the features' second moment could still be above a Gaussian's.
    """

    searches: Int[Array, ""]
    clean: Bool[Array, ""]
    misfit: Bool[Array, ""]
    excess: Float[Array, ""]
    factor: Factor

    @classmethod
    def start(cls, d: int) -> "Hunt":
        """Before any search."""
        return cls(np.int64(0), np.False_, np.False_, np.float64(np.inf), np.zeros(d + triangle(d)))


class Outcome(NamedTuple):
    """What a search leaves."""

    trim: Trim
    hunt: Hunt
    account: Account


def search(
    rows: Rows,
    problem: Problem,
    belief: Belief,
    reading: Reading,
    reference: Reference,
    before: Hunt,
    account: Account,
) -> Outcome:
    """One search, in the frame that `reading` has just whitened."""
    trim, rate = belief.frame.trim, problem.outlier_rate
    assert trim is not None
    used = trim.used
    values, vectors = eigh(belief.covariance)
    live = from_spectrum((values > FILTER.live_variance) * 1.0, vectors)
    simulated = live @ reference
    removed = reading.rows * missing(trim, simulated, rate)
    total = reading.rows + xp.sum(removed)
    scene = Scene(rows, problem, belief.frame.view, live, simulated, removed, total)
    if problem.known_covariance is None:
        found = ascend(scene, _start(reference, before), account)
    else:
        found = _widened(problem, reading, account)

    statistic, seen, account = _look(scene, found.factor, found.account)
    good = reading.rows * reading.refilled
    room = problem.usable * np.array([FILTER.most_outliers * rate, FILTER.good_cut(rate)])
    room -= xp.stack([problem.usable - reading.rows - good, good])
    verdict = cuts.cut(seen, room, rate)
    for index, form in enumerate(statistic.forms):
        trim = choose(verdict.cutting[index], trim.keeping(form, *verdict.kept[index]), trim)

    cutting = trim.used > used
    misfit = verdict.surplus - cutting * room[0] > FILTER.plain_excess * problem.usable
    # Outliers must also clear the noise of the bins that they fall in.
    shows = rate * problem.usable > 2 * FILTER.evidence * xp.sqrt(seen.noise)
    excess = xp.where(shows, found.excess, np.inf)
    hunt = Hunt(before.searches + 1, ~cutting, misfit, excess, found.factor)
    return Outcome(trim, hunt, account)


def _start(reference: Reference, before: Hunt) -> Factor:
    """Where the last search ended, mixed with equal parts of three guesses.

    The norm and a random direction overlap a single cluster far more than a random matrix does.
    """
    block = random_block(reference, before.searches)
    linear, matrix = block[:, 0], block[:, 1:] + block[:, 1:].T
    guesses = (linear, 0 * matrix), (0 * linear, matrix), (0 * linear, np.eye(len(linear)))
    return before.factor + unit(sum(unit(joined(*guess)) for guess in guesses))


def _widened(problem: Problem, reading: Reading, account: Account) -> Found:
    """Under a known covariance outliers cannot hide in the whitening: the factor is their bias."""
    d, noise = problem.d, xp.hypot(reading.noise, (2 / reading.rows) ** 0.5)
    bias = reading.covariance - np.eye(d)
    excess = xp.maximum(eigh(bias)[0][-1], noise * spectral_factor(d, account.pure))
    return Found(unit(cleaned(joined(np.zeros(d), bias), noise)), excess, account)


def _look(
    scene: Scene, factor: Factor, account: Account
) -> tuple[Profiles, cuts.Histograms, Account]:
    """Histograms of the factor's scores, of its main direction, and of the norm."""
    linear, matrix = parts(factor, scene.problem.d)
    main = eigh(matrix @ matrix + xp.outer(linear, linear))[1][:, -1]
    main *= xp.where(xp.sum(main) < 0, -1.0, 1.0)  # the same sign in NumPy and in JAX
    factors = factor, joined(main, 0 * matrix), unit(joined(0 * linear, scene.live))
    forms = xp.stack([factor_form(each) for each in factors])
    scores = xp.stack([form_scores(form, scene.reference) for form in forms])
    statistic = Profiles(scene.view, forms, cuts.edges_for(scores))

    aim = FILTER.bin_precision * scene.problem.outlier_rate * scene.problem.usable
    share = account.share_for(statistic.sensitivity, aim)
    share = xp.clip(share, FILTER.least_bin_share, FILTER.most_bin_shares[account.pure])
    noisy, account = account.measure(scene.rows, statistic, share, "outliers")
    refilled = statistic.of_scores(scores, scene.missing).reshape(len(forms), -1)
    counts = noisy.value.reshape(refilled.shape) + refilled
    scatter = 1 + scene.total / len(scene.missing)
    seen = cuts.Histograms(statistic.edges, counts, refilled, noisy.deviation**2, scatter)
    return statistic, seen, account
