"""Noise laws at unit scale, each with a bound on the error of computing it in float64.

Noise of scale `sensitivity / strength` gives strength-Gaussian DP for `GaussianNoise`, and
strength-pure DP for the others, with the sensitivity measured in the law's own norm.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from dpgauss_jax.backend import bitcast, xp
from dpgauss_jax.once import once
from dpgauss_jax.privacy.randomness import NORMAL_ERROR, Cells, normal_from, uniform_from
from dpgauss_jax.symmetric import svec

_UNIT_ROUNDOFF = 2.0**-53
_EXPONENT_MASK = np.int64(0x7FF << 52)
# Numbers that are multiples of this part of their joint norm have exact sums of products.
_EXACT_PART = 2.0**-25
# A long sum is taken this many terms at a time, so that its error grows with their logarithm.
_STAGE_TERMS = 64
# Narrower Wishart noise needs so little blur that a second draw is not worth its time.
_ECHO_FROM_SIDE = 256


def _quadratic_error(spread: float, terms: int, energy: float) -> float:
    """For sums of `terms` products of normals whose sizes total at most `spread * energy`."""
    return spread * energy * (3 * NORMAL_ERROR + (terms + 8) * _UNIT_ROUNDOFF)


def _sum_of_squares(values: Float[Array, " count"]) -> Float[Array, ""]:
    terms = values**2
    while len(terms) > _STAGE_TERMS:
        padded = xp.pad(terms, (0, -len(terms) % _STAGE_TERMS))
        terms = once(xp.sum(padded.reshape(-1, _STAGE_TERMS), axis=1))
    return xp.sum(terms)


def _roundings(count: int) -> int:
    """The most additions that a term of `_sum_of_squares` goes through."""
    return count if count <= _STAGE_TERMS else _STAGE_TERMS + _roundings(-(-count // _STAGE_TERMS))


def _difference_of_grams(factors: Float[Array, "2 m columns"]) -> Float[Array, "m m"]:
    """G G^T - H H^T. The leading bits are summed exactly, so long sums lose next to nothing."""
    factors = once(factors)
    norm = xp.sqrt(xp.maximum(xp.sum(factors * factors), 1.0))
    unit = once(bitcast(bitcast(norm, np.int64) & _EXPONENT_MASK, np.float64) * _EXACT_PART)
    leading = once(xp.round(factors / unit) * unit)
    (g, h), (g_leading, h_leading) = factors, leading
    exact = g_leading @ g_leading.T - h_leading @ h_leading.T
    rest = (g + g_leading) @ (g - g_leading).T - (h + h_leading) @ (h - h_leading).T
    exact, rest = once((exact, (rest + rest.T) / 2))
    return exact + rest


@dataclass(frozen=True)
class Noise(ABC):
    """A law on vectors of `size` entries."""

    size: int

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # so that a total can pass through a branch

    @property
    @abstractmethod
    def cells(self) -> int:
        """How many cells a draw takes. At least as many as the normals in it."""

    @abstractmethod
    def draw(self, cells: Cells) -> Float[Array, " size"]:
        """One draw."""

    @abstractmethod
    def error(self, energy: float) -> float:
        """The most a computed draw is off, in L1, if its normals' squares sum to `energy`."""

    def echo_error(self, energy: float) -> float | None:
        """The same in the law's own norm, if a second draw should hide it (`grid.add_noise`)."""
        return None

    @property
    def typical_energy(self) -> float:
        """The normals' squares exceed this with chance under 2^-(64 size + 180)."""
        depth = 45 * self.size + 125
        return self.cells + 2 * math.sqrt(self.cells * depth) + 2 * depth  # Laurent and Massart

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation of an entry."""

    @property
    def norm_over_euclidean(self) -> float:
        """The most that the law's norm can exceed the Euclidean norm by."""
        return 1.0

    def tail(self, chance: float) -> float:
        """About how many deviations an entry exceeds with this chance. Never used for privacy."""
        return -float(special.ndtri(chance))


class GaussianNoise(Noise):
    """Independent standard normals, for the Euclidean norm."""

    @property
    def cells(self) -> int:
        return self.size + self.size % 2

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        return normal_from(cells)[: self.size]

    def error(self, energy: float) -> float:
        return 2 * NORMAL_ERROR * math.sqrt(self.size * energy)

    @property
    def deviation(self) -> float:
        return 1.0


class LaplaceNoise(Noise):
    """Density proportional to exp(-L1 norm)."""

    @property
    def cells(self) -> int:
        return 4 * self.size

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        a, b, c, d = normal_from(cells).reshape(4, self.size)
        return a * b + c * d  # characteristic function 1 / (1 + t^2)

    def error(self, energy: float) -> float:
        return _quadratic_error(1, 2, energy)

    @property
    def deviation(self) -> float:
        return math.sqrt(2)

    @property
    def norm_over_euclidean(self) -> float:
        return math.sqrt(self.size)

    def tail(self, chance: float) -> float:
        return -math.log(2 * chance) / math.sqrt(2)


class BallNoise(Noise):
    """Density proportional to exp(-Euclidean norm): a normal times a chi with size + 1 degrees."""

    @property
    def cells(self) -> int:
        return 2 * self.size + 2

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        normals = normal_from(cells)
        return normals[: self.size] * xp.sqrt(_sum_of_squares(normals[self.size + 1 :]))

    def error(self, energy: float) -> float:
        return _quadratic_error(math.sqrt(self.size), _roundings(self.size + 1), energy)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.size + 1)


class CubeNoise(Noise):
    """Density proportional to exp(-largest entry): a point of the cube times a Gamma(size + 1)."""

    @property
    def cells(self) -> int:
        return 3 * self.size + 2

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        radius = _sum_of_squares(normal_from(cells.take(self.size))) / 2
        return radius * (2 * uniform_from(cells.take(0, self.size)) - 1)

    def error(self, energy: float) -> float:
        return _quadratic_error(self.size, _roundings(2 * self.size + 2), energy)

    @property
    def deviation(self) -> float:
        return math.sqrt((self.size + 1) * (self.size + 2) / 3)

    def tail(self, chance: float) -> float:
        # The largest entry in size is Gamma(size), and belongs to one of 2 * size faces.
        return float(special.gammainccinv(self.size, min(0.5, 2 * self.size * chance))) / (
            self.deviation
        )


class WishartNoise(Noise):
    """The `svec` of (G G^T - H H^T) / 2 with G and H of shape m x (m + 1), for the nuclear norm."""

    @property
    def side(self) -> int:
        """The matrix's side, m."""
        return math.isqrt(2 * self.size)

    @property
    def cells(self) -> int:
        return 2 * self.side * (self.side + 1)

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        return svec(_difference_of_grams(normal_from(cells).reshape(2, self.side, -1))) / 2

    def _errors(self, energy: float) -> tuple[float, float]:
        """What the normals' errors add in nuclear norm, and rounding in Frobenius norm."""
        roundings = 3 + 2 * (self.side + 4) * math.sqrt(self.cells) * _EXACT_PART
        return 1.5 * NORMAL_ERROR * energy, roundings * _UNIT_ROUNDOFF * energy

    def error(self, energy: float) -> float:
        return math.sqrt(self.size) * sum(self._errors(energy))

    def echo_error(self, energy: float) -> float | None:
        normals, rounding = self._errors(energy)
        return normals + math.sqrt(self.side) * rounding if self.side >= _ECHO_FROM_SIDE else None

    @property
    def deviation(self) -> float:
        return math.sqrt(self.side + 1)

    @property
    def norm_over_euclidean(self) -> float:
        return math.sqrt(self.side)
