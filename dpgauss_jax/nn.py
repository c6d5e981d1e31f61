"""Equinox layers that are fitted privately, once, and then stay fixed inside a model.

Their numbers are static fields, not parameters, so no optimiser moves them, not even by weight
decay, and they keep float64 digits with x64 off. Gradients flow through them to their input.
Only the layer is private: its output is as sensitive as the row that went in.
"""

import collections
import hashlib
import math
from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.data.arrays import as_rows
from dpgauss_jax.data.bounds import BoundsLike
from dpgauss_jax.data.kinds import Person, TableLike
from dpgauss_jax.estimators.arguments import is_pairwise
from dpgauss_jax.estimators.fit import Missing, fit
from dpgauss_jax.estimators.per_class import fit_per_class
from dpgauss_jax.estimators.shared_classes import fit_shared
from dpgauss_jax.precision import is_traced, usual_promotion
from dpgauss_jax.privacy.report import Privacy
from dpgauss_jax.release.gaussian import Gaussian, like, matmul
from dpgauss_jax.release.result import Result

__all__ = ["ClassGaussians", "Whitening"]

T = TypeVar("T")

# Enough to give every class a density on the same space, and too little to change a distance.
CLASS_RIDGE = 1e-9


class _Frozen(Generic[T]):
    """A pytree hidden from JAX, and compared by its contents so that equal layers share a trace."""

    def __init__(self, tree: T) -> None:
        if is_traced(tree):
            raise TypeError("Build this layer outside jit and vmap, and then use it inside them.")
        # Classes may share one large matrix, which is then copied and hashed once.
        leaves, structure = jax.tree.flatten(tree)
        copies = {id(leaf): leaf for leaf in leaves}
        copies = {name: np.array(leaf) for name, leaf in copies.items()}
        digests = {name: hashlib.sha256(leaf.tobytes()).digest() for name, leaf in copies.items()}
        self.tree: T = jax.tree.unflatten(structure, [copies[id(leaf)] for leaf in leaves])
        digest = hashlib.sha256(str(structure).encode())
        for leaf in leaves:
            digest.update(digests[id(leaf)])
        self.digest = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"<fixed {self.digest[:8]}>"


class Whitening(eqx.Module):
    """A layer that maps rows to mean 0 and covariance I under a release.

    `ridge` is added to the correlation's eigenvalues, which caps the gain at `ridge ** -0.5`.
    """

    _fixed: _Frozen[tuple[Result, Gaussian]] = eqx.field(static=True)

    def __init__(self, result: Result, *, ridge: float = 0.0) -> None:
        result = _Frozen(_single(result)).tree.require_ok()
        gaussian = _ridged(result.mean, result.covariance, ridge, result.std**2)
        self._fixed = _Frozen((result, gaussian))

    @classmethod
    def fit(
        cls,
        x: TableLike,
        *,
        epsilon: float,
        delta: float,
        ridge: float = 0.0,
        **options: Any,
    ) -> Self:
        """Spend a budget on `x`, with the options of `dpgauss_jax.fit`. May raise DeclinedError."""
        _check_ridge(ridge)
        return cls(fit(x, epsilon=epsilon, delta=delta, **options), ridge=ridge)

    @property
    def result(self) -> Result:
        """The release behind the layer. Save it to build the same layer again."""
        return self._fixed.tree[0]

    def __call__(
        self, x: Float[ArrayLike, "*rows d"], *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "*rows d"]:
        """Whiten one row or many. `key` is ignored; `equinox.nn.Sequential` passes one."""
        return self._fixed.tree[1].whiten(self.result._rows(x))

    def inverse(self, z: Float[ArrayLike, "*rows d"]) -> Float[Array, "*rows d"]:
        """Map white rows back to the data's units."""
        return self._fixed.tree[1].unwhiten(self.result._white_rows(z))


class ClassGaussians(eqx.Module):
    """One Gaussian for each class: a discriminant classifier and an out-of-distribution score.

    With `shared_covariance` the classes have one covariance, the average of theirs by size, which
    gives linear discriminant analysis and far less noise. A class whose fit declined has
    probability 0.
    """

    _fixed: _Frozen[tuple[tuple[Result, ...], np.ndarray, Gaussian, Any]] = eqx.field(static=True)

    def __init__(
        self,
        results: Sequence[Result],
        sizes: Float[ArrayLike, " classes"],
        *,
        shared_covariance: bool = False,
        ridge: float = CLASS_RIDGE,
    ) -> None:
        results = _Frozen(tuple(map(_single, results))).tree
        sizes = np.asarray(sizes, np.float64)
        if not results or sizes.shape != (len(results),) or not np.isfinite(sizes).all():
            raise ValueError(f"Expected one finite size for each of {len(results)} results.")
        if len({result.columns for result in results} - {None}) > 1:
            raise ValueError("The results must have the same columns, in the same order.")
        ok = np.array([result.ok for result in results])
        if not ok.any():
            results[int(sizes.argmax())].require_ok()
        # A declined class borrows another's numbers, so that no NaN reaches a gradient.
        usable = [result if result.ok else results[int(ok.argmax())] for result in results]
        means = np.stack([result.mean for result in usable])
        pooled = _pooled([result.covariance for result in usable], _priors(sizes, ok))
        within = np.diag(pooled)
        scale = np.where(within > 0, within, np.ptp(means, axis=0) ** 2)
        if shared_covariance:
            gaussians = _ridged(means.mean(axis=0), pooled, ridge, scale)
        else:
            gaussians = _ridged(means, np.stack([r.covariance for r in usable]), ridge, scale)
        offsets = gaussians.whiten(means) if shared_covariance else None
        self._fixed = _Frozen((results, sizes, gaussians, offsets))

    @classmethod
    def fit(
        cls,
        x: TableLike,
        labels: Int[ArrayLike, " n"],
        classes: int,
        *,
        epsilon: float,
        delta: float,
        outlier_rate: float = 0.0,
        shared_covariance: bool = False,
        ridge: float = CLASS_RIDGE,
        key: PRNGKeyArray | None = None,
        bounds: BoundsLike | None = None,
        missing: Missing = "drop",
        person: Person | None = None,
    ) -> Self:
        """Spend one budget on all classes. It covers replacing a row together with its label.

        The number of classes is public, and a row with a label outside 0 to `classes - 1` counts
        for nothing. `outlier_rate` is a share of each class, and `bounds` hold for them all.
        With `person` it covers all of one person's rows and labels, and sizes count people.
        Raises `DeclinedError` if every class declines.
        """
        _check_ridge(ridge)
        options: Any = dict(epsilon=epsilon, delta=delta, key=key, bounds=bounds, person=person)
        # Outliers are told from a Gaussian, which all the classes together are not, and the class
        # sums need complete rows.
        if shared_covariance and outlier_rate == 0 and not is_pairwise(missing, "adaptive"):
            fits = fit_shared(x, labels, classes, **options)
        else:
            options.update(outlier_rate=outlier_rate, missing=missing)
            fits = fit_per_class(x, labels, classes, **options)
        return cls(fits.results, fits.sizes, shared_covariance=shared_covariance, ridge=ridge)

    @property
    def results(self) -> tuple[Result, ...]:
        """Each class's release."""
        return self._fixed.tree[0]

    @property
    def sizes(self) -> Float[np.ndarray, " classes"]:
        """The noisy number of rows in each class."""
        return self._fixed.tree[1]

    @property
    def ok(self) -> Bool[np.ndarray, " classes"]:
        """Which classes have an estimate."""
        return np.array([result.ok for result in self.results])

    @property
    def privacy(self) -> Privacy:
        """After `fit`, the guarantee of all the classes and sizes together."""
        return self.results[0].privacy

    def __call__(
        self, x: Float[ArrayLike, "*rows d"], *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "*rows classes"]:
        """The log probability of each class given the row."""
        return jax.nn.log_softmax(self._log_joint(x))

    def predict(self, x: Float[ArrayLike, "*rows d"]) -> Int[Array, "*rows"]:
        """The most probable class."""
        return self._log_joint(x).argmax(-1)

    def log_prob(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "*rows"]:
        """The log density of the mixture of the classes."""
        return jax.nn.logsumexp(self._log_joint(x), -1)

    def ood_score(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "*rows"]:
        """The Mahalanobis distance to the nearest class: large for a row unlike any of them."""
        return self._by_class(x, np.where(self.ok, 0, np.inf), density=False).min(-1)

    def _log_joint(self, x: Any) -> Array:
        with np.errstate(divide="ignore"):
            log_priors = np.log(_priors(self.sizes, self.ok))
        return self._by_class(x, log_priors, density=True)

    @usual_promotion()
    def _by_class(self, x: Any, offsets: np.ndarray, *, density: bool) -> Array:
        # An older pickle has no white means, and a covariance for each class.
        gaussians, white_means = (*self._fixed.tree[2:], None)[:2]
        rows = as_rows(x, gaussians.d, self.results[0].columns)
        flat = rows.reshape(-1, gaussians.d)
        if white_means is None:
            scores = jnp.asarray(
                gaussians.log_prob(flat) if density else gaussians.mahalanobis(flat)
            )
        else:
            squares = _squared_distances(white_means, gaussians.whiten(flat))
            peak = float(gaussians.log_prob(gaussians.mean)) if density else 0.0
            scores = jnp.asarray(peak - squares / 2 if density else squares**0.5)
        scores += jnp.asarray(offsets[:, None], scores.dtype)
        return scores.T.reshape(*rows.shape[:-1], len(offsets))


def _squared_distances(
    means: Float[np.ndarray, "classes d"], z: Any
) -> Float[Array, "classes rows"]:
    """By one product, so that memory does not grow with classes times columns."""
    means = like(z, means)
    squares = (z**2).sum(-1) + (means**2).sum(-1)[:, None] - 2 * matmul(means, z.T)
    # The floor keeps the gradient of a distance finite at a class's mean.
    return squares.clip(np.finfo(np.float32).tiny)


def _pooled(covariances: list[Any], weights: np.ndarray) -> Float[np.ndarray, "d d"]:
    totals: dict[int, float] = collections.defaultdict(float)
    for covariance, weight in zip(covariances, weights, strict=True):
        totals[id(covariance)] += weight
    distinct = {id(covariance): covariance for covariance in covariances}
    return np.sum([totals[name] * covariance for name, covariance in distinct.items()], axis=0)


def _priors(sizes: np.ndarray, ok: np.ndarray) -> np.ndarray:
    weights = np.maximum(sizes, 1) * ok
    return weights / weights.sum()


def _single(result: Result) -> Result:
    if result.mean.ndim > 1:
        raise ValueError("A layer takes one member of a batch: result[i].")
    return result


def _check_ridge(ridge: float) -> None:
    if not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be finite and at least 0, got {ridge}.")


def _ridged(mean: Any, covariance: Any, ridge: float, variances: Any) -> Gaussian:
    _check_ridge(ridge)
    return Gaussian(mean, covariance + np.diag(ridge * variances) if ridge else covariance)
