"""The earlier name of `relaxations.moments`, for existing programs and pickles."""

from dpgauss_jax.relaxations.moments import *
