"""Find directions in which the whitened rows are not Gaussian, and cut the excess along them.

The search is a power iteration on slices of the third and fourth moments. It costs n d^2 a step,
where the full pseudo-moment matrix costs n d^4, and its noise is smaller by a factor of about d.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from dpgauss_jax.backend import Array, eigh, repeat, to_host, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.filter import cuts
from dpgauss_jax.estimators.adaptive.filter.trim import Trim
from dpgauss_jax.estimators.adaptive.frame import Matrix, from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem, spectral_factor
from dpgauss_jax.estimators.adaptive.reading import Reading
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Skews, View

Reference = Float[Array, "d simulated"]

_DISTANCES = np.geomspace(FILTER.nearest, 1000, 200)


def simulate(problem: Problem, seed: UInt32[Array, "2"]) -> Reference:
    """Standard Gaussian rows, which stand in for the good ones. They need not be secret."""
    count = np.clip(problem.usable // FILTER.rows_per_simulated, *FILTER.simulated_rows)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    shape = problem.d, 2 ** round(math.log2(count))
    return to_host(jax.random.normal(key, shape, np.float32)).astype(np.float64)


class Hunt(NamedTuple):
    """How many searches ran, and the outcome of the last.

    It is `clean` if it cut nothing, and `misfit` if it left a plain excess all the same.
    """

    searches: Int[Array, ""]
    clean: Bool[Array, ""]
    misfit: Bool[Array, ""]
    visible_from: Float[Array, ""]

    @classmethod
    def start(cls) -> "Hunt":
        """Before any search."""
        fields = np.int64(0), np.False_, np.False_, np.float64(np.inf)
        return cls(*fields)


class Outcome(NamedTuple):
    """What a search leaves."""

    trim: Trim
    hunt: Hunt
    account: Account


class _Scene(NamedTuple):
    """The rows as a search sees them. `live` projects onto the directions in which they vary."""

    rows: Rows
    problem: Problem
    view: View
    reading: Reading
    live: Matrix
    reference: Reference
    # How many removed good rows each simulated one stands for.
    missing: Float[Array, " simulated"]


class _Suspects(NamedTuple):
    """Directions, least Gaussian first; which clear the noise; the nearest cluster that would."""

    directions: Matrix
    clear: Bool[Array, " d"]
    visible_from: Float[Array, ""]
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
    values, vectors = eigh(belief.covariance)
    live = from_spectrum((values > FILTER.live_variance) * 1.0, vectors)
    missing = reading.rows * trim.missing(live @ reference, rate)
    scene = _Scene(rows, problem, belief.frame.view, reading, live, live @ reference, missing)
    if problem.known_covariance is None:
        columns = (before.searches * problem.d + np.arange(problem.d)) % reference.shape[1]
        suspects = _skewed(scene, eigh(xp.take(reference, columns, 1))[1].T, account)
    else:
        suspects = _widened(scene, account)

    (least, most), account = FILTER.directions, suspects.account
    directions = suspects.directions[:most]
    wanted = (suspects.clear | (np.arange(problem.d) < least))[:most]
    statistic = cuts.profiles(scene.view, directions, wanted)
    share = account.share_for(statistic.sensitivity, FILTER.bin_precision * rate * problem.usable)
    noisy, account = account.measure(
        rows, statistic, xp.clip(share, *FILTER.bin_shares), "outliers"
    )

    refilled = statistic.of(scene.reference, xp.sum(scene.reference**2, axis=0), missing)
    # Bins beyond the trim's radius are known to be empty.
    within = cuts.nearest_values(statistic) ** 2 <= trim.squared_radius
    refilled = refilled.reshape(within.shape)
    counts = noisy.value.reshape(within.shape) * within + refilled
    variance = noisy.deviation**2 * within + refilled * reading.rows / len(missing) + 1
    varied = xp.append(xp.sum((directions @ live) ** 2, axis=1) > FILTER.live_direction, True)
    seen = cuts.Histograms(statistic, counts, refilled, variance, varied & statistic.wanted)
    good = reading.rows * reading.refilled
    taken = xp.stack([problem.usable - reading.rows - good, good])
    verdict = cuts.cut(trim, seen, rate * problem.usable * np.array(FILTER.most_cut) - taken, rate)

    misfit = ~verdict.found & (verdict.surplus > FILTER.plain_excess * problem.usable)
    # A cluster must also clear the noise of the two bins that it may straddle.
    shows = rate * problem.usable > 2 * FILTER.evidence * noisy.deviation
    visible_from = xp.where(shows, suspects.visible_from, np.inf)
    hunt = Hunt(before.searches + 1, ~verdict.found, misfit, visible_from)
    return Outcome(verdict.trim, hunt, account)


def _nearest_visible(signal: Any, noise: Any) -> Float[Array, ""]:
    return xp.min(xp.where(signal > noise, _DISTANCES, np.inf))


def _widened(scene: _Scene, account: Account) -> _Suspects:
    """Under a known covariance outliers cannot hide in the whitening: they add variance."""
    d, reading = scene.problem.d, scene.reading
    values, vectors = eigh(-reading.covariance)
    noise = xp.hypot(
        spectral_factor(d, account.pure) * reading.noise, 2 * xp.sqrt(d / reading.rows)
    )
    visible_from = _nearest_visible(scene.problem.outlier_rate * (_DISTANCES**2 - 1), noise)
    return _Suspects(vectors.T, -values > 1 + FILTER.widened * noise, visible_from, account)


def _cluster_signal(distance: Any, rate: float, d: int, feature_radius: float) -> Any:
    """The singular value that a cluster leaves in `Skews` at a random frame, before scaling."""
    t = distance / np.sqrt(1 + rate * distance**2)  # whitening pulls it in
    third, fourth = t**3 * math.sqrt(3 / d / 2), t**4 * math.sqrt(15 / 6) / d
    return rate * np.minimum(np.hypot(third, fourth), t * feature_radius) / 2


class _Iteration(NamedTuple):
    steps: Int[Array, ""]
    squares: Float[Array, " d"]
    directions: Matrix
    account: Account


def _skewed(scene: _Scene, start: Matrix, account: Account) -> _Suspects:
    d, rate, reading = scene.problem.d, scene.problem.outlier_rate, scene.reading
    radius, feature_radius = FILTER.skew_radii(d)
    radii = np.array(radius), np.array(feature_radius)
    template, unit = Skews(scene.view, start, *radii), radius * feature_radius / reading.rows
    edge = FILTER.skew_edge(d)
    aim = _cluster_signal(FILTER.aim, rate, d, feature_radius) / (edge * unit)
    share = xp.maximum(account.share_for(template.sensitivity, aim), FILTER.share_per_rate * rate)
    share = xp.clip(share, *FILTER.step_shares)
    # Clipping leaves a multiple of the identity in a Gaussian's fourth moments.
    count = len(scene.missing)
    whole = template.of(scene.reference, np.full(count, 1 / count))
    offset = xp.trace(whole[d:]) / xp.maximum(xp.trace(scene.live), 1.0)
    offset *= reading.rows * (1 + reading.refilled) * np.eye(2 * d, d, -d)

    def step(state: _Iteration) -> _Iteration:
        statistic = dataclasses.replace(template, frame=state.directions)
        noisy, account = state.account.measure(scene.rows, statistic, share, "outliers")
        slices = noisy.value.reshape(2 * d, d) + statistic.of(scene.reference, scene.missing)
        slices = (slices - offset) @ state.directions @ scene.live
        values, vectors = eigh(-slices.T @ slices)
        return _Iteration(state.steps + 1, -values, vectors.T, account)

    first = np.int64(0), np.zeros(d), start, account
    last = repeat(lambda state: state.steps < FILTER.power_steps, step, _Iteration(*first))
    noise = xp.hypot(unit * account.deviation(template.sensitivity, share), reading.rows**-0.5)
    clear = last.squares > (noise / unit) ** 2 * FILTER.clear_square * d
    signal = _cluster_signal(_DISTANCES, rate, d, feature_radius)
    return _Suspects(last.directions, clear, _nearest_visible(signal, edge * noise), last.account)
