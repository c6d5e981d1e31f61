"""When a point counts as optimal, and when a direction proves that none exists."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dpgauss_jax.relaxations.conic.problem import Problem
from dpgauss_jax.relaxations.conic.scaling import equilibrate, largest_entries, to_rows
from dpgauss_jax.relaxations.conic.sparse import transposed_times


class Errors(NamedTuple):
    value: Array
    dual_value: Array
    primal: Array
    dual: Array
    gap: Array

    def within(self, tolerance: Array) -> Array:
        return (self.primal <= tolerance) & (self.dual <= tolerance) & (self.gap <= tolerance)


def _floors(data: Array, scale: Array) -> Array:
    """The least size against which each residual is judged: its own entry plus a typical one.

    A typical entry is not the largest, so that one huge bound cannot excuse the other rows. It is
    taken in the caller's units and in equilibrated ones, whichever is stricter, so that a row
    cannot be hidden by multiplying it by a tiny number.
    """

    def typical(sizes: Array) -> Array:
        logs = jnp.log(jnp.where(sizes > 0, sizes, 1.0))
        geometric_mean = jnp.exp(logs.sum() / jnp.maximum(jnp.sum(sizes > 0), 1))
        return jnp.minimum(sizes.max(), jnp.maximum(geometric_mean, 1.0))

    floors = data + jnp.minimum(typical(data), typical(scale * data) / scale)
    return jnp.where(floors > 0, floors, 1.0)


class Yardstick(NamedTuple):
    """A problem with the scales that its errors are measured in, fixed before the first step."""

    problem: Problem
    scaling: Float[Array, " k"]
    rows: Float[Array, " m"]
    columns: Float[Array, " n"]
    primal_floors: Float[Array, " m"]
    dual_floors: Float[Array, " n"]
    b_norm: Array
    c_norm: Array

    @classmethod
    def of(cls, problem: Problem) -> "Yardstick":
        cones = problem.cones
        scaling, columns = equilibrate(problem.a, cones)
        rows, b, c = to_rows(cones, scaling), jnp.abs(problem.b), jnp.abs(problem.c)
        if cones.entropy:
            # An entropy term brings its own unit: it is least at 1, with slopes of order 1.
            entropic = jnp.zeros_like(b).at[cones.entropy_rows].set(1.0)
            b, c = b + entropic, c + largest_entries(problem.a, entropic, jnp.ones_like(c))[1]
        floors = _floors(b, rows), _floors(c, columns)
        norms = jnp.linalg.norm(rows * b), jnp.linalg.norm(columns * c)
        return cls(problem, scaling, rows, columns, *floors, *norms)

    def errors(self, x: Array, ax: Array, s: Array, y: Array) -> Errors:
        """With c = 0 the dual point y = 0 is optimal, and with b = 0 so is x = 0 if any is."""
        problem, entropic = self.problem, self.problem.cones.entropy_rows
        x, ax, s = (jnp.where(self.b_norm > 0, part, 0.0) for part in (x, ax, s))
        y = jnp.where(self.c_norm > 0, y, 0.0)
        primal, dual = ax + s - problem.b, transposed_times(problem.a, y) + problem.c
        logs = jnp.log(jnp.where(s[entropic] > 0, s[entropic], 1.0))
        value = problem.c @ x + s[entropic] @ (logs - 1)
        dual_value = -problem.b @ y - jnp.exp(-y[entropic]).sum()
        # The residuals shift the two objectives, and can cancel in their difference.
        gap = jnp.abs(jnp.stack([value - dual_value, y @ primal, x @ dual])).max()
        unit = jnp.minimum(1.0, self.b_norm * self.c_norm)
        # Backward errors: each residual against the terms that were added up to make it.
        sizes = jax.tree.map(jnp.abs, problem.a)
        return Errors(
            value,
            dual_value,
            jnp.max(jnp.abs(primal) / (self.primal_floors + sizes @ jnp.abs(x))),
            jnp.max(jnp.abs(dual) / (self.dual_floors + transposed_times(sizes, jnp.abs(y)))),
            gap / (jnp.abs(value) + jnp.where(unit > 0, unit, 1.0)),
        )

    def infeasibility_error(self, y: Array) -> Array:
        """For y in the dual cone: any feasible x is at least 1 / this times as large as b."""
        slope = -self.problem.b @ y
        error = jnp.linalg.norm(self.columns * transposed_times(self.problem.a, y))
        return jnp.where(slope > 0, error * self.b_norm / slope, jnp.inf)

    def unboundedness_error(self, x: Array, ax: Array, s: Array) -> Array:
        """For s in the cone: any dual feasible y is at least 1 / this times as large as c."""
        slope = -self.problem.c @ x
        error = jnp.linalg.norm(self.rows * (ax + s))
        return jnp.where(slope > 0, error * self.c_norm / slope, jnp.inf)
