"""scikit-learn estimators, with the conventions of `sklearn.covariance`."""

import warnings
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from dpgauss_jax.data.arrays import as_table
from dpgauss_jax.data.bounds import BoundsLike
from dpgauss_jax.data.frames import frame_columns
from dpgauss_jax.data.kinds import Person, TableLike
from dpgauss_jax.data.labels import positions
from dpgauss_jax.data.owners import frame_labels, names_a_column
from dpgauss_jax.estimators.fit import Method, Missing, fit

try:
    from sklearn.base import OneToOneFeatureMixin, TransformerMixin
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import (
        check_is_fitted,
        check_random_state,
        validate_data,
    )
except ImportError as error:
    raise ImportError("This needs scikit-learn: pip install 'dpgauss-jax[sklearn]'.") from error

__all__ = ["PrivateCovariance", "PrivateWhitener"]


class PrivateCovariance(EmpiricalCovariance):
    """A differentially private mean and covariance. The parameters are those of `dpgauss_jax.fit`.

    Every call of `fit` spends the whole budget again, also inside a cross-validation or a grid
    search.

    `random_state` is for experiments: a known or guessed seed voids privacy. Meta-estimators such
    as `BaggingClassifier` set it unasked, so `set_params` warns when it seeds an estimator that had
    no seed. With `allow_seed=False` the noise is fresh whatever `random_state` is. A pickle or deep
    copy of a fitted estimator leaves the seed out.

    After `fit` the estimator holds only released values: `location_`, `covariance_`, `precision_`,
    and the whole `Result` as `result_`. A fit that declines raises `DeclinedError`.
    """

    # For pickles from before these parameters.
    allow_seed = True
    bounds: BoundsLike | None = None
    missing: Missing = "drop"

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float,
        outlier_rate: float = 0.0,
        method: Method = "adaptive",
        kappa: float | None = None,
        radius: float | None = None,
        assume_centered: bool = False,
        random_state: int | np.random.RandomState | None = None,
        allow_seed: bool = True,
        bounds: BoundsLike | None = None,
        missing: Missing = "drop",
    ) -> None:
        self.epsilon = epsilon
        self.delta = delta
        self.outlier_rate = outlier_rate
        self.method = method
        self.kappa = kappa
        self.radius = radius
        self.assume_centered = assume_centered
        self.random_state = random_state
        self.allow_seed = allow_seed
        self.bounds = bounds
        self.missing = missing

    def set_params(self, **params: Any) -> Self:
        had_none = self.random_state is None
        super().set_params(**params)
        if had_none and self._is_seeded():
            warnings.warn(
                f"{type(self).__name__} was given a random_state, which voids privacy for anyone "
                "who knows or guesses it. Meta-estimators such as BaggingClassifier set one "
                "unasked. Construct it with allow_seed=False to keep the noise fresh, or with a "
                "random_state if this is an experiment.",
                stacklevel=2,
            )
        return self

    def fit(self, X: TableLike, y: object = None, *, person: Person | None = None) -> Self:
        """Spend the budget on `X`. `person` is a frame's column, or one label for each row."""
        names, labels = _without_labels(X, person)
        rows, names = _table(X, names)
        # scikit-learn's own conversion and its errors would show cells, so it gets only the shape.
        # The number of people's rows is private too.
        blank = np.broadcast_to(0.0, (len(rows) if person is None else 2, rows.shape[1]))
        validate_data(self, blank, ensure_all_finite=False, ensure_min_samples=2)
        # scikit-learn takes only text for feature names. The result keeps integer labels too.
        if names and not all(map(str.isdecimal, names)):
            self.feature_names_in_ = np.array(names, object)
        key = None
        if self._is_seeded():
            key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        result = fit(
            rows,
            epsilon=self.epsilon,
            delta=self.delta,
            outlier_rate=self.outlier_rate,
            method=self.method,
            kappa=self.kappa,
            radius=self.radius,
            known_mean=np.zeros(rows.shape[1]) if self.assume_centered else None,
            key=key,
            columns=names,
            bounds=self.bounds,
            missing=self.missing,
            person=labels,
        ).require_ok()
        self.result_ = result
        self.location_ = np.array(result.mean, np.float64)
        self.covariance_ = np.array(result.covariance, np.float64)
        self.precision_ = np.array(result.precision)
        return self

    def get_precision(self) -> Float[np.ndarray, "d d"]:
        check_is_fitted(self)
        return self.precision_

    def score_samples(self, X: TableLike) -> Float[np.ndarray, " n"]:
        """The log density of each row. It is as sensitive as the row."""
        rows = self._rows(X)
        return np.asarray(self.result_.log_prob(rows))

    def score(self, X: TableLike, y: object = None) -> float:
        """The mean log density of the complete rows of `X`. It is not private for those rows."""
        rows = self._rows(X)
        scores = self.result_.log_prob(rows[np.isfinite(rows).all(axis=1)])
        return float(scores.mean()) if len(scores) else np.nan

    def mahalanobis(self, X: TableLike) -> Float[np.ndarray, " n"]:
        """Squared Mahalanobis distances, as in scikit-learn."""
        rows = self._rows(X)
        return np.square(self.result_.mahalanobis(rows))

    def _rows(self, X: Any) -> Float[np.ndarray, "n d"]:
        check_is_fitted(self)
        rows, _ = _table(X, self.result_.columns)
        if rows.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {rows.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return rows.astype(np.float64, copy=False)

    def _is_seeded(self) -> bool:
        # scikit-learn requires that `set_params` take any value without raising.
        return np.array_equal(self.allow_seed, True) and self.random_state is not None

    def __getstate__(self) -> dict[str, Any]:
        # An unfitted estimator keeps its seed, since parallel searches pickle it for their workers.
        state = super().__getstate__()
        return {**state, "random_state": None} if self.__sklearn_is_fitted__() else state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = not self._is_seeded()
        return tags


class PrivateWhitener(OneToOneFeatureMixin, TransformerMixin, PrivateCovariance):
    """A `PrivateCovariance` whose `transform` whitens rows, for the early steps of a pipeline.

    Only the map is private. Transformed rows are as sensitive as the originals.
    """

    def transform(self, X: TableLike) -> Float[np.ndarray, "n d"]:
        rows = self._rows(X)
        return np.asarray(self.result_.whiten(rows))

    def inverse_transform(self, X: Float[ArrayLike, "n d"]) -> Float[np.ndarray, "n d"]:
        check_is_fitted(self)
        return np.asarray(self.result_.unwhiten(X))


def _without_labels(X: Any, person: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The columns of `X` that are data, if it names them, and whose each row is."""
    found = None if person is None else frame_columns(X)
    if found is None:
        if names_a_column(person):
            raise ValueError(
                "An array has no named columns: pass one label for each row as person."
            )
        return None, person
    name, labels = frame_labels(X, found, person)
    return tuple(c.name for c in found if not c.is_index and c.name != name), labels


def _table(X: Any, names: tuple[str, ...] | None) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """As `fit` reads it, but scikit-learn leaves no column out, and text may spell numbers."""
    if getattr(X, "ndim", 2) == 1:  # To scikit-learn a series is no table.
        X = np.asarray(X)
    if found := frame_columns(X):
        names = names or tuple(column.name for column in found if not column.is_index)
        order = positions("X", (column.name for column in found), names)
        if any(found[index].kind != "numbers" for index in order):
            X = np.asarray(X.collect() if hasattr(type(X), "collect") else X, object)[:, order]
    elif isinstance(X, np.ndarray) and X.dtype.kind in "SU":
        X = X.astype(object)
    rows, names = as_table(X, names, "X")
    return np.asarray(rows), names
