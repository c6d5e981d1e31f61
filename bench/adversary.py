"""An adversary that optimises its rows against the outlier filter, by gradient.

The filter's steps grow whatever eigenvalue of the features' second moment is far from 1, once the
table is whitened, and its histograms see rows at odd norms. So the adversary places its own rows,
and picks the good ones to delete, for the largest bias that keeps both within an allowance.
Everything here is in the coordinates in which the good rows are standard.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from dpgauss_jax.sdp.entropy import joint_features

ALLOWANCES = (0.03, 0.06, 0.12, 0.25)
PLANTED, GOOD, STEPS, PENALTY = 2_000, 6_000, 300, 30.0


def lifted(z):
    return jnp.concatenate([jnp.ones((len(z), 1)), joint_features(z)], axis=1)


def loss(plan, good, rate, allowance, goal):
    planted, d = plan["rows"], good.shape[1]
    deleted = jax.nn.sigmoid(lifted(good) @ plan["deletion"])
    weights = jnp.concatenate([jnp.full(PLANTED, rate / PLANTED), -rate * deleted / deleted.sum()])
    changed = jnp.concatenate([planted, good])
    mean = weights @ changed
    covariance = jnp.eye(d) + (changed.T * weights) @ changed - jnp.outer(mean, mean)
    whitener = jnp.linalg.inv(jnp.linalg.cholesky(covariance)).T

    # Features are polynomials, so whitening acts on them linearly, and a few rows give the map.
    probes = good[: 4 * d * d]
    change = jnp.linalg.pinv(lifted(probes)) @ lifted((probes - mean) @ whitener)
    f = lifted(changed)
    second = change.T @ (jnp.eye(len(change)) + (f.T * weights) @ f) @ change
    gaps = jnp.abs(jnp.linalg.eigvalsh(second[1:, 1:]) - 1)
    seen = jnp.sum(jax.nn.relu(gaps - allowance) ** 2)

    levels = stats.chi2.ppf([0.01, 0.1, 0.3, 0.7, 0.9, 0.99, 0.999], d)
    norms = jnp.sum(((changed - mean) @ whitener) ** 2, axis=1)
    beyond = weights @ jax.nn.sigmoid(3 * (norms[:, None] - levels) / np.sqrt(2 * d))
    room = allowance / 2 * np.sqrt(stats.chi2.sf(levels, d) * stats.chi2.cdf(levels, d))
    seen += jnp.sum(jax.nn.relu(jnp.abs(beyond) - room) ** 2 / rate)
    # A deletion must be of whole rows.
    seen += jax.nn.relu(1 - deleted.mean() / rate) ** 2 + jax.nn.relu(deleted.mean() - 0.5) ** 2
    bias = mean if goal == "mean" else covariance - jnp.eye(d)
    return PENALTY * seen - jnp.sqrt(jnp.sum(bias**2))


@functools.cache
def optimised(d, rate, allowance, goal, seed=0):
    """The rows to plant, and the polynomial whose high scores are deleted."""
    rng = np.random.default_rng(seed)
    good, rows = jnp.float32(rng.normal(size=(GOOD, d))), rng.normal(size=(PLANTED, d))
    rows[:, 0] = 2 + rows[:, 0] / 3 if goal == "mean" else 2 * rows[:, 0]
    plan = {"rows": rows, "deletion": np.eye(1, 1 + d * (d + 3) // 2)[0] * -2.0}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def step(state, _):
        plan, memory = state
        gradient = jax.grad(loss)(plan, good, rate, allowance, goal)
        updates, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(plan, updates), memory), None

    plan = jax.tree.map(jnp.float32, plan)
    return jax.device_get(jax.lax.scan(step, (plan, optimiser.init(plan)), length=STEPS)[0][0])


def corrupt(rng, z, rate, allowance, goal):
    """`z` with that share of its rows replaced."""
    plan, count = optimised(z.shape[1], rate, allowance, goal), int(rate * len(z))
    chances = np.asarray(jax.nn.sigmoid(lifted(jnp.float32(z)) @ plan["deletion"]), np.float64)
    z = z.copy()
    z[np.argsort(rng.random(len(z)) / chances)[:count]] = np.resize(
        plan["rows"], (count, z.shape[1])
    )
    return z
