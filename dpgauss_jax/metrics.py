"""Distances between Gaussians.

The Fréchet distance is in the columns' units. No other changes under an invertible affine map of
the rows. Arguments are `Gaussian`s (a `Result` is one) and may be batched or traced. A declined
fit, whose estimates are NaN, is at distance NaN. Named columns are matched by name.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.data.labels import positions
from dpgauss_jax.release.gaussian import Gaussian, matmul, namespace, spectrum, widen

__all__ = [
    "frechet_distance",
    "kl_divergence",
    "mahalanobis_error",
    "relative_frobenius_error",
    "total_variation",
]

# Frequencies for the total variation integral, evenly spaced in their logarithm. What lies beyond
# either end is under 1e-8; the step resolves the slowest-decaying case, d = 1, to about 1e-5.
LOG_FREQUENCIES = np.linspace(-20.0, 22.0, 4096)


def mahalanobis_error(estimate: Gaussian, truth: Gaussian) -> Float[Array, "*batch"]:
    """The distance between the means, in the standard deviations of `truth`."""
    shift, _ = _relative(estimate, truth)
    return namespace(shift).sqrt((shift**2).sum(-1))


def relative_frobenius_error(estimate: Gaussian, truth: Gaussian) -> Float[Array, "*batch"]:
    """The Frobenius norm of `T^(-1/2) E T^(-1/2) - I`, for covariances E and T.

    Directions in which `truth` has no variance are left out.
    """
    _, gap = _relative(estimate, truth)
    return namespace(gap).sqrt((gap**2).sum((-2, -1)))


def kl_divergence(p: Gaussian, q: Gaussian) -> Float[Array, "*batch"]:
    """KL(p || q) in nats; infinite if the two live on different subspaces."""
    xp = namespace(p, q)
    shift, excess, apart = _diagonalise(p, q)
    return xp.where(apart, xp.inf, (shift**2 + excess - xp.log1p(excess)).sum(-1) / 2)[()]


def total_variation(p: Gaussian, q: Gaussian) -> Float[Array, "*batch"]:
    """The largest difference in the probability of any event, to about five decimal places.

    With M(s) the integral of p^s q^(1-s), which has a closed form, Mellin inversion of min(p, q)
    gives TV = (1/pi) * integral over t > 0 of (1 - Re M(1/2 + it)) / (1/4 + t^2).
    """
    xp = namespace(p, q)
    shift, excess, apart = _diagonalise(p, q)
    shift, excess = shift[..., None, :], excess[..., None, :]
    t = xp.exp(widen(xp, LOG_FREQUENCIES))
    weight = 0.25 + t**2
    rest = (0.5 - 1j * t)[:, None]
    blend = 1 + rest * excess
    with np.errstate(invalid="ignore"):
        terms = rest * xp.log1p(excess) - xp.log(blend) - weight[:, None] * shift**2 / blend
        integrand = (1 - xp.exp(terms.sum(-1) / 2).real) * t / weight
    step = float(LOG_FREQUENCIES[1] - LOG_FREQUENCIES[0])
    return xp.where(apart, 1.0, xp.clip(integrand.sum(-1) * step / math.pi, 0, 1))[()]


def frechet_distance(p: Gaussian, q: Gaussian) -> Float[Array, "*batch"]:
    """The 2-Wasserstein distance, in the columns' units. Its square is what FID reports.

    That square is `|mean_p - mean_q|^2 + tr(P + Q - 2 (PQ)^(1/2))`, for covariances P and Q, which
    may be singular.
    """
    xp, p = namespace(p, q), _matched(p, q)
    shift, gap = _differences(p, q)
    first, second = _factor(widen(xp, p.covariance)), _factor(widen(xp, q.covariance))
    # The trace is the least distance between the factors, over rotations of one. Measuring that
    # keeps the digits which subtracting the traces of close Gaussians would lose.
    left, _, right = xp.linalg.svd(matmul(second.mT, first))
    apart = first - matmul(second, matmul(left, right))
    squared = (shift**2).sum(-1) + (apart**2).sum((-2, -1))
    return xp.where(xp.isfinite(gap).all((-2, -1)), xp.sqrt(squared), xp.nan)[()]


def _factor(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """F with `F @ F.T` the covariance. Unlike `spectrum`, it keeps the smallest eigenvalues."""
    xp = namespace(covariance)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(covariance), covariance, 0))
    return vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]


def _matched(p: Gaussian, q: Gaussian) -> Gaussian:
    """`p` with its columns in the order of `q`."""
    if p.d != q.d:
        raise ValueError(f"Cannot compare Gaussians with {p.d} and {q.d} columns.")
    labels, names = getattr(p, "columns", None), getattr(q, "columns", None)
    if not labels or not names or labels == names:
        return p
    order = np.array(positions("The first release", labels, names))
    return Gaussian(p.mean[..., order], p.covariance[..., order[:, None], order])


def _differences(p: Gaussian, q: Gaussian) -> tuple[Any, Any]:
    xp, p = namespace(p, q), _matched(p, q)
    return widen(xp, p.mean) - widen(xp, q.mean), widen(xp, p.covariance) - widen(xp, q.covariance)


def _relative(p: Gaussian, q: Gaussian) -> tuple[Any, Any]:
    """The mean of p, and its covariance less the identity, in coordinates where q is white."""
    shift, gap = _differences(p, q)
    whitener = spectrum(q.covariance).whitener()
    return matmul(shift[..., None, :], whitener)[..., 0, :], matmul(
        whitener.mT, matmul(gap, whitener)
    )


def _diagonalise(p: Gaussian, q: Gaussian) -> tuple[Any, Any, Any]:
    """Means and variances less 1 of p where q is white and p diagonal; whether supports differ."""
    xp = namespace(p, q)
    shift, gap = _relative(p, q)
    broken = ~xp.isfinite(gap).all((-2, -1))[..., None]
    excess, vectors = xp.linalg.eigh(xp.where(broken[..., None], 0, gap))
    excess = xp.maximum(excess, float(jnp.finfo(excess.dtype).eps) - 1)
    shift = matmul(shift[..., None, :], vectors)[..., 0, :]
    return shift, xp.where(broken, xp.nan, excess), _supports_differ(p, q) & ~broken[..., 0]


def _supports_differ(p: Gaussian, q: Gaussian) -> Any:
    xp = namespace(p, q)
    shift, gap = _differences(p, q)
    factors = spectrum(q.covariance)
    moment = gap + shift[..., :, None] * shift[..., None, :]
    constant = factors.scale == 0
    scale = xp.where(constant, xp.inf, factors.scale)
    normals = factors.vectors * (factors.values == 0)[..., None, :] / scale[..., :, None]
    # The second moment of p where q has none, against the rounding of that very sum.
    outside = (normals * matmul(moment, normals)).sum((-2, -1))
    size = 1 + (abs(normals) * matmul(abs(moment), abs(normals))).sum((-2, -1))
    leaks = outside > math.sqrt(jnp.finfo(outside.dtype).eps) * size
    varies = (constant & (xp.diagonal(moment, axis1=-2, axis2=-1) > 0)).any(-1)
    return leaks | varies | (spectrum(p.covariance).rank() != factors.rank())
