"""Turn a diverging iteration into a certificate of infeasibility or unboundedness.

With no solution, the residual of the splitting tends to a certificate, but only at rate 1 / k.
So it is used as the start of the same splitting with b = 0 and c = 0, whose fixed points are
exactly the rays, and which usually reaches one within tens of steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from dpgauss_jax.relaxations.conic import worklist
from dpgauss_jax.relaxations.conic.projection import project
from dpgauss_jax.relaxations.conic.splitting import Operators, Progress, lanes

# A ray is accepted once it shows that any solution would be 1e8 times larger than the data.
_RAY_TOLERANCE = 1e-8
# Search only if the iterate itself is already this near to being a ray.
_SUSPICION = 0.1
# A search that has shrunk to this share of its start is heading for the zero ray.
_COLLAPSE = 1e-2


class Rays(NamedTuple):
    """Candidates in the caller's units, and whether each is a certificate."""

    x: Array
    s: Array
    y: Array
    unbounded: Array
    infeasible: Array


class _Search(NamedTuple):
    rays: Rays
    v: Array
    ax: Array
    steps_left: Array
    for_descent: Array


def _advance(operators: Operators, search: _Search) -> _Search:
    yardstick, scale, v = operators.yardstick, operators.scale, search.v
    cones = yardstick.problem.cones
    s, entropic = project(cones, v), cones.entropy_rows
    # Entropy grows faster than any line, so a ray of descent must leave those rows at zero.
    s = s.at[entropic].multiply(jnp.where(search.for_descent, 0.0, 1.0))
    x, ax = operators.fit(search.rays.x, search.ax, v - 2 * s, 0.0)
    y = (s - v) * scale
    slack = (s / scale).at[entropic].set(0.0)
    unbounded = yardstick.unboundedness_error(x, ax, slack) < _RAY_TOLERANCE
    infeasible = (yardstick.infeasibility_error(y) < _RAY_TOLERANCE) & jnp.all(y[entropic] >= 0)
    v = v - scale * ax - s
    over = unbounded | infeasible | ~(jnp.linalg.norm(v) > _COLLAPSE)
    steps_left = jnp.where(over, 0, search.steps_left - 1)
    return _Search(Rays(x, slack, y, unbounded, infeasible), v, ax, steps_left, search.for_descent)


def search(operators: Operators, progress: Progress, steps: Array) -> Rays:
    """Look for a certificate for at most `steps` steps, if the iterate suggests that one exists."""
    yardstick, (x, s, y, *_) = operators.yardstick, progress
    ax = yardstick.problem.a @ x
    errors = yardstick.infeasibility_error(y), yardstick.unboundedness_error(x, ax, s)
    residual = operators.scale * (yardstick.problem.b - ax - s)
    no, zero = jnp.zeros((), bool), jnp.zeros_like(s)
    start = _Search(
        Rays(jnp.zeros_like(x), zero, zero, no, no),
        residual / jnp.linalg.norm(residual),
        zero,
        jnp.where(jnp.minimum(*errors) < _SUSPICION, steps, 0),
        errors[1] < errors[0],
    )
    return worklist.while_loop(
        lambda _, state: state.steps_left > 0, _advance, operators, start, lanes(len(s))
    ).rays
