"""The earlier name of `release.diagnostics`, for existing programs and pickles."""

from dpgauss_jax.release.diagnostics import *
