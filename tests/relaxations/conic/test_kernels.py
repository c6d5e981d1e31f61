import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import wrightomega

from dpgauss_jax.precision import in_float64
from dpgauss_jax.relaxations.conic import Pattern, SparseMatrix, smat, svec, worklist
from dpgauss_jax.relaxations.conic.normal_equations import best_split, factorise
from dpgauss_jax.relaxations.conic.positive_part import positive_part
from dpgauss_jax.relaxations.conic.projection import entropy_prox


def sparse(matrix):
    entries = sp.coo_array(matrix)
    return SparseMatrix(Pattern(entries.row, entries.col, entries.shape), entries.data)


def test_svec_keeps_inner_products():
    a, b = (g + g.T for g in np.random.default_rng(0).normal(size=(2, 4, 4)))
    assert svec(a) @ svec(b) == pytest.approx(np.trace(a @ b))
    np.testing.assert_allclose(smat(svec(a)), a)


def test_bad_patterns_are_refused():
    with pytest.raises(ValueError, match="listed twice"):
        Pattern([0, 0], [1, 1], (2, 2))
    with pytest.raises(ValueError, match="outside"):
        Pattern([0], [2], (2, 2))


def test_entropy_prox_over_the_whole_range():
    target, stiffness = np.r_[-700, -30, np.linspace(-3, 3, 25), 1e3, 1e200], np.array(0.7)
    expected = wrightomega(stiffness * target + np.log(stiffness)) / stiffness
    np.testing.assert_allclose(in_float64(entropy_prox)(target, stiffness), expected, rtol=1e-12)


@pytest.mark.parametrize("side", [4, 9])
@pytest.mark.parametrize("smallest", [0.1, 1e-4, 1e-8, 0])
def test_positive_part_of_a_stack_is_exact_near_singularity(side, smallest):
    rng = np.random.default_rng(side)
    vectors = np.linalg.qr(rng.normal(size=(8, side, side)))[0]
    values = rng.choice([-1, 1], (8, 1, side)) * np.r_[smallest, np.ones(side - 1)]
    values[0] = 0
    result = in_float64(positive_part)((vectors * values) @ vectors.mT)
    np.testing.assert_allclose(result, (vectors * np.maximum(values, 0)) @ vectors.mT, atol=1e-12)


@pytest.mark.parametrize(("hubs", "long_rows"), [(0, 0), (3, 2)])
def test_elimination_solves_the_normal_equations(hubs, long_rows):
    rng = np.random.default_rng(0)
    n = 40
    short = np.vstack([np.eye(n)] * 2)
    short[n + hubs :, :hubs] = rng.random((n - hubs, hubs)) < 0.7
    a = np.vstack([short, np.ones((long_rows, n))])
    a *= rng.normal(size=a.shape)
    scale, r = rng.uniform(0.1, 10, len(a)), rng.normal(size=n)
    assert best_split(sparse(a).pattern).core == hubs + long_rows
    x = in_float64(lambda a, scale, r: factorise(a, scale, jnp.ones(n))(r))(sparse(a), scale, r)
    np.testing.assert_allclose(x, np.linalg.solve(a.T @ (scale[:, None] ** 2 * a), r), rtol=1e-5)


@pytest.mark.parametrize("density", [0.005, 0.05])
def test_gram_by_pairs_and_in_chunks(density):
    a = sp.random_array((4000, 300), density=density, rng=0)
    gram = in_float64(SparseMatrix.gram)(sparse(a))
    np.testing.assert_allclose(gram, (a.T @ a).toarray(), atol=1e-11)


def test_worklist_matches_a_plain_loop_under_nested_vmap():
    def steps(limit, start):
        def advance(_, state):
            return 2 * state[0], state[1] + 1

        return worklist.while_loop(lambda c, s: s[0] < c, advance, limit, (start, jnp.int32(0)), 3)

    limits, starts = np.array([1, 1000, 7, 64, 3, 100, 9]), np.array([1, 5])
    _, counts = jax.jit(jax.vmap(jax.vmap(steps, (0, None)), (None, 0)))(limits, starts)
    np.testing.assert_array_equal(counts, np.ceil(np.log2(limits / starts[:, None])).clip(0))
