import dataclasses
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dpgauss_jax import synthetic
from dpgauss_jax.cli import main
from dpgauss_jax.cli.report import with_bar
from dpgauss_jax.data.tables import read_table
from dpgauss_jax.estimators.planning import plan
from dpgauss_jax.metrics import total_variation
from dpgauss_jax.release.result import load

FIXTURE = Path(__file__).parents[1] / "release" / "version_2.json"
TRUTH = synthetic.random_gaussian(0, 3, radius=1e9)
ROWS = synthetic.draw(1, TRUTH, 20_000)
BUDGET = ["--epsilon", "1", "--delta", "1e-6"]


def csv_text(rows):
    return "who,a,b,c\n" + "".join(f"Ann,{a!r},{b!r},{c!r}\n" for a, b, c in rows.tolist())


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The cache is a global setting, so only a separate process may turn it on.
    for module in ("fit", "demo"):
        monkeypatch.setattr(f"dpgauss_jax.cli.{module}.configure_cache", lambda args: None)
    Path("table.csv").write_text(csv_text(ROWS))
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())


def test_fit_saves_an_accurate_release_and_show_prints_it_again(run):
    Path("table.csv").write_text(csv_text(ROWS[1:]) + "Bo,secret,1,2\n")
    status, out, err = run("fit", "table.csv", *BUDGET, "--seed", 1, "--output", "r.json")
    assert status == 0 and "voids privacy" in err
    assert "(not private)" in err and "'who'" in err and "1 of 20,000" in err
    assert "secret" not in out + Path("r.json").read_text()
    release = load("r.json")
    assert release.columns == ("a", "b", "c") and total_variation(release, TRUTH) < 0.03
    assert run("show", "r.json") == (0, out, "")


def test_the_guarantee_names_the_flags_left_to_detection(run):
    def printed(flags):
        status, out, _ = run("fit", "table.csv", *BUDGET, *flags.split(), "-o", "r.json")
        assert status == 0
        return " ".join(out.split())

    some = "--columns a,b,c --delimiter , --encoding utf-8"
    assert "To settle it, pass --header or --no-header, --decimal Budget" in printed(some)
    assert load("r.json").privacy.detected == ("--header", "--decimal")
    Path("table.csv").write_text(csv_text(ROWS).replace("Ann", '"Ann\n1,2,3,4\nLee"', 1))
    out = printed(f"{some} --header --decimal point --multiline")
    assert "20,000 rows" in out and "Caveat" not in out


def test_a_seed_repeats_across_formats_and_no_seed_does_not(run, monkeypatch):
    def mean(file, *flags):
        return json.loads(run("fit", file, *BUDGET, "-o", "-", *flags)[1])["mean"]

    np.save("table.npy", ROWS)
    piped = csv_text(ROWS).replace(",", ";").replace(".", ",").encode("utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
    assert (
        mean("table.csv", "--seed", 5) == mean("table.npy", "--seed", 5) == mean("-", "--seed", 5)
    )
    assert mean("table.npy") != mean("table.npy")
    reordered = mean("table.csv", "--columns", "c,a", "--columns", "3")
    assert_allclose(reordered, TRUTH.mean[[2, 0, 1]], atol=1, rtol=0)


def test_a_table_too_large_to_hold_is_streamed_with_progress(run, monkeypatch):
    flags = [*BUDGET, "--seed", 1, "-o", "-"]
    held = run("fit", "table.csv", *flags)
    monkeypatch.setattr("dpgauss_jax.cli.fit.MAX_HELD_CELLS", 1000)
    for module in ("notes", "text"):
        monkeypatch.setattr(f"dpgauss_jax.data.tables.{module}.QUIET_CELLS", 9000)
    monkeypatch.setattr("dpgauss_jax.data.tables.source.CHUNK_BYTES", 200_000)
    monkeypatch.setattr("dpgauss_jax.data.tables.text._MOST_HELD_BYTES", 1000)
    status, out, err = run("fit", "table.csv", *flags)
    assert (status, out) == held[:2] and "%" not in held[2]
    assert "counting: 20,000 rows\nreading:   0%\nreading:  10%" in err
    assert "reading: 100%" in err and "pass 1: 100% of 20,000 rows" in err
    # Longer cells change the file's size and where its blocks end, and nothing that is shown.
    Path("table.csv").write_text(csv_text(ROWS).replace("Ann", "Ann" * 99, 3000))
    assert run("fit", "table.csv", *flags) == (status, out, err)


def test_pairwise_uses_the_cells_of_incomplete_rows(run):
    rows = np.random.default_rng(0).normal(size=ROWS.shape)
    rows[rows[:, 0] > 0, 1] = np.nan
    np.save("gaps.npy", rows)
    _, out, err = run("fit", "gaps.npy", *BUDGET, "--seed", 0, "-o", "drop.json")
    assert "--incomplete pairwise" in " ".join(out.split()) and "count for nothing" in err
    flags = ["--seed", 0, "--incomplete", "pairwise", "-o", "pairwise.json"]
    assert "count for nothing" not in run("fit", "gaps.npy", *BUDGET, *flags)[2]
    means = [load(name).mean[0] for name in ("drop.json", "pairwise.json")]
    assert_allclose(means, [-np.sqrt(2 / np.pi), 0], atol=0.05)


def test_people_count_equally_and_neither_labels_nor_rows_show(run, monkeypatch):
    for module in ("notes", "text"):
        monkeypatch.setattr(f"dpgauss_jax.data.tables.{module}.QUIET_CELLS", 10)
    values = np.random.default_rng(0).normal(size=3000)
    others = "".join(f"{value},Ann{i % 2000}\n" for i, value in enumerate(values))

    def fit(rows_of_eve):
        Path("t.csv").write_text(f"a,who\n{rows_of_eve}{others}7,\n")
        return run("fit", "t.csv", *BUDGET, "--person", "who", "--seed", 0, "-o", "r.json")

    status, out, err = fit("2,Eve\n" * 4096 + 'x,Eve\n"2,5",Eve,\n')
    assert status == 0 and "of 2,001 people" in out and "all the rows of a person" in out
    assert "one row" not in out and "Caveat" not in out and "not private" not in err
    assert not re.search("Ann|Eve|7,?09[89]", out + err + Path("r.json").read_text())
    release = load("r.json")
    assert release.privacy.neighbours == "replace one person" and release.columns == ("a",)
    assert abs(release.mean[0]) < 0.1 and run("show", "r.json")[1] == out
    assert fit("2,Eve\n")[::2] == (status, err)


def test_bounds_clamp_the_columns_they_name(run):
    rows = np.random.default_rng(0).normal([-100, 100, 100], 1, ROWS.shape)
    np.savetxt("table.csv", rows, delimiter=",", header="-a,B=1:2,c", comments="")

    def mean(*bounds):
        flags = [word for bound in bounds for word in ("--bounds", bound)]
        return json.loads(run("fit", "table.csv", *BUDGET, "-o", "-", *flags)[1])["mean"]

    assert_allclose(mean("-a=-9:-5", "b=1:2=0:7"), [-9, 7, 100], atol=0.1)
    assert_allclose(mean("c=0:1e3", "-1:1"), [-1, 1, 100], atol=0.1)


@pytest.mark.parametrize(
    ("bound", "message"),
    [("a=2:1", "reversed"), ("a=0:inf", "finite"), ("a=1", "LOW:HIGH"), ("=0:1", "name")],
)
def test_a_bad_bound_is_refused_before_the_file_is_opened(run, capsys, bound, message):
    with pytest.raises(SystemExit, match="2"):
        run("fit", "absent.csv", *BUDGET, "--bounds", bound)
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_plan_counts_the_columns_with_bounds(run):
    for flags, bounds in [
        ([], None),
        (["--bounds", "age=0:9", "--bounds", "pay=0:9"], {"age": (0, 9), "pay": (0, 9)}),
        (["--bounds", "age=0:9", "--bounds", "-1:1"], (-1, 1)),
    ]:
        least = plan(d=5, n=5000, epsilon=1, delta=1e-6, bounds=bounds).least_rows
        assert f"about {least:,} rows" in run("plan", "-d", 5, "-n", 5000, *BUDGET, *flags)[1]


def test_the_printout_says_what_the_bars_cover(run):
    out = run("show", FIXTURE, "--components", 2)[1]
    assert "clipping" in out and "fewer than about 24 rows" in out and "noise: 3 of 3" in out
    old = run("show", FIXTURE.with_name("version_1.json"))[1]
    assert "95%" in old and "clipping" not in old and "fewer than" not in old
    release = load(FIXTURE)
    known = dataclasses.replace(release.uncertainty, mean_noise=np.float64(0))
    dataclasses.replace(release, uncertainty=known).save("r.json")
    assert run("show", "r.json")[1].count("given") == 3


def test_a_decline_gives_the_reason_and_keeps_the_old_output(run):
    np.save("gaps.npy", np.where(np.arange(len(ROWS))[:, None] < 20, ROWS, np.nan))
    Path("r.json").write_text("old")
    status, out, err = run("fit", "gaps.npy", *BUDGET, "-o", "r.json")
    assert (status, out) == (1, "") and "declined: too few rows" in err
    assert Path("r.json").read_text() == "old"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv", *BUDGET], "absent.csv: No such file"),
        (["fit", "table.csv", *BUDGET, "-o", "table.csv"], "is the input"),
        (["fit", "table.csv", *BUDGET, "-o", "nowhere/r.json"], "does not exist"),
        (["fit", "table.csv", *BUDGET, "--columns", "z"], "no column 'z'"),
        (["fit", "table.csv", *BUDGET, "--kappa", "-1"], "kappa"),
        (["fit", "table.csv", *BUDGET, "--bounds", "z=0:1"], "names 'z'"),
        (["fit", "table.csv", *BUDGET, "--bounds", "a=0:1", "--bounds", "A=0:2"], "'a' twice"),
        (["fit", "absent.csv", *BUDGET, "--bounds", "0:1", "--bounds", "0:2"], "twice"),
        (["fit", "absent.csv", *BUDGET, "--person", "who", "--method", "stable"], "single rows"),
        (["fit", "absent.csv", *BUDGET, "--incomplete=pairwise", "--method=stable"], "complete"),
        (["fit", "table.csv", *BUDGET, "--person", "whom"], "no column 'whom'"),
        (["show", "table.csv"], "not valid JSON"),
        (["show", FIXTURE, "--regress", "z"], "no column 'z'"),
        (["sample", FIXTURE, "-o", "rows.xlsx"], "use .csv"),
        (["demo", "--attack", "z"], "choose from"),
    ],
)
def test_bad_input_is_explained(run, words, message):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize(
    "flags", ["--epsilon nan --delta 0", "--epsilon 1 --delta 1", "--epsilon 1"]
)
def test_a_bad_or_absent_budget_is_a_usage_error(run, flags):
    with pytest.raises(SystemExit, match="2"):
        run("fit", "table.csv", *flags.split())


def test_sample_writes_the_same_rows_in_every_format(run):
    for name in ("rows.csv", "rows.tsv.gz", "rows.npy"):
        assert run("sample", FIXTURE, "-n", 4000, "--seed", 0, "-o", name)[0] == 0
        assert_array_equal(read_table(name).values, read_table("rows.csv").values)
    white = load(FIXTURE).whiten(np.load("rows.npy"))
    assert_allclose(white.T @ white / 4000, np.eye(3), atol=0.08)


def test_column_names_stay_text(run):
    load(FIXTURE).with_columns(["=cmd()", "\x1b[2J\n", "a;@b"]).save("r.json")
    assert run("sample", "r.json")[1].splitlines()[0] == '"\'=cmd()","\\x1b[2J\\n","a;@b"'
    status, out, _ = run("show", "r.json", "--components", 2, "--regress", "=cmd()")
    assert status == 0 and "\x1b" not in out and "PC2" in out and "R squared" in out


def test_show_plots(run):
    assert (
        run("show", FIXTURE, "--plot", "r.svg")[0] == 0
        and "Correlation" in Path("r.svg").read_text()
    )


def test_values_are_rounded_at_their_error():
    assert with_bar(1e9 + 0.1234, 0.012) == ("1000000000.123", "0.012")
    assert with_bar(1.23456e-20, 2.1e-23) == ("1.2346e-20", "2.1e-23")
    assert with_bar(2013.0, 0.0) == ("2013", "?")


def test_demo_answers_the_survey_and_shows_the_robust_fit_ahead(run):
    status, out, _ = run("demo", "--rows", 20_000, "--dimension", 3, "--seed", 0)
    lines = (line.rsplit(maxsplit=3) for line in out.splitlines() if line.startswith("private"))
    errors = {name: float(covariance) for name, _, covariance, _ in lines}
    assert status == 0 and errors["private and robust"] < errors["private"] / 3
    [age] = (line.split() for line in out.splitlines() if line.startswith("age"))
    assert abs(float(age[1]) - float(age[2])) < 5


def test_help_imports_neither_jax_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "dpgauss_jax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--epsilon" in done.stdout and "argparse" in imported and not {"jax", "numpy"} & imported


def test_cached_programs_do_not_depend_on_rows_or_keys(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}

    def entries_after(rows, seed):
        np.save(tmp_path / "rows.npy", rows)
        command = [sys.executable, "-m", "dpgauss_jax", "fit", tmp_path / "rows.npy", *BUDGET]
        command += ["--seed", seed]  # noisy values decide which steps run
        cache = {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}
        done = subprocess.run(command, env=environment | cache, capture_output=True, check=True)
        assert done.stderr.count(b"\n") == 1 and b"voids privacy" in done.stderr
        return sorted(path.name for path in (tmp_path / "dpgauss").iterdir())

    large = np.tile(ROWS, (20, 1))  # a small table compiles nothing
    assert entries_after(large, "0") == entries_after(3 * large[::-1], "1") != []


def test_a_wide_release_is_abridged_unless_asked(run):
    rows = np.random.default_rng(0).normal(size=(3_000, 64))
    rows[:, 40:44] += 3 * rows[:, 50:51]
    np.save("wide.npy", rows)
    status, out, _ = run("fit", "wide.npy", *BUDGET, "--seed", 0, "-o", "r.json")
    assert status == 0 and "1 of 64 principal components" in out and len(out.splitlines()) < 40
    more = ["--components", 1, "--regress", "column_41"]
    *_, loadings, slopes = run("show", "r.json", *more)[1].split("\n\n")
    assert "column_42 " in loadings and "column_42 " in slopes and "of 63; --all-columns" in slopes
    assert len(loadings.splitlines()) < 20 and len(slopes.splitlines()) < 20
    assert run("show", "r.json", *more, "--all-columns")[1].count("\ncolumn_64 ") >= 3
