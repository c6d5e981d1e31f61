"""The paper's pure-DP estimators, over a replaceable mean oracle (docs/research/recursive.md)."""

from dpgauss_jax.estimators.recursive.assembly import GaussianEstimate
from dpgauss_jax.estimators.recursive.clipped.oracle import ClippedOracle
from dpgauss_jax.estimators.recursive.functions import (
    pure_dp_covariance,
    pure_dp_gaussian,
    pure_dp_gaussian_mean,
    pure_dp_matrix_mean,
    pure_dp_mean,
    recursive_preconditioner,
    weak_preconditioner,
)
from dpgauss_jax.estimators.recursive.method import estimate as estimate
from dpgauss_jax.estimators.recursive.oracle import Accuracy, Answer, MeanOracle, Task
from dpgauss_jax.estimators.recursive.preconditioner import Preconditioner
from dpgauss_jax.estimators.recursive.sos.oracle import SumOfSquaresOracle

__all__ = [
    "Accuracy",
    "Answer",
    "ClippedOracle",
    "GaussianEstimate",
    "MeanOracle",
    "Preconditioner",
    "SumOfSquaresOracle",
    "Task",
    "pure_dp_covariance",
    "pure_dp_gaussian",
    "pure_dp_gaussian_mean",
    "pure_dp_matrix_mean",
    "pure_dp_mean",
    "recursive_preconditioner",
    "weak_preconditioner",
]
