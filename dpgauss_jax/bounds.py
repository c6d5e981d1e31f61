"""How many rows a private estimate needs: the paper's rates, and lower bounds with constants.

Everything here is a function of public numbers. The error of a covariance is the relative
Frobenius norm, and that of a mean the Mahalanobis norm. See docs/proofs/lower-bound.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, special

__all__ = [
    "LOWER_RATES",
    "UPPER_RATES",
    "Packing",
    "Rate",
    "covariance_packings",
    "lower_bound_error",
    "lower_bound_rows",
    "mean_packings",
    "outlier_floor",
    "sampling_error",
    "sampling_rows",
]

Target = Literal["covariance", "mean"]

# Every choice gives a valid bound, so these grids only decide how sharp the best one is.
_LOCAL_WIDTHS = np.geomspace(1.05, 30, 40)
_HOLDER_EXPONENTS = np.geomspace(1e-4, 1e4, 161)


@dataclass(frozen=True)
class Rate:
    """One row of the paper's comparison tables. It has no constants, so it is not a row count."""

    source: str
    formula: str
    privacy: Literal["pure", "approximate"]
    outlier_error: str | None
    _evaluate: Callable[[float, float, float, float], float] = field(repr=False)

    def __call__(self, *, d: int, error: float, epsilon: float, kappa: float = 1.0) -> float:
        """The formula with every hidden constant and logarithm left out. Compare only ratios."""
        _check(d, error=error, epsilon=epsilon)
        _check_kappa(kappa)
        return self._evaluate(d, error, epsilon, kappa)

    def __str__(self) -> str:
        return f"{self.source}: {self.formula} ({self.privacy} DP; a rate, with no constants)"


# fmt: off
UPPER_RATES = {
    "naive": Rate(
        "Clip and add noise", "d^2/alpha^2 + kappa d^2/(alpha epsilon)", "approximate", None,
        lambda d, a, e, k: d**2 / a**2 + k * d**2 / (a * e)),
    "kamath_2019": Rate(
        "Kamath, Li, Singhal, Ullman 2019",
        "d^2/alpha^2 + d^2/(alpha epsilon) + d^1.5 sqrt(log kappa)/epsilon", "approximate", None,
        lambda d, a, e, k: d**2 / a**2 + d**2 / (a * e) + d**1.5 * math.sqrt(math.log(k)) / e),
    "kamath_2022": Rate(
        "Kamath, Mouzakis, Singhal, Steinke, Ullman 2022",
        "d^2/alpha^2 + d^2/(alpha epsilon) + d^2.5/epsilon", "approximate", None,
        lambda d, a, e, k: d**2 / a**2 + d**2 / (a * e) + d**2.5 / e),
    "ashtiani_tsfadia_2022": Rate(
        "Ashtiani, Liaw 2022; Tsfadia et al. 2022",
        "d^2/alpha^2 + d^2/(alpha epsilon)", "approximate", None,
        lambda d, a, e, k: d**2 / a**2 + d**2 / (a * e)),
    "ashtiani_2022_robust": Rate(
        "Ashtiani, Liaw 2022", "d^3.5/(alpha^3 epsilon)", "approximate", "eta",
        lambda d, a, e, k: d**3.5 / (a**3 * e)),
    "kothari_2022": Rate(
        "Kothari, Manurangsi, Velingker 2022", "d^8/(alpha^4 epsilon^8)", "approximate", "eta",
        lambda d, a, e, k: d**8 / (a**4 * e**8)),
    "paper_pure": Rate(
        "Alabi et al.", "d^2 log(kappa)/epsilon + d^2/(alpha^2 epsilon)", "pure", "sqrt(eta)",
        lambda d, a, e, k: d**2 * math.log(k) / e + d**2 / (a**2 * e)),
    "paper_approximate": Rate(
        "Alabi et al.", "d^2/(alpha^2 epsilon^4.5)", "approximate", "eta",
        lambda d, a, e, k: d**2 / (a**2 * e**4.5)),
}
LOWER_RATES = {
    "kamath_2019": Rate(
        "Kamath, Li, Singhal, Ullman 2019", "d^2/(alpha epsilon)", "pure", None,
        lambda d, a, e, k: d**2 / (a * e)),
    "kamath_2022": Rate(
        "Kamath, Mouzakis, Singhal 2022", "d^2/(alpha epsilon)", "approximate", None,
        lambda d, a, e, k: d**2 / (a * e)),
    "paper_pure": Rate(
        "Alabi et al.", "d^2 log(kappa)/epsilon + d^2/(alpha epsilon)", "pure", None,
        lambda d, a, e, k: d**2 * math.log(k) / e + d**2 / (a * e)),
}
# fmt: on


@dataclass(frozen=True)
class Packing:
    """Gaussians so far apart that no estimate is accurate for two of them.

    The members are `embed(p)` for points p of a ball, in Frobenius or spectral norm, that are more
    than `spacing` apart in Frobenius norm. Adding points greedily, the origin first, cannot stop
    before their neighbourhoods cover the ball: so there are at least exp(`log_size`) of them.
    `total_variation` bounds the distance from the first member to any other.
    """

    name: str
    log_size: float
    total_variation: float
    spacing: float
    reach: float
    norm: Literal["fro", 2]
    shape: tuple[int, int]
    symmetric: bool
    embed: Callable[[np.ndarray], np.ndarray] = field(repr=False)

    def members(self, count: int, *, attempts: int = 20_000) -> Float[np.ndarray, "members ..."]:
        """The first `count` members, or as many as `attempts` seeded candidates yield."""
        rng = np.random.default_rng(0)
        points = np.zeros((1, *self.shape))
        for _ in range(attempts):
            if len(points) >= count:
                break
            point = rng.normal(size=self.shape)
            point = point + point.T if self.symmetric else point
            length = self.reach * rng.uniform() ** (1 / point.size)
            point *= length / np.linalg.norm(point, self.norm)
            if np.linalg.norm(points - point, axis=(1, 2)).min() > self.spacing:
                points = np.concatenate([points, point[None]])
        return np.stack([self.embed(point) for point in points])

    def rows(self, epsilon: float, failure: float = 0.1) -> float:
        """Rows that any epsilon-DP estimator needs to be accurate on every member."""
        if self.log_size <= 0:
            return 0.0
        log_others = self.log_size + math.log(-math.expm1(-self.log_size))
        log_odds = log_others + math.log((1 - failure) / failure)
        best = log_odds / epsilon
        if self.total_variation < 1:
            # Two samples can be coupled to differ in only a binomial number of rows.
            s, t = _HOLDER_EXPONENTS, self.total_variation
            cost_per_row = np.logaddexp(math.log1p(-t), math.log(t) + s * epsilon)
            best = max(best, np.max((s * log_odds + math.log1p(-failure)) / cost_per_row))
        return max(float(best), 0.0)


def covariance_packings(*, d: int, error: float, kappa: float) -> list[Packing]:
    """Packings of I <= covariance <= kappa I.

    "shear" gives the term d^2 log(kappa), "spectrum" the term d^2 log(d / error), and the "local"
    ones, of many widths, the term d^2 / error. From an error of 1 the zero matrix can be accurate
    for every member, so there are none.
    """
    _check(d, error=error)
    _check_kappa(kappa)
    if error >= 1 or kappa == 1:
        return []
    # An accurate estimate is within this of the truth, in the metric |log(A^-1 B)|_F.
    distance = -math.log1p(-error)
    spacing, reach, size = 2 * distance, math.log(kappa) / 2, d * (d + 1) // 2

    def embed(point: np.ndarray) -> np.ndarray:
        return math.sqrt(kappa) * linalg.expm(point)

    log_size = _log_symmetric_ball(d) - _log_ball(size) + size * math.log(reach / spacing)
    packings = [Packing("spectrum", log_size, 1.0, spacing, reach, 2, (d, d), True, embed)]
    for width in np.unique(np.minimum(_LOCAL_WIDTHS * spacing, reach)):
        log_size, tv = size * math.log(width / spacing), math.sqrt(-math.expm1(-(width**2) / 8))
        packings.append(Packing("local", log_size, tv, spacing, width, "fro", (d, d), True, embed))
    if d > 1 and kappa >= 6:
        packings.append(_shear_packing(d, distance, kappa))
    return packings


def _shear_packing(d: int, distance: float, kappa: float) -> Packing:
    """Half the coordinates are large; the others are small once regressed on them."""
    p, q = d // 2, d - d // 2
    # For a slope of 1 this puts the two eigenvalues at exactly 1 and kappa: they have the sum
    # 2 large + small and the product large * small. A smaller slope leaves them in between.
    large = (kappa + 1) / 4 * (1 + math.sqrt(1 - 8 / (kappa + 2 + 1 / kappa)))
    small = kappa / large
    spacing = 2 * math.sinh(distance / math.sqrt(2)) * math.sqrt(small / large)

    def embed(slopes: np.ndarray) -> np.ndarray:
        residual = slopes @ slopes.T + small / large * np.eye(q)
        return large * np.block([[np.eye(p), slopes.T], [slopes, residual]])

    log_size = _log_rectangular_ball(p, q) - _log_ball(p * q) - p * q * math.log(spacing)
    return Packing("shear", log_size, 1.0, spacing, 1.0, 2, (q, p), False, embed)


def mean_packings(*, d: int, error: float, radius: float) -> list[Packing]:
    """Packings of the means of norm at most `radius`, for the identity covariance."""
    _check(d, error=error, radius=radius)
    spacing = 2 * error

    def ball(name: str, reach: float) -> Packing:
        log_size, tv = d * math.log(reach / spacing), math.erf(reach / math.sqrt(8))
        return Packing(name, log_size, tv, spacing, reach, "fro", (d, 1), False, np.ravel)

    widths = _LOCAL_WIDTHS * spacing
    return [ball("radius", radius), *(ball("local", w) for w in widths[widths < radius])]


def lower_bound_rows(
    *,
    d: int,
    error: float,
    epsilon: float,
    kappa: float | None = None,
    radius: float | None = None,
    failure: float = 0.1,
    target: Target = "covariance",
) -> int:
    """With fewer rows, every pure-DP estimator misses `error` more often than `failure`.

    That is, on some Gaussian within the bounds. A covariance needs `kappa`, and a mean `radius`.
    The bound prices privacy alone and does not hold for approximate DP; see also `sampling_rows`.
    """
    _check(d, epsilon=epsilon)
    _check_target(target)
    if not 0 < failure < 1:
        raise ValueError(f"failure is a probability and must lie in (0, 1); got {failure}.")
    if target == "covariance" and kappa is not None:
        packings = covariance_packings(d=d, error=error, kappa=kappa)
    elif target == "mean" and radius is not None:
        packings = mean_packings(d=d, error=error, radius=radius)
    else:
        bound = "kappa" if target == "covariance" else "radius"
        raise ValueError(
            f"Pass {bound}: with no bound on the {target}, no number of rows suffices for pure DP."
        )
    return math.ceil(max((packing.rows(epsilon, failure) for packing in packings), default=0))


def lower_bound_error(
    *,
    n: int,
    d: int,
    epsilon: float,
    kappa: float | None = None,
    radius: float | None = None,
    failure: float = 0.1,
    target: Target = "covariance",
) -> float:
    """An error that no pure-DP estimator attains with n rows: `lower_bound_rows`, inverted."""
    _check(d, n=n)

    def out_of_reach(error: float) -> bool:
        return n < lower_bound_rows(
            d=d,
            error=error,
            epsilon=epsilon,
            kappa=kappa,
            radius=radius,
            failure=failure,
            target=target,
        )

    low, high = 1e-15, (radius or 1.0) if target == "mean" else 1.0
    if not out_of_reach(low):
        return 0.0
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if out_of_reach(middle) else (low, middle)
    return low


def sampling_error(*, n: int, d: int, target: Target = "covariance") -> float:
    """Root-mean-square error of the sample mean, or of the second moment about the true mean."""
    _check(d, n=n)
    _check_target(target)
    return math.sqrt((d * (d + 1) if target == "covariance" else d) / n)


def sampling_rows(*, d: int, error: float, target: Target = "covariance") -> int:
    """Rows at which `sampling_error` falls to `error`: the cost with no privacy at all."""
    _check(d, error=error)
    return math.ceil((sampling_error(n=1, d=d, target=target) / error) ** 2)


def outlier_floor(outlier_rate: float, *, target: Target = "covariance") -> float:
    """The error that no number of rows removes when each is an outlier with this probability.

    Two Gaussians at total variation rate / (1 - rate) can be contaminated into the same law.
    """
    _check_target(target)
    if not 0 <= outlier_rate < 0.5:
        raise ValueError(f"outlier_rate must lie in [0, 0.5); got {outlier_rate}.")
    tv = outlier_rate / (1 - outlier_rate)
    if target == "mean" or tv == 0:
        return math.sqrt(2) * float(special.erfinv(tv))

    def excess(log_ratio: float) -> float:
        crossing = math.sqrt(log_ratio / -math.expm1(-log_ratio) / 2)
        return math.erf(crossing) - math.erf(crossing * math.exp(-log_ratio / 2)) - tv

    return math.tanh(optimize.brentq(excess, 1e-300, 200) / 2)


def _log_ball(size: int) -> float:
    return size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)


def _log_symmetric_ball(d: int) -> float:
    """Log volume of the symmetric matrices of spectral norm at most 1: a matrix beta integral."""
    beta = 2 * special.multigammaln((d + 1) / 2, d) - special.multigammaln(d + 1, d)
    return float(beta + (d * (d + 1) / 2 + d * (d - 1) / 4) * math.log(2))


def _log_rectangular_ball(p: int, q: int) -> float:
    """Log volume of the p x q matrices of spectral norm at most 1."""
    ratio = special.multigammaln((p + 1) / 2, p) - special.multigammaln((p + q + 1) / 2, p)
    return float(p * q / 2 * math.log(math.pi) + ratio)


def _check(d: int, **positive: float) -> None:
    if not isinstance(d, int | np.integer) or d < 1:
        raise ValueError(f"d counts columns and must be a positive integer; got {d!r}.")
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite; got {value}.")


def _check_kappa(kappa: float) -> None:
    if not 1 <= kappa < math.inf:
        raise ValueError(f"kappa is a condition number, finite and at least 1; got {kappa}.")


def _check_target(target: str) -> None:
    if target not in ("covariance", "mean"):
        raise ValueError(f'target must be "covariance" or "mean"; got {target!r}.')
