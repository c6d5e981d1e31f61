import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from dpgauss_jax import synthetic
from dpgauss_jax.metrics import total_variation
from dpgauss_jax.nn import ClassGaussians, Whitening
from dpgauss_jax.release.result import DeclinedError, load
from dpgauss_jax.release.status import Status

RELEASE = load(Path(__file__).parent / "release" / "version_1.json")
TRUTHS = [synthetic.random_gaussian(seed, 3, kappa=10, radius=4) for seed in range(2)]
RESULTS = [dataclasses.replace(RELEASE, mean=t.mean, covariance=t.covariance) for t in TRUTHS]
DECLINED = dataclasses.replace(
    RELEASE,
    mean=np.full(3, np.nan),
    covariance=np.full((3, 3), np.nan),
    code=np.int32(Status.TOO_FEW_ROWS),
)
ROWS = synthetic.draw(2, TRUTHS[0], 20_000)


def test_whitening_survives_training_with_weight_decay():
    layer = Whitening.fit(ROWS, epsilon=1, delta=1e-6, key=jax.random.key(0))
    assert_allclose(np.cov(layer(ROWS).T), np.eye(3), atol=0.05)
    assert_allclose(layer.inverse(layer(ROWS)), ROWS)
    model = eqx.nn.Sequential([layer, eqx.nn.Linear(3, "scalar", key=jax.random.key(1))])
    x, y = jnp.asarray(ROWS[:200]), jnp.asarray(TRUTHS[0].whiten(ROWS[:200])[:, 0])
    optimiser = optax.adamw(0.05, weight_decay=0.01)
    state = optimiser.init(eqx.filter(model, eqx.is_array))

    @jax.jit
    def step(model, state):
        loss, grads = jax.value_and_grad(lambda m: jnp.mean((jax.vmap(m)(x) - y) ** 2))(model)
        updates, state = optimiser.update(grads, state, model)
        return eqx.apply_updates(model, updates), state, loss

    for _ in range(150):
        model, state, loss = step(model, state)
    assert loss < 1e-3
    assert_array_equal(model[0](ROWS), layer(ROWS))


def test_layers_compare_by_content_and_ridge_caps_the_gain():
    structure = jax.tree.structure
    assert structure(Whitening(RESULTS[0])) == structure(Whitening(RESULTS[0]))
    assert structure(Whitening(RESULTS[0])) != structure(Whitening(RESULTS[1]))
    thin = dataclasses.replace(
        RELEASE, mean=np.zeros(3), covariance=np.ones((3, 3)) + 1e-9 * np.eye(3)
    )
    assert_allclose(Whitening(thin, ridge=0.01)([1, -1, 0]), [10, -10, 0], atol=1e-4)
    with pytest.raises(DeclinedError):
        Whitening(DECLINED)


@pytest.mark.parametrize("shared", [False, True])
def test_class_scores_agree_with_scipy_and_skip_a_declined_class(shared):
    model = ClassGaussians([*RESULTS, DECLINED], [300, 100, 5], shared_covariance=shared)
    pooled = 0.75 * TRUTHS[0].covariance + 0.25 * TRUTHS[1].covariance
    laws = [stats.multivariate_normal(t.mean, pooled if shared else t.covariance) for t in TRUTHS]
    x = ROWS[:8]
    joint = np.column_stack([law.logpdf(x) for law in laws]) + np.log([0.75, 0.25])
    assert_allclose(jax.jit(model)(x)[:, :2], special.log_softmax(joint, 1), atol=1e-4)
    assert (model(x)[:, 2] == -np.inf).all()
    assert_allclose(model.log_prob(x), special.logsumexp(joint, 1), rtol=1e-5)
    squared = [2 * (law.logpdf(law.mean) - law.logpdf(x)) for law in laws]
    assert_allclose(model.ood_score(x) ** 2, np.min(squared, 0), rtol=1e-5)
    gradient = jax.jit(jax.grad(lambda row: model(row)[1] + model.ood_score(row)))(x[0])
    assert np.isfinite(gradient).all() and gradient.any()


def test_bounds_reach_every_class_by_name():
    frame, labels = pd.DataFrame(ROWS, columns=list("abc")), np.arange(len(ROWS)) % 2
    model = ClassGaussians.fit(
        frame, labels, 2, epsilon=1, delta=1e-6, bounds={"b": (50, 51)}, key=jax.random.key(0)
    )
    assert_allclose([result.mean[1] for result in model.results], 50, atol=0.1)
    assert model.results[1].columns == ("a", "b", "c")


def test_fitting_classes_with_private_sizes_and_stray_labels():
    x = np.vstack([synthetic.draw(k, truth, 19_000) for k, truth in enumerate(TRUTHS)])
    x, labels = (
        np.vstack([x, np.full((2000, 3), 1e6)]),
        np.repeat([0, 1, 7], [19_000, 19_000, 2000]),
    )
    model = ClassGaussians.fit(x, labels, 2, epsilon=1, delta=1e-6, key=jax.random.key(0))
    assert 0 < abs(model.sizes - 19_000).max() < 200
    assert max(map(total_variation, model.results, TRUTHS)) < 0.03
    assert (model.privacy.epsilon, model.privacy.delta, model.privacy.seeded) == (1, 1e-6, True)
    best = ClassGaussians(RESULTS, [1, 1])
    assert (model.predict(x[:38_000]) == best.predict(x[:38_000])).mean() > 0.99


def test_classes_that_were_pickled_without_white_means_still_predict():
    moved = dataclasses.replace(RELEASE, mean=RELEASE.mean + 9 * RELEASE.std)
    model = ClassGaussians([RELEASE, moved], [1, 1])
    model._fixed.tree = model._fixed.tree[:3]
    assert model.predict(np.stack([RELEASE.mean, moved.mean])).tolist() == [0, 1]
