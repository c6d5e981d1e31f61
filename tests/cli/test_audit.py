import re

import pytest

from dpgauss_jax.audit import catalogue
from dpgauss_jax.audit.catalogue import planted
from dpgauss_jax.audit.catalogue.check import Check
from dpgauss_jax.cli import main


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr("dpgauss_jax.cli.audit.configure_cache", lambda args: None)
    return lambda *words: (main(["audit", *words]), *capsys.readouterr())


def test_the_quick_set_holds_a_method_and_says_claimed_against_measured(run, monkeypatch):
    def is_needed(check):
        """tests/audit runs the others with as many trials, so one of each kind is enough here."""
        if check.group in ("planted", "replays"):
            return check.name in ("off-by-one threshold", "people")
        return check.name != "adaptive: estimates"

    assert "adaptive: estimates" in run("--list")[1]
    needed = list(filter(is_needed, catalogue.checks()))
    monkeypatch.setattr(catalogue, "checks", lambda: needed)
    status, out, _ = run("--seed", "0")
    assert status == 0 and "BROKEN" not in out and "MISSED" not in out
    assert out.split()[:5] == ["check", "quantity", "claimed", "measured", "verdict"]
    assert "adaptive: status" in out and "caught" in out
    claimed, measured = re.search(r"replays: people +mu +(\S+) +(\S+) +holds", out).groups()
    assert 0 < float(measured) < float(claimed)
    names = run("--list")[1].splitlines()
    assert f"{len(names)} of {len(names)} checks passed" in out
    assert set(names) < set(run("--all", "--list")[1].splitlines())


def test_a_broken_claim_or_a_missed_bug_fails(run, monkeypatch):
    broken = Check("mechanisms", "leaky", planted.off_by_one_threshold)
    missed = Check("planted", "mended", lambda s: planted.off_by_one_threshold(s, bug=False))
    monkeypatch.setattr(catalogue, "checks", lambda: [broken, missed])
    for word, verdict in (("LEAKY", "BROKEN"), ("planted", "MISSED")):
        status, out, _ = run(word, "--seed", "0")
        assert status == 1 and verdict in out and "0 of 1" in out


def test_an_unknown_check_is_refused(run):
    status, _, error = run("nonesuch")
    assert status == 2 and "--list" in error
