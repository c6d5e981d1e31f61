"""Optimise over the pseudo-distributions of a relaxation, and read the result."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dpgauss_jax.precision import in_float64, is_staging, is_traced
from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.problem import Problem, Solution
from dpgauss_jax.relaxations.conic.solver import raise_unless_optimal, solve
from dpgauss_jax.relaxations.conic.sparse import Pattern, SparseMatrix, merged_pattern
from dpgauss_jax.relaxations.moments.basis import Basis
from dpgauss_jax.relaxations.moments.forms import DataProducts, FormWriter, Terms
from dpgauss_jax.relaxations.moments.polynomial import Polynomials, as_polynomial, flatten

T = TypeVar("T")


def float64_throughout(steps: Callable[..., T]) -> Callable[..., T]:
    """For a function that only chains `in_float64` steps.

    Under a float32 trace one scope must span them, or values are rounded in between. Otherwise
    they stay apart, so that a change in one step does not compile the others again.
    """
    as_one = in_float64(steps)

    def run(*args: Any, **kwargs: Any) -> T:
        return (as_one if is_traced((args, kwargs)) or is_staging() else steps)(*args, **kwargs)

    return run


class _Forms(eqx.Module):
    """Forms as `constants + matrix @ moments[1:]`, waiting for the data."""

    pattern: Pattern = eqx.field(static=True)
    data: DataProducts
    slots: Any  # of each term, in (the matrix's entries, the constants)
    products: Any
    values: Any

    def __init__(self, height: int, terms: Terms, basis: Basis, data: DataProducts) -> None:
        varying = terms.moments > 0
        self.pattern, entries = merged_pattern(
            terms.rows[varying], terms.moments[varying] - 1, (height, len(basis) - 1)
        )
        self.slots = (len(self.pattern) + terms.rows).astype(np.int32)
        self.slots[varying] = entries
        self.data, self.products, self.values = data, terms.products.astype(np.int32), terms.values

    def __call__(self, parameters: Mapping[str, Any]) -> tuple[SparseMatrix, Array]:
        terms = self.values * self.data(parameters)[self.products]
        entries = len(self.pattern)
        sums = jax.ops.segment_sum(terms, self.slots, entries + self.pattern.shape[0])
        return SparseMatrix(self.pattern, sums[:entries]), sums[entries:]


def _write(basis: Basis, polynomials: Any) -> tuple[int, Terms, DataProducts]:
    writer = FormWriter(basis)
    height, terms = writer.expectations([basis.reduce(p) for p in flatten(polynomials)])
    return height, terms, writer.data_products()


def _forms(basis: Basis, polynomials: Any) -> _Forms:
    height, terms, data = _write(basis, polynomials)
    return _Forms(height, terms, basis, data)


@lru_cache(maxsize=32)
def _stacked(top: Pattern, bottom: Pattern) -> Pattern:
    (height, width), extra = top.shape, bottom.shape[0]
    rows = np.concatenate([top.rows, bottom.rows + height])
    return Pattern(rows, np.concatenate([top.columns, bottom.columns]), (height + extra, width))


@in_float64
def _assemble(
    cones: Cones, constraints: _Forms, objective: _Forms, entropy: _Forms, parameters: Any
) -> tuple[Problem, Array]:
    (top, top_constants), (bottom, bottom_constants) = constraints(parameters), entropy(parameters)
    cost, offset = objective(parameters)
    a = SparseMatrix(
        _stacked(top.pattern, bottom.pattern), -jnp.concatenate([top.values, bottom.values])
    )
    b = jnp.concatenate([top_constants, bottom_constants])
    cones = Cones(cones.zero, cones.nonnegative, cones.psd, entropy=bottom.shape[0])
    return Problem(cost.dense()[0], a, b, cones), offset[0]


@float64_throughout
def _assemble_and_solve(*parts: Any, **options: Any) -> tuple[Solution, Array]:
    problem, offset = _assemble(*parts)
    return solve(problem, throw=False, **options), offset


@in_float64
def _expect(terms: Terms, data: DataProducts, parameters: Any, x: Array, height: int) -> Array:
    moments = jnp.concatenate([jnp.ones_like(x, shape=(*x.shape[:-1], 1)), x], axis=-1)

    def expect(moments: Array, parameters: Any) -> Array:
        addends = terms.values * data(parameters)[terms.products] * moments[terms.moments]
        return jax.ops.segment_sum(addends, terms.rows, height)

    for _ in x.shape[:-1]:  # a result that has left vmap
        expect = jax.vmap(expect)
    return expect(moments, parameters)


def _as_arrays(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """Python numbers would be static, and each new value would compile again."""
    items = (parameters or {}).items()
    return {name: v if isinstance(v, jax.Array) else np.asarray(v) for name, v in items}


class PseudoDistribution(eqx.Module):
    """An optimum of a relaxation. `solution` has the solver's residuals and dual variables."""

    value: Float[Array, ""]
    solution: Solution
    parameters: dict[str, Array]
    _basis: Basis = eqx.field(static=True, repr=False)

    @property
    def status(self) -> Int[Array, ""]:
        return self.solution.status

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.solution.ok

    def expectation(self, polynomials: Polynomials) -> Float[Array, "..."]:
        """The pseudo-expectation of a polynomial, or of each in an array of them."""
        array = np.asarray(polynomials, dtype=object)
        height, terms, data = _write(self._basis, array)
        values = _expect(terms, data, self.parameters, self.solution.x, height)
        return values.reshape(values.shape[:-1] + array.shape)


class Relaxation:
    """The pseudo-distributions of one degree that satisfy a system. Made by `relax`."""

    def __init__(self, basis: Basis, cones: Cones, terms: Terms, data: DataProducts) -> None:
        self._basis, self.cones = basis, cones
        self._constraints = _Forms(cones.size, terms, basis, data)

    @property
    def degree(self) -> int:
        return self._basis.degree

    @property
    def side(self) -> int:
        """The side of the moment matrix."""
        return self._basis.count(self.degree // 2)

    @property
    def moments(self) -> int:
        """The number of unknown pseudo-moments."""
        return len(self._basis) - 1

    def __repr__(self) -> str:
        return f"Relaxation(degree={self.degree}, side={self.side}, moments={self.moments})"

    def _parts(self, objective: Any, entropy: Any, parameters: Any) -> tuple[Any, ...]:
        cost, terms = _forms(self._basis, as_polynomial(objective)), _forms(self._basis, entropy)
        return self.cones, self._constraints, cost, terms, _as_arrays(parameters)

    def conic_problem(
        self,
        objective: Polynomials = 0,
        *,
        entropy: Polynomials = (),
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> tuple[Problem, Float[Array, ""]]:
        """What `minimise` hands to the solver, and the constant to add to its value."""
        return _assemble(*self._parts(objective, entropy, parameters))

    def minimise(
        self,
        objective: Polynomials = 0,
        *,
        entropy: Polynomials = (),
        parameters: Mapping[str, ArrayLike] | None = None,
        warm_start: PseudoDistribution | None = None,
        throw: bool = True,
        **options: Any,
    ) -> PseudoDistribution:
        """Minimise the pseudo-expectation of `objective`, plus any entropy terms.

        Args:
            objective: a polynomial. With none, any feasible pseudo-distribution is returned.
            entropy: polynomials; each adds `p ln p - p`, p being its pseudo-expectation.
            parameters: the value of each parameter, by name. They may be traced.
            warm_start: an earlier result of this relaxation, with as many entropy terms.
            throw: as for `dpgauss_jax.relaxations.conic.solve`, which also takes the `options`.
        """
        parts = self._parts(objective, entropy, parameters)
        start = None if warm_start is None else warm_start.solution
        solution, offset = _assemble_and_solve(*parts, warm_start=start, **options)
        if throw:
            solution = raise_unless_optimal(solution, solution)
        return PseudoDistribution(solution.value + offset, solution, parts[-1], self._basis)

    def maximise(self, objective: Polynomials, **options: Any) -> PseudoDistribution:
        """Maximise the pseudo-expectation of `objective`; entropy terms add `p - p ln p`."""
        result = self.minimise(-as_polynomial(objective), **options)
        return eqx.tree_at(lambda r: r.value, result, -result.value)
