"""A multivariate Gaussian that copes with singular covariances and with any mix of units.

Everything goes through the eigenvectors of the correlation matrix, so no answer loses digits to
the units of a column. NumPy rows give float64 NumPy answers whatever JAX's settings are; JAX rows
give JAX answers, which can be traced and differentiated in the rows.
"""

import math
import operator
import secrets
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.data.arrays import as_rows
from dpgauss_jax.data.frames import labels_of
from dpgauss_jax.fresh import may_repeat
from dpgauss_jax.precision import float64_scope, is_staging, is_traced, usual_promotion

__all__ = ["Gaussian"]

# An eigenvalue of the correlation matrix counts as zero below max(d, this) roundings of the
# largest one. Summing exactly collinear columns leaves a few roundings even when d is 2.
MIN_ROUNDINGS = 16


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if anything is traced, else `numpy`, which keeps float64 when x64 is off."""
    return jnp if is_traced(trees) else np


def widen(xp: ModuleType, array: Any) -> Any:
    """`array` in float64 for NumPy, and in its own precision but at least float32 for JAX."""
    if xp is np:
        return np.asarray(array, np.float64)
    array = jnp.asarray(array)
    return array.astype(jnp.float64 if array.dtype == jnp.float64 else jnp.float32)


def matmul(a: Any, b: Any) -> Any:
    """A matrix product that accelerators may not round to fewer bits."""
    if isinstance(a, jax.Array) or isinstance(b, jax.Array):
        return jnp.matmul(a, b, precision="highest")
    return a @ b


class Spectrum(NamedTuple):
    """A covariance as `diag(scale) @ vectors @ diag(values) @ vectors.T @ diag(scale)`.

    A constant column has scale 0 and an eigenvalue 1 to itself. Eigenvalues lost in rounding are
    exactly 0. If the covariance is not finite, `scale` and `values` are NaN.
    """

    scale: Float[Array, "*batch d"]
    values: Float[Array, "*batch d"]
    vectors: Float[Array, "*batch d d"]

    def power(self, exponent: float) -> Float[Array, "*batch d d"]:
        """A power of the correlation matrix, with its zero eigenvalues left at zero."""
        weighted = self.vectors * _power(self.values, exponent)[..., None, :]
        return matmul(weighted, self.vectors.mT)

    @usual_promotion()
    def whitener(self) -> Float[Array, "*batch d d"]:
        """The matrix W for which `(x - mean) @ W` is white."""
        return _power(self.scale, -1)[..., :, None] * self.power(-0.5)

    @usual_promotion()
    def root(self) -> Float[Array, "*batch d d"]:
        """The matrix R for which `z @ R` has the covariance when z is white."""
        return self.power(0.5) * self.scale[..., None, :]

    def rank(self) -> Int[Array, "*batch"]:
        return (self.values > 0).sum(-1) - (self.scale == 0).sum(-1)

    @usual_promotion()
    def log_determinant(self) -> Float[Array, "*batch"]:
        """The logarithm of the product of the covariance's non-zero eigenvalues."""
        xp = namespace(self)
        scale = xp.where(self.scale == 0, 1, self.scale)
        null = self.values == 0
        # Jacobi's identity for complementary minors: only the null directions need a determinant.
        normals = self.vectors * null[..., None, :] / scale[..., :, None]
        gram = matmul(normals.mT, normals)
        gram = xp.where(xp.eye(scale.shape[-1], dtype=bool) & ~null[..., None], 1, gram)
        logs = 2 * xp.log(scale) + xp.log(xp.where(null, 1, self.values))
        return logs.sum(-1) + xp.linalg.slogdet(xp.nan_to_num(gram))[1]


def _power(values: Any, exponent: float) -> Any:
    xp = jnp if isinstance(values, jax.Array) else np
    return xp.where(values == 0, 0, xp.where(values == 0, 1, values) ** exponent)


@usual_promotion()
def _standardise(covariance: Any) -> tuple[Any, Any]:
    """Standard deviations and correlations. A constant column correlates with itself alone."""
    xp = namespace(covariance)
    covariance = widen(xp, covariance)
    covariance = xp.where(xp.isfinite(covariance), covariance, xp.nan)
    scale = xp.sqrt(xp.maximum(xp.diagonal(covariance, axis1=-2, axis2=-1), 0))
    inverse = _power(scale, -1)
    correlation = covariance * inverse[..., :, None] * inverse[..., None, :]
    correlation = xp.clip((correlation + correlation.mT) / 2, -1, 1)
    diagonal = xp.eye(scale.shape[-1], dtype=bool) & ~xp.isnan(correlation)
    return scale, xp.where(diagonal, 1, correlation)


@usual_promotion()
def spectrum(covariance: Float[ArrayLike, "*batch d d"]) -> Spectrum:
    """Factor a covariance, in float64 NumPy unless it is traced."""
    xp = namespace(covariance)
    scale, correlation = _standardise(covariance)
    broken = xp.isnan(correlation).any((-2, -1))[..., None]
    values, vectors = xp.linalg.eigh(xp.where(broken[..., None], 0, correlation))
    rounding = float(jnp.finfo(_as_floats(covariance).dtype).eps)
    floor = max(scale.shape[-1], MIN_ROUNDINGS) * rounding * values[..., -1:]
    values = xp.where(values > floor, values, 0)
    return Spectrum(xp.where(broken, xp.nan, scale), xp.where(broken, xp.nan, values), vectors)


def _as_floats(value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.dtype.kind not in "biu":
        raise TypeError(f"Expected real numbers, got an array of {array.dtype}.")
    return array.astype(float)


def _split(mean: Any, dtype: Any) -> tuple[Array, Array]:
    """`mean` as a sum of two arrays of `dtype`, so that a huge offset keeps its digits."""
    high = mean.astype(dtype)
    return jnp.asarray(high), jnp.asarray((mean - high.astype(mean.dtype)).astype(dtype))


@usual_promotion()
def centre(rows: Any, mean: Any) -> Any:
    """`rows - mean`, in NumPy if both allow it and otherwise in the precision of the rows."""
    if not isinstance(rows, jax.Array) and not is_traced(mean):
        return widen(np, rows) - widen(np, mean)
    rows = widen(jnp, rows)
    high, low = _split(widen(namespace(mean), mean), rows.dtype)
    # Without the barrier XLA adds the two constants first, which rounds `low` away.
    return jax.lax.optimization_barrier(rows - high) - low


def like(reference: Any, array: Any) -> Any:
    """`array` in the library and precision of `reference`."""
    return jnp.asarray(array, reference.dtype) if isinstance(reference, jax.Array) else array


class Gaussian(eqx.Module):
    """The Gaussian with this mean and (symmetric, positive semidefinite) covariance.

    Leading axes make a batch, such as `vmap` returns. Methods then take one row `(d,)`, shared
    rows `(n, d)` or rows `(*batch, n, d)`, and answer with the batch axes first.

    Directions with no variance are ignored: `whiten` sends them to zero, and `mahalanobis` and
    `log_prob` describe a row's projection on the other directions.
    """

    mean: Float[Array, "*batch d"] = eqx.field(converter=_as_floats)
    covariance: Float[Array, "*batch d d"] = eqx.field(converter=_as_floats)

    def __check_init__(self) -> None:
        shape = self.mean.shape
        if not shape or not shape[-1] or self.covariance.shape != (*shape, shape[-1]):
            raise ValueError(
                "A Gaussian needs a mean of shape (d,) and a covariance of shape (d, d), "
                f"got {shape} and {self.covariance.shape}."
            )

    @property
    def d(self) -> int:
        """The number of columns."""
        return self.mean.shape[-1]

    @property
    def std(self) -> Float[Array, "*batch d"]:
        """The standard deviation of each column."""
        return _standardise(self.covariance)[0]

    @property
    def correlation(self) -> Float[Array, "*batch d d"]:
        """The correlation matrix. A constant column has correlation 0 with the others."""
        return _standardise(self.covariance)[1]

    @property
    def precision(self) -> Float[Array, "*batch d d"]:
        """The inverse covariance; if singular, the generalised inverse that ignores units."""
        whitener = spectrum(self.covariance).whitener()
        return matmul(whitener, whitener.mT)

    def whiten(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "... d"]:
        """Map rows to mean 0 and covariance I, staying closest to the standardised columns."""
        return self._whiten(self._rows(x), spectrum(self.covariance))

    def unwhiten(self, z: Float[ArrayLike, "*rows d"]) -> Float[Array, "... d"]:
        """Map white rows to this Gaussian: the inverse of `whiten`."""
        z = self._white_rows(z)
        xp = jnp if isinstance(z, jax.Array) else namespace(self)
        rows = xp.atleast_2d(widen(xp, z))
        coloured = matmul(rows, like(rows, spectrum(self.covariance).root()))
        coloured = centre(coloured, -self.mean[..., None, :])
        return coloured[..., 0, :] if z.ndim == 1 else coloured

    def mahalanobis(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "..."]:
        """Each row's distance from the mean in standard deviations (not squared)."""
        with np.errstate(over="ignore"):
            return _power((self.whiten(x) ** 2).sum(-1), 0.5)[()]

    @usual_promotion()
    def log_prob(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "..."]:
        """The log density at each row."""
        rows, factors = self._rows(x), spectrum(self.covariance)
        with np.errstate(over="ignore"):
            squared = (self._whiten(rows, factors) ** 2).sum(-1)
        volume = factors.log_determinant()
        constant = volume + factors.rank().astype(volume.dtype) * math.log(2 * math.pi)
        if rows.ndim > 1:
            constant = constant[..., None]
        return -(squared + like(squared, constant)) / 2

    def sample(self, n: int, *, key: PRNGKeyArray | None = None) -> Float[Array, "*batch n d"]:
        """Draw `n` rows, with fresh randomness unless a JAX key is given."""
        n = operator.index(n)
        if n < 0:
            raise ValueError(f"The number of rows to draw cannot be negative, got {n}.")
        traced = is_traced((self, key)) or is_staging()
        if key is None:
            if traced or may_repeat():
                raise ValueError("Under jit or vmap, pass sample(n, key=...) a JAX key.")
            key = jax.random.key(secrets.randbits(31))
            key = jax.random.fold_in(key, secrets.randbits(31))
        shape = (*self.mean.shape[:-1], n, self.d)
        if traced:
            return self.unwhiten(jax.random.normal(key, shape))
        with float64_scope():
            white = np.asarray(jax.random.normal(key, shape))
        return self.unwhiten(white)

    def _rows(self, x: Any) -> Any:
        return as_rows(x, self.d, getattr(self, "columns", None))

    def _white_rows(self, z: Any) -> Any:
        # White columns may keep the names of the columns, as scikit-learn's do, or have their own.
        names, labels = getattr(self, "columns", None), labels_of(z)
        return as_rows(z, self.d, None if set(names or ()).isdisjoint(labels) else names, "z")

    def _whiten(self, rows: Any, factors: Spectrum) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            centred = centre(rows[None] if rows.ndim == 1 else rows, self.mean[..., None, :])
            white = matmul(centred, like(centred, factors.whitener()))
        return white[..., 0, :] if rows.ndim == 1 else white
