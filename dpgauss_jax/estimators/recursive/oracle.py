"""PureDPMean as an interface. Everything else in this package is a reduction to it."""

import math
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.release.status import describe, is_ok
from dpgauss_jax.symmetric import smat, svec


class Answer(NamedTuple):
    """A released value, a `Status` code, and the error that the oracle expects at most.

    The error is Euclidean for a vector and spectral for a matrix. It comes from public and
    released numbers, and may leave out what outliers add.
    """

    value: Float[Array, "..."]
    code: Int[Array, ""]
    error: Float[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the answer can be used."""
        return is_ok(self.code)

    @property
    def status(self) -> str:
        """The outcome in words, with the remedy for a decline."""
        return describe(int(self.code))


class Accuracy(NamedTuple):
    """An estimate of S lies between (1 -+ relative) S -+ absolute I, in the order of matrices."""

    absolute: float
    relative: float = 0.0


class Task(NamedTuple):
    """The public numbers of one call to an oracle. `radius` bounds the norm of the mean."""

    n: int
    d: int
    epsilon: float
    outlier_rate: float = 0.0
    radius: float = 0.0


class MeanOracle(eqx.Module):
    """A pure-DP estimator of the mean of any distribution whose covariance is at most I.

    A subclass supplies `mean` and `mean_error`; the matrix versions follow by the paper's
    reduction. Methods are traced with x64 on. Rows arrive as float64 in random order, unusable
    ones as NaN. Each call must be `task.epsilon`-DP for all rows, whatever promises they break.
    """

    @abstractmethod
    def mean(self, key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
        """The private mean. Called only when `mean_error(task)` is finite."""

    @abstractmethod
    def mean_error(self, task: Task) -> float:
        """The error that `mean` seldom exceeds, outliers included; infinite if rows are too few."""

    def check_dimension(self, dimension: int) -> None:
        """Raise if a mean of this many entries is out of reach."""

    def matrix_mean(self, key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
        """PureDPMatrixMean: the second moment of centred Gaussian rows, given it is at most I."""
        # The covariance of x x^T is at most 2 I.
        outer = svec(rows[:, :, None] * rows[:, None, :]) / math.sqrt(2)
        value, code, error = self.mean(key, outer, _flattened(task))
        return Answer(math.sqrt(2) * smat(value), code, math.sqrt(2) * jnp.asarray(error))

    def matrix_error(self, task: Task) -> float:
        """The spectral error that `matrix_mean` seldom exceeds."""
        return math.sqrt(2) * self.mean_error(_flattened(task))

    def rough_matrix_mean(self, key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
        """`matrix_mean` for one round of preconditioning, where an oracle may cut corners."""
        return self.matrix_mean(key, rows, task)

    def rough_accuracy(self, task: Task) -> Accuracy:
        """What `rough_matrix_mean` seldom falls short of. It sets a round's contraction."""
        return Accuracy(self.matrix_error(task))

    def moments(
        self, key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task
    ) -> tuple[Answer, Answer]:
        """The mean and covariance of Gaussian rows with covariance at most I, for one epsilon."""
        mean_key, matrix_key = jax.random.split(key)
        mean_task, matrix_task = _halves(task)
        mean = self.mean(mean_key, rows, mean_task)
        return mean, self.matrix_mean(matrix_key, rows - mean.value, matrix_task)

    def moments_error(self, task: Task) -> float:
        """The spectral error that the covariance from `moments` seldom exceeds."""
        mean_task, matrix_task = _halves(task)
        return self.matrix_error(matrix_task) + self.mean_error(mean_task) ** 2


def _halves(task: Task) -> tuple[Task, Task]:
    """A mean has fewer entries than a covariance, so it gets the smaller part of epsilon."""
    for_mean = task.epsilon / (1 + math.sqrt((task.d + 1) / 2))
    rest = math.nextafter(task.epsilon - for_mean, 0)
    return task._replace(epsilon=for_mean), task._replace(epsilon=rest)


def _flattened(task: Task) -> Task:
    return task._replace(d=task.d * (task.d + 1) // 2, radius=math.sqrt(task.d / 2))
