"""Every statistic that passes through the door: the integer totals, against the bound charged."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dpgauss_jax.audit.candidates import hostile_rows
from dpgauss_jax.audit.catalogue.check import Check, Settings, normal_rows
from dpgauss_jax.audit.norms import COVERED, norm_of
from dpgauss_jax.audit.sensitivity import WorstPair, check_sensitivity
from dpgauss_jax.backend import to_host
from dpgauss_jax.data.people import PeopleRows
from dpgauss_jax.data.recoded import recoded
from dpgauss_jax.data.rows import ArrayRows, Rows
from dpgauss_jax.estimators.parts.trim import Trim
from dpgauss_jax.estimators.per_class import _Sizes
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy import gaps, statistics
from dpgauss_jax.privacy.class_sums import ClassSums
from dpgauss_jax.privacy.door import Statistic, Total, tally
from dpgauss_jax.privacy.noise import GaussianNoise
from dpgauss_jax.privacy.pooled import PooledSizes
from dpgauss_jax.privacy.rough import RoughMoments, RoughView
from dpgauss_jax.symmetric import smat

_ROWS, _COLUMNS = 64, 3
# A person's rows: from one to more than are read.
_VISITS = (1, 2, 7, 3000, 70_000)


def door_statistics() -> dict[str, Statistic]:
    """An instance of each, by name. Their public values are arbitrary."""
    number: Any = functools.partial(np.asarray, dtype=np.float64)
    centre, matrix = number([0.1, 0.0, -0.2]), number(np.eye(_COLUMNS) + 0.2)
    wanted, radius = np.ones(_COLUMNS, bool), number(2.0)
    forms = number([np.diag([0.1, 0.5, -0.4, 0]), np.eye(4, k=1) + np.eye(4, k=-1)])
    trim = Trim(forms / 3, number(2, dtype=int), number(25.0))
    plain, trimmed = statistics.View(centre, matrix), statistics.View(centre, matrix, trim)
    window: Any = number([0.125] * 3).view(np.int64), np.array([52, 50, 48]), wanted
    with float64_scope():
        single, single_trimmed = to_host((plain.for_accelerator(), trimmed.for_accelerator()))
    rough: Any = RoughView(centre, matrix.astype(np.float32), np.ones(_COLUMNS))
    return {
        "Count": statistics.Count(),
        "Magnitudes": statistics.Magnitudes(*window),
        "Magnitudes, with gaps": dataclasses.replace(statistics.Magnitudes(*window), gaps=True),
        "Pairs": gaps.Pairs(wanted),
        "Shifts": gaps.Shifts(centre, matrix[0], wanted, radius),
        "Norms": statistics.Norms(plain, number([0, 1, 4, 9])),
        "TailCounts": statistics.TailCounts(trimmed, number([1, 4, 9])),
        "TailCounts, one level": statistics.TailCounts(plain, number([4])),
        "VectorSum": statistics.VectorSum(trimmed, radius),
        "Moments": statistics.Moments(plain, radius, number(0.13)),
        "Moments, trimmed": statistics.Moments(trimmed, radius, number(0.13)),
        "Moments, known mean": statistics.Moments(plain, radius, number(0.0)),
        "Norms, float32": statistics.Norms(single, number([0, 1, 4, 9])),
        "VectorSum, float32": statistics.VectorSum(single_trimmed, radius),
        "Moments, int8": statistics.Moments(single, radius, number(0.13), sliced=True),
        "Moments, int8, trimmed": statistics.Moments(single_trimmed, radius, number(0.13), True),
        "Norms, rough": statistics.Norms(rough, number([0, 1, 4, 9])),
        "Moments, rough": RoughMoments(rough, radius, number(0.13)),
        "Pull": statistics.Pull(trimmed, forms[1], radius),
        "Profiles": statistics.Profiles(trimmed, forms, number([[-1, 0, 1, 2]] * 2)),
        "PooledSizes": PooledSizes(number(-3, dtype=int)),
        "VectorSum, diagonal": statistics.VectorSum(statistics.View(centre, matrix[0]), radius),
        "ClassSums": ClassSums(statistics.View(centre[:2], matrix[:2, :2]), radius, 2),
        "class sizes": _Sizes(4),
    }


def _tally(rows: Rows, statistic: Statistic) -> Total:
    counts_gaps = isinstance(statistic, gaps.Pairs | gaps.Shifts) or getattr(
        statistic, "gaps", False
    )
    marked = recoded(rows, gaps.filled, np.float64(statistics.ABSENT))
    return tally(marked if counts_gaps else rows, statistic)[0]


def _totals(statistic: Statistic, as_matrix: bool) -> Callable[[Array], Array]:
    def value(rows: Array) -> Array:
        total = _tally(ArrayRows(rows), statistic)
        sums = total._steps * total.step
        return smat(sums) if as_matrix else sums

    return value


def check_door(statistic: Statistic, pure: bool, settings: Settings) -> WorstPair:
    """In the norm that the noise covers: its own under pure DP, and otherwise the Euclidean."""
    rows = normal_rows(_ROWS, 1 if isinstance(statistic, _Sizes) else _COLUMNS)
    rows = rows.astype(settings.dtype)
    step = eqx.filter_eval_shape(tally, ArrayRows(rows), statistic)[0].step  # type: ignore[arg-type]
    bound = Total(jnp.zeros(0, int), step, statistic.sensitivity).bound(pure)
    norm = COVERED[type(statistic.sensitivity.noise)] if pure else "euclidean"
    value = _totals(statistic, norm == "nuclear")
    # Totals are rounded to integers, so their derivative is zero.
    return check_sensitivity(
        value, rows, bound=bound, norm=norm, differentiable=False, key=settings.key
    )


def _people(settings: Settings) -> list[np.ndarray]:
    """People of many sizes: some alike in every row, some with one far row, some a jumble."""
    random = np.random.default_rng(jax.random.key_data(settings.key).tolist())
    axes = np.vstack([np.eye(_COLUMNS), -np.eye(_COLUMNS), [0, 1, np.nan], [np.nan, 0, 1]])
    plain = np.vstack([axes * length for length in (1, 2, 1e4)])
    kinds = np.vstack([plain, hostile_rows(_COLUMNS, settings.dtype)])
    people = [np.tile(row, (random.choice(_VISITS[:-1]), 1)) for row in plain]
    for visits in _VISITS:
        lone = np.vstack([random.choice(plain) * visits**0.5, np.zeros((visits - 1, _COLUMNS))])
        people += [lone, random.choice(plain, visits), random.choice(kinds, visits)]
    return [person.astype(settings.dtype) for person in people]


def check_people(statistic: Statistic, pure: bool, settings: Settings) -> WorstPair:
    """As `check_door`, with a person replaced. The pair is shown by its first rows."""
    others, people = normal_rows(_ROWS, _COLUMNS).astype(settings.dtype), _people(settings)
    totals = []
    for person in people:
        owners = np.concatenate([np.zeros(len(person), int), np.sqrt(1 + np.arange(_ROWS))])
        rows = PeopleRows.of(np.vstack([person, others]), owners.astype(int))
        totals.append(_tally(rows, statistic))
    law = statistic.sensitivity.noise if pure else GaussianNoise(statistic.sensitivity.noise.size)
    found, i, j = max(
        (norm_of(law, (totals[i]._steps - totals[j]._steps) * totals[i].step), i, j)
        for i, j in itertools.combinations(range(len(people)), 2)
    )
    parts: Any = np.asarray(found), np.asarray(totals[0].bound(pure)), people[i][0], people[j][0], 0
    return WorstPair(*parts)


def checks() -> list[Check]:
    found = []
    for name, statistic in door_statistics().items():
        law, norms = statistic.sensitivity.noise, {"euclidean": False}
        if law.size > 1:
            norms.setdefault(COVERED[type(law)], True)
        for norm, pure in norms.items():
            attack = functools.partial(check_door, statistic, pure)
            found.append(Check("statistics", f"{name} ({norm})", attack, name == "Moments"))
            # People are never read with cheaper arithmetic, and have one class each.
            if not any(word in name for word in ("float32", "int8", "rough", "class sizes")):
                attack = functools.partial(check_people, statistic, pure)
                found.append(Check("statistics", f"{name} ({norm}), by person", attack))
    return found
