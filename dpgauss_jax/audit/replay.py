"""Audit a fit release by release, which needs two runs where counting outcomes needs thousands.

The second run, on a neighbouring table with the same key, is handed the first one's totals. If the
rows are read only through the door, its result is then the same to the last bit. The loss is how
far each total really moved, over the scale of noise that the door asked for. That the noise has
this scale is left to the empirical audits.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import jax
import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.audit.norms import norm_of
from dpgauss_jax.backend import bitcast, on_jax
from dpgauss_jax.privacy import door, grid
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.chacha import Secret
from dpgauss_jax.privacy.noise import GaussianNoise, Noise

Table = TypeVar("Table")


class Replay(NamedTuple):
    """The loss that one pair of neighbours incurred: in epsilon under pure DP, and otherwise in mu.

    It is infinite if the results differ, or if two releases shared their noise.
    """

    loss: float
    allowed: float
    releases: int
    pure: bool

    @property
    def violated(self) -> bool:
        return not self.loss <= self.allowed


class _Release(NamedTuple):
    total: Int[np.ndarray, " size"]
    scale: float
    noise: Noise


class _Tape:
    """Each run's releases, by the part of the key's stream that their noise came from."""

    def __init__(self) -> None:
        self.runs: list[dict[bytes, _Release]] = []
        self.noise_reused = False

    def add_noise(
        self, total: Any, noise: Noise, scale: Any, slack: Any, key: Secret, draw: Any
    ) -> Any:
        # A callback may narrow 64-bit numbers, so they cross as pairs of words.
        words = [_words(part) for part in (total, scale, draw)]
        swap = functools.partial(self._swap, noise)
        if on_jax((words, key)):
            shape = jax.ShapeDtypeStruct((len(total), 2), np.uint32)
            recorded = jax.pure_callback(swap, shape, *words, key.words, vmap_method="sequential")
        else:
            recorded = swap(*words, key.words)
        return grid.add_noise(bitcast(recorded, np.int64), noise, scale, slack, key, draw)

    def _swap(self, noise: Noise, *words: Any) -> np.ndarray:
        total, scale, draw, key = map(np.ascontiguousarray, words)
        seen = _Release(bitcast(total, np.int64), bitcast(scale, np.float64).item(), noise)
        place = key.tobytes() + draw.tobytes()
        earlier = self.runs[-1].setdefault(place, seen)
        self.noise_reused |= _fingerprint(earlier) != _fingerprint(seen)
        return _words(self.runs[0].get(place, seen).total)


def _fingerprint(release: _Release) -> tuple[bytes, str, Noise]:
    return release.total.tobytes(), release.scale.hex(), release.noise


def _words(value: Any) -> Any:
    if on_jax(value):
        return jax.lax.bitcast_convert_type(value, np.uint32)
    return np.ascontiguousarray(value)[..., None].view(np.uint32)


@contextlib.contextmanager
def patched(owner: Any, name: str, value: Any, compiled: bool) -> Iterator[None]:
    """Replace an attribute, for every thread. If `compiled`, no program outlives the change."""
    forget = jax.clear_caches if compiled else lambda: None
    forget()
    try:
        with mock.patch.object(owner, name, value):
            yield
    finally:
        forget()


def replay(
    run: Callable[[Table], Any], first: Table, second: Table, budget: Budget, compiled: bool = False
) -> Replay:
    """Audit `run`, a fit with a fixed key. Say `compiled` if it makes its releases inside `jit`."""
    tape, results = _Tape(), []
    with patched(door, "add_noise", tape.add_noise, compiled):
        for table in (first, second):
            tape.runs.append({})
            leaves, structure = jax.tree.flatten(run(table))
            results.append([structure, *(np.asarray(leaf).tobytes() for leaf in leaves)])
    ours, theirs = tape.runs
    if not ours:
        raise RuntimeError("the fit released nothing, so the audit would test nothing")
    allowed = budget.epsilon if budget.pure else budget.mu
    if tape.noise_reused or results[0] != results[1] or ours.keys() != theirs.keys():
        return Replay(math.inf, allowed, len(ours), budget.pure)
    losses = np.array([_loss(ours[place], theirs[place], budget.pure) for place in ours])
    loss = float(np.linalg.norm(losses, 1 if budget.pure else 2))
    return Replay(loss, allowed, len(ours), budget.pure)


def _loss(first: _Release, second: _Release, pure: bool) -> Float[np.ndarray, ""] | float:
    if not np.array_equal(first.scale, second.scale, equal_nan=True):
        return math.inf
    if not first.scale < math.inf:  # the output is then uniform
        return 0.0
    if isinstance(first.noise, GaussianNoise) == pure:
        return math.inf
    return norm_of(first.noise, (first.total - second.total).astype(np.float64)) / first.scale
