"""What is known of the mean and covariance, and how a release changes it. No row is in reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, eigh, xp
from dpgauss_jax.estimators.adaptive.columns import Columns
from dpgauss_jax.estimators.adaptive.frame import Frame, Matrix, Vector, from_spectrum
from dpgauss_jax.estimators.adaptive.laws import ordinary_squared_radius
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.reading import Reading
from dpgauss_jax.estimators.adaptive.spectrum import denoised, positive
from dpgauss_jax.estimators.adaptive.tuning import FILTER, TUNING, WIDE
from dpgauss_jax.estimators.parts.sizes import spectral_factor
from dpgauss_jax.estimators.parts.trim import Trim


class Belief(NamedTuple):
    """The rows have mean 0 and this covariance in `frame`, as far as the releases show.

    Along the orthonormal `axes`, entry (i, j) of the covariance's `svec` has the standard error
    `sqrt(noise[i] * noise[j])`, and entry i of the mean has `mean_noise * sqrt(noise[i])`.
    """

    frame: Frame
    covariance: Matrix
    axes: Matrix
    noise: Vector
    # The second moment that the next look at the rows should find: with no noise, but with the
    # errors of the frame. The frame was fitted to the noise in `covariance`, so that is no guide.
    expected: Matrix
    mean_noise: Float[Array, ""] = np.float64(0)
    # The part of each variance by which clipping may have distorted it.
    distortion: Float[Array, ""] = np.float64(0)
    # Whether the last reading left the frame nothing to gain from another.
    settled: Bool[Array, ""] = np.False_
    # The largest factor by which it changed a column's variance, less a harmless shrinking.
    change: Float[Array, ""] = np.float64(np.inf)

    @classmethod
    def from_columns(cls, problem: Problem, columns: Columns) -> "Belief":
        """Standardised columns, or the known covariance, about the histograms' means."""
        d, trim = problem.d, Trim.empty(problem.d, FILTER.factors) if problem.robust else None
        if problem.known_covariance is not None:
            frame = Frame.whitening(columns.mean, problem.known_covariance, trim)
            # The centre may be off by a good part of each column's spread.
            offset = xp.sum(frame.whiten**2 * columns.variance) / ordinary_squared_radius(d)
            noise = np.ones(d) * TUNING.prior_noise * xp.sqrt(1 + offset)
            return cls(
                frame, np.eye(d), np.eye(d), noise, (1 + offset / d) * np.eye(d), xp.sqrt(noise[0])
            )
        floor = columns.reach / (TUNING.floor_room * ordinary_squared_radius(d))
        scales = xp.maximum(columns.variance, floor)
        frame = Frame.standardising(columns.mean, xp.sqrt(scales), floor, trim)
        frame, variances = frame._replace(shared=problem.shared), columns.variance / scales
        # A shared scale says nothing of any one entry.
        noise = np.ones(d) * xp.where(problem.shared, WIDE.prior_noise, TUNING.prior_noise)
        expected = xp.diag(variances + TUNING.prior_offset / d)
        mean_noise = xp.sqrt(xp.mean(columns.offset / noise))
        return cls(frame, xp.diag(variances), np.eye(d), noise, expected, mean_noise)

    @property
    def mean_square(self) -> Float[Array, ""]:
        """The mean squared norm that the next look at the rows should find."""
        return xp.trace(self.expected)

    def forgotten(self) -> "Belief":
        """The same frame, with next to no weight left for the readings behind it."""
        return self._replace(noise=xp.maximum(self.noise, TUNING.prior_noise))

    def fold(self, problem: Problem, reading: Reading, pure: bool) -> "Belief":
        """Combine with a reading by precision, and move to the frame that whitens the result."""
        axes, shift = self.axes, self.axes.T @ reading.mean
        variances = xp.sum(axes * (self.expected @ axes), axis=0)
        doubt = xp.hypot(self.noise, self.distortion * variances)
        mean_doubt = _overruled(
            self.mean_noise * doubt / xp.sqrt(self.noise), shift, reading.mean_noise
        )
        mean_gain = xp.fmax(_gain(mean_doubt**2, reading.mean_noise), reading.mean_signal)
        mean = axes @ (mean_gain * shift)
        mean_variances = mean_gain * reading.mean_noise**2
        if problem.known_covariance is not None:
            combined = self._replace(noise=mean_variances, mean_noise=np.float64(1))
            return combined._recentred(mean, reading)

        # Noise in the reading's mean would add a false component, so the combined mean is taken.
        covariance = (
            reading.covariance + xp.outer(reading.mean, reading.mean) - xp.outer(mean, mean)
        )
        change = axes.T @ (covariance - self.covariance) @ axes
        doubt = _overruled(doubt, xp.diagonal(change), reading.noise)
        gain = _gain(xp.outer(doubt, doubt), reading.noise)
        noise = xp.sqrt(xp.diagonal(gain)) * reading.noise
        combined = self._replace(
            covariance=self.covariance + axes @ (gain * change) @ axes.T,
            noise=noise,
            mean_noise=xp.sqrt(xp.mean(mean_variances / noise)),
            distortion=reading.distortion,
        )
        return combined._whitened(mean, pure, xp.where(problem.gaussian, TUNING.overrated, 1.0))

    def _whitened(self, mean: Vector, pure: bool, harmless: Array) -> "Belief":
        d, axes = len(mean), self.axes
        edge = spectral_factor(d, pure)
        # In these coordinates the noise is 1 in every entry.
        into, out_of = (axes / xp.sqrt(self.noise)).T, axes * xp.sqrt(self.noise)
        padding = into @ self.frame.padding(self.covariance, edge * out_of @ out_of.T) @ into.T
        values, vectors = eigh(into @ self.covariance @ into.T + padding)
        values = denoised(values)
        scales = xp.where(
            self.frame.shared, positive(values), xp.maximum(values, TUNING.least_variance)
        )
        forward = axes @ from_spectrum(scales**-0.5, vectors) @ into
        frame = self.frame.moved(
            mean, forward, out_of @ from_spectrum(scales**0.5, vectors) @ axes.T
        )
        covariance = forward @ self.covariance @ forward.T

        expected = TUNING.expected_variance / xp.sum((out_of @ vectors) ** 2, axis=0)
        ratios = frame.squared_scales / self.frame.squared_scales
        unsure = xp.where(self.frame.shared, 0.0, (self.mean_noise**2 + 1 / d) / scales)
        padded = xp.sum(vectors * (padding @ vectors), axis=0)
        variances = (
            xp.maximum(xp.where(self.frame.shared, scales, values) - padded, 0.0) / scales + unsure
        )
        return self._replace(
            frame=frame,
            covariance=covariance,
            axes=axes @ vectors,
            noise=1 / scales,
            expected=from_spectrum(variances, axes @ vectors),
            settled=xp.all(values > xp.minimum(TUNING.resolved * edge, expected)),
            change=xp.max(xp.maximum(ratios, 1 / (ratios * harmless))),
        )

    def _recentred(self, mean: Vector, reading: Reading) -> "Belief":
        """Under a known covariance only the centre moves, until it adds little to the norms."""
        d = len(mean)
        settled = mean @ mean - 2 * d * reading.mean_noise**2 < d * TUNING.centred
        return self._replace(
            frame=self.frame.moved(mean, np.eye(d), np.eye(d)),
            expected=np.eye(d) + self.mean_noise**2 * from_spectrum(self.noise, self.axes),
            settled=settled,
            change=xp.where(settled, 1.0, np.inf),
        )

    def relaxed(self, noise: Array) -> "Belief":
        """The same belief, in a frame that undoes only part of the columns' correlation.

        `noise` is the spectral norm of the next release's noise, were the rows white.
        """
        values, vectors = self.frame.correlations()
        half = xp.sqrt(xp.maximum(values, TUNING.most_relaxing**-2))
        # Shrinking a component moves noise to it. That pays only for those above the noise, and
        # only if it makes the rows much shorter.
        room = xp.minimum(noise / values, 1.0) ** 0.5
        saved = 1 - xp.sum(values * room) / xp.sum(values)
        large = values * room ** xp.clip(saved / WIDE.saving - 1, 0.0, 1.0)
        return self._shrunk(xp.sqrt(xp.where(self.frame.shared, large, half)), vectors)

    def standardised(self) -> "Belief":
        """A fresh start, from the columns' scales alone."""
        values, vectors = self.frame.correlations()
        return self._shrunk(xp.sqrt(xp.maximum(values, TUNING.thinnest)), vectors).forgotten()

    def _shrunk(self, shrink: Vector, vectors: Matrix) -> "Belief":
        forward, back = from_spectrum(shrink, vectors), from_spectrum(1 / shrink, vectors)
        root = forward @ (self.axes * xp.sqrt(self.noise))
        noise, axes = eigh(root @ root.T)
        covariance = forward @ self.covariance @ forward
        return self._replace(
            frame=self.frame.moved(xp.zeros_like(noise), forward, back),
            covariance=covariance,
            axes=axes,
            noise=xp.maximum(noise, np.finfo(float).eps * noise[-1]),
            expected=forward @ self.expected @ forward,
        )


def _gain(variance: Array, noise: Array) -> Array:
    """The weight of a reading with this noise, against a belief with this variance."""
    return 1 / (1 + noise**2 / variance)


def _overruled(doubt: Vector, change: Vector, noise: Array) -> Vector:
    """Clipping can hide rare rows from a reading, so one that shows much more overrules it."""
    gaps = xp.abs(change)
    return xp.where(gaps > TUNING.contradiction * xp.hypot(doubt, noise), gaps, doubt)
