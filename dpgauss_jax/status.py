"""The earlier name of `release.status`, for existing programs and pickles."""

from dpgauss_jax.release.status import *
