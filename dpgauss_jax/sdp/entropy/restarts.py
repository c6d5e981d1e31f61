"""The outer loop, which makes sure that the solver ends.

Rounds alternate between a probe and a climb. A probe is one pass at a given point: first the warm
start or M = 0, then each point of a finite lattice in turn. One of those is certified, so the loop
ends in floating point. That is a guarantee of last resort, and says nothing useful about running
time. A climb starts from the best M so far, raised in the directions that break the constraint. So
its factor has no more columns than it needs, and leaves any saddle that the last climb met.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dpgauss_jax.sdp.entropy.ascent import ascend, select
from dpgauss_jax.sdp.entropy.dual import Pass, Point, Programme, Scalar, evaluate, pack, unpack

# The mean score of a first climb. Large enough that far rows begin with no weight.
FIRST_SCORE = 0.1
# It raises only the directions with this share of the largest excess. The rows that those remove
# often account for the rest, and each pass costs as much as the factor has columns.
FIRST_EXCESS = 0.4
# Each later climb is raised by this share of the last one's raise, and bears a flatter slope.
LATER_SHARE = 0.03
FIRST_CLIMB_PASSES = 150
# Eigenvalues of M under this share of the largest are rounding.
RANK_FLOOR = 1e-14
LATTICE_RADIUS = 2**53


class _Rounds(NamedTuple):
    best: Pass
    passes: Int[Array, ""]
    climbs: Int[Array, ""]
    probing: Bool[Array, ""]
    digits: Int[Array, " m*m"]


def next_digits(digits: Int[Array, " k"], radius: int = LATTICE_RADIUS) -> Int[Array, " k"]:
    """One tick of an odometer that visits every integer vector in `[-radius, radius]^k`."""
    turns = jnp.cumprod(jnp.append(True, digits[:-1] == radius)) > 0
    return jnp.where(turns, jnp.where(digits == radius, -radius, digits + 1), digits)


def _root(moments: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A factor whose columns of zeros come last."""
    values, vectors = jnp.linalg.eigh(moments)
    return (vectors * jnp.sqrt(jnp.where(values > RANK_FLOOR * values[-1], values, 0)))[:, ::-1]


def _raised(programme: Programme, at: Pass, share: Scalar) -> Point:
    least = jnp.where(share == 1, FIRST_EXCESS * jnp.maximum(at.excess[-1], 0), 0)
    (factor, root), broken = unpack(at.point), at.excess >= least
    size = share * FIRST_SCORE / programme.bound
    lift = (at.directions * broken) @ at.directions.T * size / jnp.maximum(broken.sum(), 1)
    factor = _root(factor @ factor.T + lift)
    # Rows too long to square leave no directions to go by.
    everywhere = jnp.sqrt(size / len(factor)) * jnp.eye(len(factor))
    factor = jnp.where(jnp.isfinite(factor).all(), factor, everywhere)
    return pack(factor, (programme.max_removed is not None) * jnp.sqrt(jnp.fmax(root**2, share)))


def run(
    programme: Programme,
    initial: tuple[Float[Array, "m m"], Scalar] | None,
    max_passes: Int[Array, ""] | None,
) -> tuple[Pass, Int[Array, ""]]:
    """The best point found and the passes made. With no `max_passes`, it ends only if certified."""
    spacing = jnp.sqrt(2 * (1 + programme.tilt) / programme.bound) / LATTICE_RADIUS
    # Traced settings could not be checked earlier, and no iteration helps with bad ones.
    posed = (
        (spacing > 0) & jnp.isfinite(spacing) & (programme.tilt >= 0) & (programme.tolerance > 0)
    )
    first = jnp.zeros(programme.blocks.width**2 + 1)
    shapes = jax.eval_shape(evaluate, programme, first)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    if initial is not None:
        first = pack(_root(initial[0]), (programme.max_removed is not None) * jnp.sqrt(initial[1]))

    def unfinished(state: _Rounds) -> Bool[Array, ""]:
        going = posed & ~state.best.finished
        return going if max_passes is None else going & (state.passes < max_passes)

    def one_round(state: _Rounds) -> _Rounds:
        best, passes, climbs, probing, digits = state
        allowed = jnp.where(probing, 1, FIRST_CLIMB_PASSES << jnp.minimum(climbs, 10))
        if max_passes is not None:
            allowed = jnp.minimum(allowed, max_passes - passes)
        on_lattice, share = probing & (climbs > 0), LATER_SHARE ** (climbs + (initial is not None))
        start, digits = jax.lax.switch(
            jnp.where(probing, on_lattice, 2),
            [
                lambda: (first, digits),
                lambda: (jnp.append(digits * spacing, 0.0), next_digits(digits)),
                lambda: (_raised(programme, best, share), digits),
            ],
        )
        found, made = ascend(programme, best, start, allowed, share * LATER_SHARE)
        better = found.finished | (passes == 0) | (found.objective > best.objective)
        climbs = jnp.minimum(climbs + ~probing, 100)
        return _Rounds(select(better, found, best), passes + made, climbs, ~probing, digits)

    none, digits = jnp.zeros((), int), jnp.zeros(len(first) - 1, int)
    state = _Rounds(nothing, none, none, jnp.array(True), digits)
    return jax.lax.while_loop(unfinished, one_round, state)[:2]
