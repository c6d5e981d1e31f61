"""What the solver takes and what it gives back."""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.sparse import sparray

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.sparse import Pattern, SparseMatrix


def _real_array(name: str, value: Any) -> Any:
    # NumPy input stays NumPy: converting it would lose its float64 digits when x64 is off.
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


class Problem(eqx.Module):
    """Minimise `c @ x` plus the entropy terms, subject to `b - a @ x` lying in `cones`.

    `a` is a dense array, a SciPy sparse matrix or a `SparseMatrix`. The numbers may be traced;
    the cones and the sparsity pattern are static. Without entropy rows the dual is to maximise
    `-b @ y` subject to `a.T @ y + c = 0`, with y in the dual cone. Each entropy row leaves its
    y free and subtracts `exp(-y)`.
    """

    c: Float[Array, " n"]
    a: Float[Array, "m n"] | SparseMatrix
    b: Float[Array, " m"]
    cones: Cones = eqx.field(static=True)

    def __init__(
        self, c: ArrayLike, a: ArrayLike | SparseMatrix | sparray, b: ArrayLike, cones: Cones
    ) -> None:
        if scipy.sparse.issparse(a):
            entries = scipy.sparse.coo_array(a, copy=True)
            entries.sum_duplicates()
            a = SparseMatrix(Pattern(entries.row, entries.col, entries.shape), entries.data)
        if isinstance(a, SparseMatrix):
            self.a = SparseMatrix(a.pattern, _real_array("a", a.values))
        else:
            self.a = _real_array("a", a)
        self.c, self.b, self.cones = _real_array("c", c), _real_array("b", b), cones
        self.check_shapes()

    def check_shapes(self) -> None:
        shape = self.a.shape
        if len(shape) != 2 or self.b.shape != shape[:1] or self.c.shape != shape[1:]:
            raise ValueError(
                f"Expected c of shape (n,), a of (m, n) and b of (m,), got {self.c.shape}, {shape} "
                f"and {self.b.shape}. Solve a batch with jax.vmap."
            )
        if isinstance(self.a, SparseMatrix) and self.a.values.shape != (len(self.a.pattern),):
            raise ValueError(f"Got values of shape {self.a.values.shape} for {self.a.pattern}.")
        if shape[0] != self.cones.size:
            raise ValueError(
                f"The cones take {self.cones.size} rows but a has {shape[0]}. A semidefinite block "
                "of side k takes k (k + 1) / 2."
            )
        if 0 in shape:
            raise ValueError("A problem needs at least one variable and one constraint row.")


class Status(enum.IntEnum):
    """How a solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NOT_CONVERGED = 3
    NOT_FINITE = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "Solved to the tolerance.",
    Status.INFEASIBLE: "The constraints cannot all hold; y is a certificate of that.",
    Status.UNBOUNDED: (
        "The dual is infeasible: the objective falls without limit along the direction x."
    ),
    Status.NOT_CONVERGED: (
        "The solver did not converge. Raise max_iterations, loosen tolerance or rescale the "
        "problem; warm_start continues from where it stopped."
    ),
    Status.NOT_FINITE: "The problem holds NaN or infinity, or its arithmetic overflowed.",
}


class Solution(eqx.Module):
    """A point, and how far to trust it.

    Attributes:
        x, s, y: the variables, the slack and the dual variables. If the problem is infeasible, y is
            a ray with `a.T @ y = 0` and `b @ y = -1`, and x and s are NaN. If it is unbounded,
            x and s are a ray with `a @ x + s = 0` and `c @ x = -1`, and y is NaN.
        value, dual_value: the two objectives; +inf if infeasible and -inf if unbounded.
        primal_residual, dual_residual, gap: relative errors, all within the tolerance if optimal.
        status: a `Status`, as an integer array.
        metric: the step size that the solver settled on for each row; warm starts reuse it.
    """

    x: Float[Array, " n"]
    s: Float[Array, " m"]
    y: Float[Array, " m"]
    value: Float[Array, ""]
    dual_value: Float[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    gap: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    metric: Float[Array, " m"]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == int(Status.OPTIMAL)

    def summary(self) -> str:
        """The status and the residuals of one concrete solution, in words."""
        return (
            f"{Status(int(self.status)).message} After {int(self.iterations):,} iterations: primal "
            f"residual {self.primal_residual:.1e}, dual residual {self.dual_residual:.1e}, "
            f"gap {self.gap:.1e}."
        )


class SolverError(RuntimeError):
    """A solve did not end at an optimum. `solution` holds where it did end."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"{self.solution.summary()} Pass throw=False to get the status without an error."
