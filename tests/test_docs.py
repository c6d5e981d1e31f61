"""The manual's examples and the notebooks run, and its links lead somewhere."""

import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(path):
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.S | re.M)
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


# Running in this process, not in a kernel, shares compiled programs with the other tests.
@pytest.mark.parametrize("path", [*filter(examples, PAGES + NOTEBOOKS)], ids=lambda path: path.name)
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DPGAUSS_QUICK", "1")
    matplotlib.use("agg")
    namespace = {"__name__": "__example__"}
    for number, source in enumerate(examples(path), 1):
        exec(compile(source, f"{path.name}, example {number}", "exec"), namespace)
    plt.close("all")


def test_the_readmes_links_lead_somewhere():
    """The site's strict build checks those of the other pages."""
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_the_outputs_of_one_whole_run(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ename" in output or output.get("name") == "stderr" for output in outputs)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*venv.*pytest.*$", PAGES[0].read_text("utf-8"), re.M)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8")
