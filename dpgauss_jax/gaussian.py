"""The earlier name of `release.gaussian`, for existing programs and pickles."""

from dpgauss_jax.release.gaussian import *
