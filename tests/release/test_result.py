import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax import fit
from dpgauss_jax.release.result import DeclinedError, load
from dpgauss_jax.release.status import Status, describe

RELEASE = load(Path(__file__).parent / "version_1.json")


def ended(code):
    return dataclasses.replace(RELEASE, code=code, rows_needed=np.float64(25_000))


def test_a_batch_from_jit_and_vmap():
    batch = jax.jit(jax.vmap(ended))(jnp.array([Status.OK, Status.TOO_FEW_ROWS]))
    assert batch.ok.tolist() == [True, False] and "25,000" in batch.status[1]
    assert [member.ok for member in batch] == [True, False]
    assert batch[0].columns == RELEASE.columns and "1 ok" in repr(batch)
    assert batch.clear_components.tolist() == [RELEASE.clear_components] * 2
    with pytest.raises(DeclinedError, match="too few rows"):
        batch.require_ok()
    with pytest.raises(ValueError, match=r"result\[i\]"):
        batch.to_json()


def test_while_traced_ok_works_and_status_explains():
    assert not jax.jit(lambda code: ended(code).ok)(Status.TOO_NOISY.value)
    with pytest.raises(TypeError, match="return the result"):
        jax.jit(lambda result: result.status)(RELEASE)


def test_a_decline_names_the_columns_that_were_not_located():
    def lost(located):
        return dataclasses.replace(ended(np.int32(Status.NOT_LOCATED)), located=located)

    batch = jax.vmap(lost)(jnp.array([[True, False, True], [False, True, False]]))
    assert batch.unlocated == [("größe",), ("height", "income")]
    assert all(word in batch.status[1] for word in ("'height', 'income'", "bounds", "25,000"))
    names = ["{rows}", "\x1b[2J\n", "x" * 999, *"abcd"]
    text = describe(Status.NOT_LOCATED, 900, None, names)
    assert "'{rows}'" in text and "'a' and 3 more" in text
    assert text.isprintable() and len(text) < 300


def test_frames_are_matched_by_name():
    rows = np.array([[160, 0, 1e12], [180, 1, 1e12 + 9]])
    frame = pd.DataFrame(rows, columns=RELEASE.columns).iloc[:, ::-1].assign(who="x")
    assert_array_equal(RELEASE.log_prob(frame), RELEASE.log_prob(rows))
    assert_array_equal(RELEASE.whiten(frame.iloc[0, :3].astype(float)), RELEASE.whiten(rows[0]))
    with pytest.raises(ValueError, match="no column 'height'"):
        RELEASE.whiten(frame.drop(columns="height"))


def test_repr_and_names():
    assert all(word in repr(RELEASE) for word in ("10,000 rows", "epsilon = 1", "height", "std"))
    assert RELEASE.with_columns(None).names == ("column_1", "column_2", "column_3")
    with pytest.raises(ValueError, match="3 distinct"):
        RELEASE.with_columns("ab")


def test_a_wide_fit_counts_its_spikes_and_prints_briefly():
    rng, spikes = np.random.default_rng(0), [60, 45, 30, 20]
    scales = np.sqrt([*spikes, *[1] * 124])
    x = rng.normal(size=(5_000, 128)) * scales @ np.linalg.qr(rng.normal(size=(128, 128)))[0]
    names = [f"feature_{index}" for index in range(128)]
    result = fit(x, epsilon=1.0, delta=1e-6, key=jax.random.key(0), columns=names)
    assert result.code == Status.OK_NOISY and result.clear_components == len(spikes)
    assert np.median(result.principal_components().variance_bars) < min(spikes)
    assert "'feature_2', ..., 'feature_125'" in repr(result) and len(repr(result)) < 800
    with pytest.raises(ValueError, match=r"'feature_2', \.\.\."):
        result.column_index("age")
