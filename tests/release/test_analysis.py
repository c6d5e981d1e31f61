import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.decomposition import PCA

from dpgauss_jax.release.diagnostics import Uncertainty
from dpgauss_jax.release.result import load
from dpgauss_jax.synthetic import draw

RELEASE = load(Path(__file__).with_name("version_1.json"))
TRUTH = dataclasses.replace(RELEASE, mean=np.array([17.0, -0.3, 900.0]))
ROWS = draw(0, TRUTH, 5000)


def noiseless(x):
    noise = dataclasses.replace(
        TRUTH.uncertainty,
        rows=len(x),
        root=np.eye(x.shape[1]),
        mean_noise=1e-30,
        covariance_noise=1e-30,
    )
    return dataclasses.replace(
        TRUTH, mean=x.mean(0), covariance=np.cov(x.T), uncertainty=noise, columns=None
    )


def released(covariance, noise, trials=None):
    """A release of zero-mean columns with noise of this size, or a batch with the noise added."""
    d = len(covariance)
    uncertainty = Uncertainty(np.array(1e12), np.eye(d), np.array(1e-9), np.array(noise))
    result = dataclasses.replace(
        TRUTH, mean=np.zeros(d), covariance=covariance, uncertainty=uncertainty, columns=None
    )
    if trials is None:
        return result
    g = np.random.default_rng(0).normal(size=(trials, d, d))
    values, vectors = np.linalg.eigh(covariance + noise * (g + g.mT) / 2)
    return dataclasses.replace(
        jax.tree.map(lambda leaf: np.broadcast_to(leaf, (trials, *leaf.shape)), result),
        covariance=vectors * np.maximum(values, noise / 2)[:, None] @ vectors.mT,
    )


@pytest.mark.parametrize("standardise", [False, True])
def test_components_agree_with_scikit_learn(standardise):
    found = noiseless(ROWS).principal_components(2, standardise=standardise)
    scaled = ROWS / ROWS.std(0, ddof=1) if standardise else ROWS
    reference = PCA(2, svd_solver="full").fit(scaled)
    assert_allclose(found.axes, reference.components_, atol=1e-9)
    assert_allclose(found.variances, reference.explained_variance_)
    assert_allclose(found.explained, reference.explained_variance_ratio_)
    assert_allclose(found.transform(ROWS), reference.transform(scaled), atol=1e-7)


def test_regression_agrees_with_statsmodels():
    found = noiseless(ROWS).regress(1)
    reference = sm.OLS(ROWS[:, 1], sm.add_constant(ROWS[:, [0, 2]])).fit()
    assert_allclose([found.intercept, *found.coefficients], reference.params)
    assert_allclose([found.intercept_bar, *found.coefficient_bars], 1.96 * reference.bse, rtol=1e-3)
    assert_allclose(found.r_squared, reference.rsquared)
    assert_allclose(found.residual_std**2, reference.scale, rtol=1e-3)
    assert_allclose(found.predict(ROWS[:, [0, 2]]), reference.fittedvalues)


def test_regression_on_constant_and_repeated_columns():
    x = np.column_stack([ROWS[:, 0], ROWS[:, 0], np.full(len(ROWS), 3.0), 2 * ROWS[:, 0] + 1])
    found = noiseless(x).regress(-1)
    assert_allclose([found.intercept, *found.coefficients], [1, 1, 1, 0], atol=1e-9)


def test_one_slope_is_the_posterior_mean_by_quadrature():
    seen, noise = 0.3, 0.25
    slope = released(np.array([[1, seen], [seen, 1]]), noise).regress(1).coefficients[0]
    deviation = noise * np.sqrt(0.5 + slope**2)  # of the covariance less slope times the variance

    def moment(power):
        def density(b, correlation):
            return b**power * np.exp(-((b / correlation) ** 2) / 2) / correlation * likelihood(b)

        return integrate.dblquad(density, 0, 1, lambda r: -8 * r, lambda r: 8 * r)[0]

    def likelihood(b):
        return np.exp(-(((seen - b) / deviation) ** 2) / 2)

    assert_allclose(slope, moment(1) / moment(0), rtol=0.02)


def test_a_constant_predictor_changes_no_other_slope():
    covariance = np.array([[1, 0, 0.3], [0, 0, 0], [0.3, 0, 1]])
    result = released(covariance, 0.2)
    alone = result.regress(2, [0]).coefficients[0]
    assert_allclose(result.regress(2).coefficients, [alone, 0], atol=1e-12)


@pytest.mark.parametrize("signal", [0.0, 0.3, 0.8])
def test_noisy_regressions_beat_least_squares_and_their_bars_hold(signal):
    predictors = 0.7 + 0.3 * np.eye(8)
    slopes = signal * np.eye(8)[0]
    cross = predictors @ slopes
    covariance = np.block([[predictors, cross[:, None]], [cross, 1]])
    batch = released(covariance, 0.1, trials=500)
    found, plain = batch.regress(-1), dataclasses.replace(batch, uncertainty=None).regress(-1)
    exact = np.linalg.solve(batch.covariance[:, :-1, :-1], batch.covariance[:, :-1, -1:])
    assert_allclose(plain.coefficients, exact[..., 0], atol=1e-9)
    loss, plain_loss = (
        1 - 2 * b @ cross + (b @ predictors * b).sum(1)
        for b in (found.coefficients, plain.coefficients)
    )
    assert np.quantile(loss, 0.9) < 1.1 and np.median(loss) < np.median(plain_loss)
    assert (abs(found.coefficients - slopes) < found.coefficient_bars).mean(0).min() > 0.9
    assert_allclose(batch[7].regress(-1).coefficients, found.coefficients[7])


def test_bars_on_components_match_the_closed_form_for_gaussian_rows():
    result, z = noiseless(ROWS[:, :2]), stats.norm.ppf(0.975)
    found = result.principal_components()
    assert_allclose(found.variance_bars, z * found.variances * np.sqrt(2 / len(ROWS)), rtol=1e-3)
    # The eigenvalues of a correlation of two columns are 1 + r and 1 - r.
    expected = z * (1 - result.correlation[0, 1] ** 2) / np.sqrt(len(ROWS))
    assert_allclose(
        result.principal_components(standardise=True).variance_bars, expected, rtol=1e-2
    )


@pytest.mark.parametrize("standardise", [False, True])
def test_components_are_clear_only_above_the_noise_and_their_bars_hold(standardise):
    loadings = np.column_stack([np.full(12, 0.8), np.tile([0.6, -0.6], 6)])
    covariance = loadings @ loadings.T
    found = released(covariance, 0.05, trials=300).principal_components(3, standardise=standardise)
    assert (found.clear == 2).mean() > 0.95
    misses = abs(found.variances - [7.68, 4.32, 0]) > found.variance_bars
    assert misses.mean(0).max() < 0.1 and found.variance_bars.mean() < 0.6
    assert released(covariance, 5.0, trials=300).principal_components().clear.mean() < 0.05


def test_components_in_huge_units_and_with_unknown_noise():
    noise = dataclasses.replace(TRUTH.uncertainty, root=TRUTH.uncertainty.root * 1e12)
    huge = dataclasses.replace(TRUTH, covariance=TRUTH.covariance * 1e24, uncertainty=noise)
    found, plain = jax.jit(lambda r: r.principal_components(1))(huge), TRUTH.principal_components(1)
    assert_allclose(found.variance_bars, plain.variance_bars * 1e24, rtol=1e-3)
    unknown = dataclasses.replace(TRUTH, uncertainty=None).principal_components()
    assert np.isnan(unknown.variance_bars).all() and unknown.clear == 0


def test_the_noise_in_a_constant_column_hides_no_standardised_component():
    result = released(np.diag([1.0, 0, 1]), 0.01)
    noise = dataclasses.replace(result.uncertainty, root=np.diag([1, 1e6, 1]))
    found = dataclasses.replace(result, uncertainty=noise).principal_components(standardise=True)
    assert found.clear == 2 and found.variance_bars.max() < 0.1


def test_a_declined_release_gives_nan():
    declined = dataclasses.replace(TRUTH, covariance=np.full((3, 3), np.nan))
    assert np.isnan(declined.regress(0).coefficients).all()
    assert declined.principal_components().clear == 0


def test_bars_match_the_spread_of_simulated_releases():
    rng, trials, noise = np.random.default_rng(0), 4000, TRUTH.uncertainty
    rows = 1500
    x = draw(rng, TRUTH, trials * rows).reshape(trials, rows, 3)
    centred, g = x - x.mean(1, keepdims=True), rng.normal(size=(trials, 3, 3))
    truth = dataclasses.replace(TRUTH, uncertainty=dataclasses.replace(noise, rows=np.array(rows)))
    batch = dataclasses.replace(
        jax.tree.map(lambda leaf: np.broadcast_to(leaf, (trials, *leaf.shape)), truth),
        mean=x.mean(1) + noise.mean_noise * rng.normal(size=(trials, 3)) @ noise.root.T,
        covariance=centred.mT @ centred / rows
        + noise.covariance_noise * noise.root @ (g + g.mT) @ noise.root.T / 2,
    )
    one_deviation = 0.682689
    bars = truth.error_bars(one_deviation)
    for name in ("mean", "std", "covariance", "correlation"):
        assert_allclose(getattr(batch, name).std(0), getattr(bars, name), rtol=0.04)
    fits, expected = batch.regress("income"), truth.regress("income", level=one_deviation)
    assert_allclose(fits.coefficients.std(0), expected.coefficient_bars, rtol=0.04)
    assert_allclose(fits.intercept.std(0), expected.intercept_bar, rtol=0.04)


def test_privacy_noise_alone_known_parts_and_unknown_noise():
    noise = TRUTH.uncertainty
    expected = 1.959964 * noise.mean_noise * np.linalg.norm(noise.root, axis=1)
    assert_allclose(TRUTH.error_bars(sampling=False).mean, expected, rtol=1e-6)
    known = dataclasses.replace(TRUTH, uncertainty=dataclasses.replace(noise, mean_noise=0.0))
    assert not known.error_bars().mean.any() and known.error_bars().std.all()
    assert np.isnan(dataclasses.replace(TRUTH, uncertainty=None).error_bars().mean).all()


def test_under_jit():
    def analyse(result):
        return result.error_bars(), result.regress(0), result.principal_components(1)

    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-3), jax.jit(analyse)(TRUTH), analyse(TRUTH)
    )


def test_bad_requests():
    for request, message in [
        (lambda: TRUTH.regress("weight"), "no column 'weight'"),
        (lambda: TRUTH.regress(0, ["height"]), "differ"),
        (lambda: TRUTH.principal_components(4), "from 1 to 3"),
        (lambda: TRUTH.error_bars(95), "such as 0.95"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()


def test_doubt_about_the_variances_hardly_shrinks_a_slope_and_widens_its_bar_in_proportion():
    exact = released(np.array([[1, 0.2], [0.2, 1]]), 1e-9)
    allowances = {"mean_allowance": np.zeros(2), "variance_allowance": np.full(2, 0.2)}
    clipped = dataclasses.replace(exact.uncertainty, **allowances)
    line = dataclasses.replace(exact, uncertainty=clipped).regress(1)
    assert 0.18 < line.coefficients[0] <= 0.2
    # Two deviations that are each off by a tenth, and a tenth of that variance as scatter.
    expected = 1.96 * np.sqrt(0.9 * 0.2**2 * 2 * 0.1**2 + 0.1 * 0.2**2 / 2 * 0.96)
    assert_allclose(line.coefficient_bars, expected, rtol=0.3)
