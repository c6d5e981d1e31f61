import cProfile
import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.release.result import ReleaseFileError, Result, load
from dpgauss_jax.release.status import Status

VERSION_1, FIXTURE = (Path(__file__).with_name(f"version_{number}.json") for number in (1, 2))
RELEASE = load(FIXTURE)
RECORD = json.loads(FIXTURE.read_text())


def test_version_1_opens_whole():
    old = load(VERSION_1)
    assert old.code == Status.OK and old.located is None and old.unlocated == ()
    assert old.uncertainty.mean_allowance is old.uncertainty.unseen_rows is None
    assert old.error_bars().std.all() and np.isfinite(old.regress(0).coefficient_bars).all()
    changes = {"format_version": 2, "status": old.status, "located": None}
    assert json.loads(old.to_json()) == json.loads(VERSION_1.read_text()) | changes


@pytest.mark.parametrize("code", ["OK_ROUGH", "NOT_CONVERGED", "TOO_NOISY"])
def test_version_1_codes_keep_their_names(code):
    record = json.loads(VERSION_1.read_text()) | {"code": code}
    assert Result.from_json(json.dumps(record)).code == Status[code]


def test_version_2_is_pinned_for_reading_and_writing():
    assert RELEASE.code == Status.OK_NOISY and RELEASE.located.tolist() == [True] * 3
    assert RELEASE.uncertainty.mean_allowance.tolist() == [0, 0.002, 12.5]
    assert RELEASE.uncertainty.variance_allowance.tolist() == [0, 0.004, 60_000]
    assert RELEASE.uncertainty.unseen_rows == 23.4
    assert RELEASE.ok is True and RELEASE.n == 10_000 and RELEASE.method == "adaptive"
    assert RELEASE.columns == ("height", "größe", "income")
    assert RELEASE.mean.tolist() == [170.1, -0.30000000000000004, 1e12 + 0.25]
    assert RELEASE.privacy.spent == {"locate": 0.125, "release": 0.875}
    assert RELEASE.protection.visible_from == np.inf and np.isnan(RELEASE.rows_needed)
    assert "0.11 deviations in the mean and 0.4 in the covariance" in RELEASE.status
    assert json.loads(RELEASE.to_json()) == RECORD | {"status": RELEASE.status}


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": np.array([5e-324, np.pi, -1e308]), "columns": None},
        {"mean": np.float32([0.1, 2, 3]), "covariance": np.eye(3, dtype="f") / 3},
        {"uncertainty": dataclasses.replace(RELEASE.uncertainty, unseen_rows=np.float64("nan"))},
        {
            "mean": np.full(3, np.nan),
            "covariance": np.full((3, 3), np.nan),
            "code": np.int32(Status.NOT_LOCATED),
            "located": np.array([True, False, True]),
            "rows_needed": np.float64(1234.5),
            "uncertainty": None,
            "protection": None,
        },
    ],
)
def test_round_trip_is_lossless_and_strict(changes, tmp_path):
    result = dataclasses.replace(RELEASE, **changes)
    result.save(tmp_path / "r.json")
    json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    jax.tree.map(
        lambda a, b: assert_array_equal(a, b, strict=True), load(tmp_path / "r.json"), result
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format_version": "1"}, "format_version"),
        ({"mean": [1, 2, "3"]}, "'mean' is not 3 numbers"),
        ({"mean": [1, 2, None]}, "'mean' is not finite"),
        ({"mean": [1, 2, float("nan")]}, "JSON has no NaN"),
        ({"columns": ["a", "a", "b"]}, "distinct"),
        ({"covariance": [[1, 0], [0, 1]]}, "3 by 3"),
        ({"covariance": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]}, "semidefinite"),
        ({"privacy": {}}, "'epsilon' is missing"),
        ({"code": "SPLENDID"}, "'code'"),
        ({"located": [1, 0, 1]}, "'located' is not 3 booleans"),
        ({"uncertainty": RECORD["uncertainty"] | {"mean_allowance": [1]}}, "'mean_allowance'"),
    ],
)
def test_damage_is_named(changes, message):
    with pytest.raises(ReleaseFileError, match=message):
        Result.from_json(json.dumps(RECORD | changes))


@pytest.mark.parametrize("key", sorted(set(RECORD) - {"ok", "status"}))
def test_a_value_of_the_wrong_type_is_refused(key):
    for wrong in ([[]], {"a": 1}, True):
        with pytest.raises(ReleaseFileError):
            Result.from_json(json.dumps(RECORD | {key: wrong}))


def test_other_files_are_refused_and_resaved_ones_accepted():
    for text in (b"", b"\xff\x00\x80", b"[" * 100_000, b"[]", FIXTURE.read_bytes()[:-40]):
        with pytest.raises(ReleaseFileError):
            Result.from_json(text)
    assert Result.from_json(json.dumps(RECORD | {"added": 1}).encode("utf-16")).ok


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left")

    path = tmp_path / "r.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        RELEASE.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target.json", tmp_path / "link.json"
    target.touch(mode=0o600)
    link.symlink_to(target)
    RELEASE.save(link)
    assert link.is_symlink() and load(target).ok and target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("cell", [1.0, np.nan, np.inf])
def test_saving_and_loading_take_no_python_call_for_each_number(cell):
    d = 150
    wide = {"mean": np.zeros(d), "covariance": np.full((d, d), cell), "code": np.int32(10)}
    result = dataclasses.replace(RELEASE, **wide, columns=None, located=None, uncertainty=None)
    with cProfile.Profile() as profile:
        loaded = Result.from_json(result.to_json())
    assert_array_equal(loaded.covariance, result.covariance)
    assert sum(entry.callcount for entry in profile.getstats()) < d * d
