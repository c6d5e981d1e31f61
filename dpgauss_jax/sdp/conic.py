"""The earlier name of `relaxations.conic`, for existing programs and pickles."""

from dpgauss_jax.relaxations.conic import *
