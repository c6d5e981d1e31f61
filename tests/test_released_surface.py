"""Programs written against a release keep working: no documented name, parameter or flag goes.

`released_surface.txt` lists what the manual of version 0.1.0 documents. Lines are only ever added.
"""

import dataclasses
import enum
import inspect
import pkgutil
from pathlib import Path

import pytest

from dpgauss_jax import cli

LINES = Path(__file__).with_name("released_surface.txt").read_text("utf-8").splitlines()
NAMES = [line for line in LINES if not line.startswith("dpgauss ")]
COMMANDS = [line for line in LINES if line.startswith("dpgauss ")]


def parameters(function):
    """`a` is required, `a=` optional, `a=1` has a plain default, and `*a` is by keyword only."""
    found = []
    for p in inspect.signature(function).parameters.values():
        plain = isinstance(p.default, bool | int | float | str | None)
        default = "" if p.default is p.empty else "=" + (repr(p.default) if plain else "")
        mark = {p.KEYWORD_ONLY: "*", p.VAR_POSITIONAL: "...", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        found.append(mark + p.name + default.replace(" ", ""))
    return found


def accepts(now, released):
    """Whether every call that fits the `released` parameters means the same to those of `now`."""

    def serves(new, old):
        return new == old or (
            new.startswith(old.rstrip("=") + "=") and (old[-1] == "=" or "=" not in old)
        )

    positional = [p for p in released if not p.startswith("*")]
    in_order = len(now) >= len(positional) and all(map(serves, now, positional))
    by_name = all(
        any(serves(new.lstrip("*"), old.lstrip("*")) for new in now)
        for old in released[len(positional) :]
    )
    known = {p.strip("*.").split("=")[0] for p in released}
    optional = all("=" in p or p.startswith(("**", "...")) or p.strip("*") in known for p in now)
    return in_order and by_name and optional


def member(owner, name):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return None if name in [field.name for field in fields] else getattr(owner, name)


@pytest.mark.parametrize("module", sorted({line.split(":")[0] for line in NAMES}))
def test_released_names_keep_their_parameters(module):
    for line in (line for line in NAMES if line.startswith(module + ":")):
        path, *released = line.split()
        name, *members = path.split(":")[1].split(".")
        found = pkgutil.resolve_name(f"{module}:{name}")
        found = member(found, *members) if members else found
        if isinstance(found, enum.Enum):
            assert [repr(found.value)] == released, line
        elif released:
            assert accepts(parameters(found), released), (line, parameters(found))


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[1])
def test_released_flags_remain(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert [flag for flag in flags if flag not in offered] == []


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        (["x", "k=1", "*key=None"], True),
        (["x=None", "k=1", "key=None", "*more=0"], True),
        (["k=1", "x", "*key=None"], False),
        (["x", "k=2", "*key=None"], False),
        (["x", "*k=1", "*key=None"], False),
        (["x", "k=1"], False),
        (["x", "k=1", "*key"], False),
        (["x", "k=1", "*key=None", "*more"], False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(now, kept):
    assert accepts(now, ["x", "k=1", "*key=None"]) == kept
