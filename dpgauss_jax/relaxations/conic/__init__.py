"""A first-order solver for semidefinite programmes with linear or entropy objectives."""

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.memory import TooLargeError
from dpgauss_jax.relaxations.conic.problem import Problem, Solution, SolverError, Status
from dpgauss_jax.relaxations.conic.sdpa import read_sdpa
from dpgauss_jax.relaxations.conic.solver import solve
from dpgauss_jax.relaxations.conic.sparse import Pattern, SparseMatrix
from dpgauss_jax.symmetric import smat, svec

__all__ = [
    "Cones",
    "Pattern",
    "Problem",
    "Solution",
    "SolverError",
    "SparseMatrix",
    "Status",
    "TooLargeError",
    "read_sdpa",
    "smat",
    "solve",
    "svec",
]
