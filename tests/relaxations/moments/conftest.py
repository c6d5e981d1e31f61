import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from dpgauss_jax.symmetric import svec_layout, svec_positions


@pytest.fixture
def by_clarabel():
    """Solves a relaxation with another solver: a check on the builder that compiles nothing."""

    def minimum(relaxation, objective, **options):
        problem, offset = relaxation.conic_problem(objective, **options)
        cones, pattern = problem.cones, problem.a.pattern
        a = sp.csr_array((problem.a.values, (pattern.rows, pattern.columns)), pattern.shape)
        x = cp.Variable(len(problem.c))
        s, linear = problem.b - a @ x, cones.zero + cones.nonnegative
        constraints = [s[: cones.zero] == 0] if cones.zero else []
        constraints += [s[cones.zero : linear] >= 0] if cones.nonnegative else []
        for rows, side in zip(cones.psd_rows, cones.psd, strict=True):
            entries = cp.multiply(s[rows], 1 / svec_layout(side)[2])[svec_positions(side).ravel()]
            constraints.append(cp.reshape(entries, (side, side), order="C") >> 0)
        cost = np.asarray(problem.c) @ x + offset
        if cones.entropy:
            cost -= cp.sum(cp.entr(s[cones.entropy_rows]) + s[cones.entropy_rows])
        loose = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-6)
        return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, **loose)

    return minimum
