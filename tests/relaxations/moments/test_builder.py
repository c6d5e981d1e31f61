import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.relaxations.conic import SolverError, TooLargeError
from dpgauss_jax.relaxations.moments import parameters, relax, variables

x, y, z = variables("x"), variables("y"), variables("z")


def test_polynomial_arithmetic():
    assert not ((x + y) ** 2 - x**2 - y * y - np.float64(2) * x * y).terms
    v = variables("v", 2)
    assert repr(v @ np.array([[1, 2], [0, -3]]) @ v / 2) == "0.5 v[0]^2 + v[0] v[1] - 1.5 v[1]^2"
    assert (parameters("p") ** 3 * x - v).shape == (2,)
    assert (parameters("p") ** 3 * x).degree == 1


def test_max_cut_on_the_pentagon_is_exact_at_degree_four(by_clarabel):
    s = variables("s", 5)
    cut = (1 - s * np.roll(s, 1)).sum() / 2
    basic, tight = (relax(degree=degree, equalities=s**2 - 1) for degree in (2, 4))
    assert (tight.side, tight.moments) == (1 + 5 + 10, 30)
    assert -by_clarabel(basic, -cut) == pytest.approx(2.5 * (1 + np.cos(np.pi / 5)), abs=1e-4)
    result = tight.maximise(cut)
    assert result.value == pytest.approx(4, abs=1e-4)
    np.testing.assert_allclose(result.expectation(s * np.roll(s, 1)), -0.6, atol=1e-4)
    assert result.expectation(s[0] ** 10 + 2) == pytest.approx(3)
    with pytest.raises(ValueError, match="degree 5 has no pseudo-expectation"):
        result.expectation(s.prod())
    with pytest.raises(ValueError, match="no variable x"):
        result.expectation(x)


def test_lovasz_number_of_the_petersen_graph(by_clarabel):
    w = variables("w", 10)
    outer, inner = w[:5], w[5:]
    edges = [outer * np.roll(outer, 1), inner * np.roll(inner, 2), outer * inner]
    relaxation = relax(degree=2, equalities=[w**2 - w, edges])
    assert relaxation.moments == 10 + 45 - 15
    assert -by_clarabel(relaxation, -w.sum()) == pytest.approx(4, abs=1e-4)


def test_motzkin_is_non_negative_but_not_a_sum_of_squares(by_clarabel):
    motzkin = x**4 * y**2 + x**2 * y**4 + z**6 - 3 * x**2 * y**2 * z**2
    sphere = x**2 + y**2 + z**2 - 1
    relaxation = relax(degree=6, equalities=[sphere])
    result = relaxation.minimise(motzkin)
    assert result.value == pytest.approx(-0.004596, abs=1e-5)
    assert result.value == pytest.approx(by_clarabel(relaxation, motzkin), abs=1e-5)
    assert result.expectation(sphere * x**2 * y**2) == pytest.approx(0, abs=1e-6)


def test_rules_that_conflict_keep_their_consequences(by_clarabel):
    # x y = 1 and y z = 2 give z = 2 x, which rewriting by both rules would lose.
    relaxation = relax(degree=4, equalities=[x * y - 1, y * z - 2], inequalities=[9 - x**2])
    assert by_clarabel(relaxation, -((z - 2 * x) ** 2)) == pytest.approx(0, abs=1e-4)


def test_products_of_inequalities_tighten_the_relaxation(by_clarabel):
    system = {"equalities": [x**2 - x, y**2 - y], "inequalities": [x, y], "degree": 2}
    assert by_clarabel(relax(**system), x * y) == pytest.approx(-1 / 8, abs=1e-4)
    assert by_clarabel(relax(**system, products=True), x * y) == pytest.approx(0, abs=1e-4)


def test_a_matrix_inequality_with_parameters_under_jit_and_vmap():
    r, direction = parameters("r"), parameters("direction", 2)
    disc = relax(
        degree=4, matrix_inequalities=[[[r + x, y], [y, r - x]]], inequalities=[9 - x**2 - y**2]
    )

    def furthest(radius, towards):
        values = {"r": radius, "direction": towards}
        return disc.maximise(direction @ [x, y], parameters=values, throw=False)

    radii, directions = jnp.array([1, 2.5, -1]), jnp.array([[3.0, 4], [0, -2], [1, 0]])
    results = jax.jit(jax.vmap(furthest))(radii, directions)
    np.testing.assert_allclose(results.value, [5, 5, -np.inf], rtol=1e-4)
    np.testing.assert_array_equal(results.ok, [True, True, False])
    expected = [[0.6, 0.8], [0, -1], [np.nan] * 2]
    np.testing.assert_allclose(results.expectation([x, y]) / radii[:, None], expected, atol=1e-3)
    with pytest.raises(ValueError, match="No value for 'r'"):
        disc.minimise(x)
    with pytest.raises(ValueError, match=r"shape \(\)"):
        disc.minimise(x, parameters={"r": [1, 2]})


def test_entropy_terms_and_infeasibility():
    w = variables("w", 3)
    relaxation = relax(degree=2, equalities=[w**2 - w, w.sum() - parameters("k")])
    costs = np.array([0.0, 1, 2])
    result = relaxation.minimise(costs @ w, entropy=w, parameters={"k": 1})
    np.testing.assert_allclose(
        result.expectation(w), np.exp(-costs) / np.exp(-costs).sum(), atol=1e-4
    )
    with pytest.raises(SolverError, match="cannot all hold"):
        relaxation.minimise(costs @ w, entropy=w, parameters={"k": 4})


def test_a_huge_relaxation_is_refused_with_its_size_and_the_alternative():
    w = variables("w", 200)
    with pytest.raises(TooLargeError, match=r"side 1,333,501.*dpgauss_jax\.sdp\.entropy"):
        relax(degree=6, equalities=w**2 - w)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "even", lambda: relax(degree=3, inequalities=[x])),
        (ValueError, "at least 4", lambda: relax(degree=2, inequalities=[x**3])),
        (
            ValueError,
            "not symmetric",
            lambda: relax(degree=2, matrix_inequalities=[[[1, x], [y, 1]]]),
        ),
        (ValueError, "square", lambda: relax(degree=2, matrix_inequalities=[[1, x], [x, 1]])),
        (ValueError, "no variable free", lambda: relax(degree=2)),
        (TypeError, "as p - q", lambda: relax(degree=2, equalities=[x**2 == x])),
        (TypeError, "parameters", lambda: x * jnp.ones(())),
        (ValueError, "finite", lambda: x * np.nan),
        (ValueError, "non-negative integer", lambda: x**0.5),
    ],
)
def test_bad_input_names_the_cause(error, message, call):
    with pytest.raises(error, match=message):
        call()
