"""Synthetic tables with a known answer, clean or under attack. Plain NumPy, in float64."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from dpgauss_jax.release.gaussian import Gaussian

__all__ = ["ATTACKS", "contaminate", "draw", "random_gaussian"]

Seed = np.random.Generator | int | None
Rows = Float[np.ndarray, "n d"]
Direction = Float[np.ndarray, " d"]


def random_gaussian(seed: Seed, d: int, *, kappa: float = 100.0, radius: float = 10.0) -> Gaussian:
    """A Gaussian whose mean has norm `radius`, with eigenvalues log-spaced from 1 to `kappa`.

    The mean's direction and the eigenvectors are uniformly random.
    """
    if d < 1 or not 1 <= kappa < math.inf or not 0 <= radius < math.inf:
        raise ValueError(
            f"Need d >= 1 and finite kappa >= 1 and radius >= 0, got {d}, {kappa} and {radius}."
        )
    rng = np.random.default_rng(seed)
    axes, _ = np.linalg.qr(rng.standard_normal((d, d)))
    root = axes * kappa ** np.linspace(0, 0.5, d)
    return Gaussian(radius * _directions(rng, 1, d)[0], root @ root.T)


def draw(seed: Seed, truth: Gaussian, n: int) -> Rows:
    """`n` independent rows of `truth`. Unlike `truth.sample`, this compiles nothing."""
    return np.asarray(truth.unwhiten(np.random.default_rng(seed).standard_normal((n, truth.d))))


def contaminate(
    seed: Seed,
    x: Float[ArrayLike, "n d"],
    truth: Gaussian,
    rate: float,
    attack: str = "cluster",
    *,
    distance: float | None = None,
    where: Literal["random", "first", "last"] = "random",
) -> Rows:
    """A copy of `x` in which `floor(rate * n)` rows are replaced by an adversary who knows `truth`.

    `distance` is in standard deviations along a random direction; each attack has its own default.

    | attack | the bad rows | distance |
    |---|---|---|
    | `gross` | a cloud very far away | 1e6 |
    | `cluster` | a shifted copy of the good rows | 6 |
    | `near` | a slab inside the bulk, ordinary in the other directions | 2.5 |
    | `point` | identical, with the norm of a good row | sqrt(d) |
    | `mirror` | two opposite slabs, which leave the mean alone | 7 |
    | `scales` | at every distance from 2 to `distance`, in up to four directions | 1e6 |
    | `shell` | on a sphere, in all directions | 2 sqrt(d) |
    | `inliers` | all at the mean, which shrinks the covariance | 0 |
    | `flip` | the rows furthest along the direction, moved to the other side | 2.5 |
    | `missing` | with one cell NaN, infinite or `distance` | 1e308 |

    `where` says which rows are replaced; `flip` chooses its own.
    """
    rows = np.array(x, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != truth.d:
        raise ValueError(f"Expected a table of shape (n, {truth.d}), got {rows.shape}.")
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be between 0 and 1, got {rate}.")
    if attack not in ATTACKS:
        raise ValueError(f"Unknown attack {attack!r}: choose from {', '.join(ATTACKS)}.")
    if where not in ("random", "first", "last"):
        raise ValueError(f"where must be 'random', 'first' or 'last', got {where!r}.")
    rng = np.random.default_rng(seed)
    n, d = rows.shape
    count = math.floor(round(rate * n, 6))
    direction = _directions(rng, 1, d)[0]
    if attack == "flip":
        victims = np.argsort(truth.whiten(rows) @ direction)[:count]
    elif where == "random":
        victims = rng.choice(n, count, replace=False)
    else:
        victims = np.arange(count) + (0 if where == "first" else n - count)
    if attack == "missing":
        values = [np.nan, np.inf, -np.inf, 1e308 if distance is None else distance]
        rows[victims, rng.integers(d, size=count)] = rng.choice(values, count)
        return rows
    place, default = _PLACEMENTS[attack]
    white = rng.standard_normal((count, d))
    rows[victims] = truth.unwhiten(
        place(rng, white, direction, default(d) if distance is None else distance)
    )
    return rows


def _directions(rng: np.random.Generator, count: int, d: int) -> Rows:
    vectors = rng.standard_normal((count, d))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _shifted(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    return z + distance * v


def _slab(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    return z + (distance - z @ v)[:, None] * v


def _point(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    return np.broadcast_to(distance * v, z.shape)


def _mirror(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    return _slab(rng, z, v, distance) * np.resize([1.0, -1.0], len(z))[:, None]


def _scales(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    rays = _directions(rng, 4, len(v))[rng.integers(4, size=len(z))]
    return z + rays * (2 * (distance / 2) ** rng.random(len(z)))[:, None]


def _shell(rng: np.random.Generator, z: Rows, v: Direction, distance: float) -> Rows:
    return distance * _directions(rng, *z.shape)


# Each attack's way of placing white rows, and its default distance as a function of d.
_PLACEMENTS: dict[str, tuple[Callable[..., Rows], Callable[[int], float]]] = {
    "gross": (_shifted, lambda d: 1e6),
    "cluster": (_shifted, lambda d: 6.0),
    "near": (_slab, lambda d: 2.5),
    "point": (_point, math.sqrt),
    "mirror": (_mirror, lambda d: 7.0),
    "scales": (_scales, lambda d: 1e6),
    "shell": (_shell, lambda d: 2 * math.sqrt(d)),
    "inliers": (_point, lambda d: 0.0),
    "flip": (_slab, lambda d: 2.5),
}
ATTACKS = (*_PLACEMENTS, "missing")
