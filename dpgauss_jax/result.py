"""The earlier name of `release.result`, for existing programs and pickles."""

from dpgauss_jax.release.result import *
