"""Pseudo-moment (sum-of-squares) relaxations, for study at small sizes. None of it is private."""

from dpgauss_jax.relaxations.moments.builder import relax
from dpgauss_jax.relaxations.moments.certificates import (
    Certificate,
    certify_hypercontractive,
    certify_subgaussian,
)
from dpgauss_jax.relaxations.moments.pairwise import pairwise_system
from dpgauss_jax.relaxations.moments.polynomial import Polynomial, parameters, variables
from dpgauss_jax.relaxations.moments.relaxation import PseudoDistribution, Relaxation
from dpgauss_jax.relaxations.moments.systems import (
    ReplacementSystem,
    covariance_system,
    mean_system,
)
from dpgauss_jax.relaxations.moments.weights import Weights, WeightSystem

__all__ = [
    "Certificate",
    "Polynomial",
    "PseudoDistribution",
    "Relaxation",
    "ReplacementSystem",
    "WeightSystem",
    "Weights",
    "certify_hypercontractive",
    "certify_subgaussian",
    "covariance_system",
    "mean_system",
    "pairwise_system",
    "parameters",
    "relax",
    "variables",
]
