import gzip
import runpy
from pathlib import Path

import numpy as np
import pytest

from dpgauss_jax.relaxations.conic import Cones, TooLargeError, read_sdpa

PLAIN = "2\n2\n2 -2\n1 -2.5\n0 1 1 2 3\n1 1 1 1 1\n2 1 2 2 4\n2 2 2 2 0.5\n0 2 1 1 -1\n"
STYLES = [
    PLAIN,
    '"a title, with 3 numbers 1 2\n* another\n 2 = mDIM\n 2 = nBLOCK\n (2, -2) = bLOCKsTRUCT\n'
    "{+1.0, -2.5D+00}\n\n0,1,1,2,3\n1 1 1 1 1 * remark\n2\t1\t2\t2\t4e0\n2 2 2 2 .5\n0 2 1 1 -1.",
    # Windows line ends, a byte order mark, bare labels, wrapped costs and both triangles.
    "\ufeff2 mdim\r\n2 nblocks\r\n{2,-2}\r\n1\r\n-2.5\r\n0 1 2 1 3\r\n0 1 1 2 3\r\n1 1 1 1 1\r\n"
    "2 1 2 2 4\r\n2 2 2 2 0.5\r\n0 2 1 1 -1\r\n",
]


def read(tmp_path, data):
    path = tmp_path / "problem.dat-s"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return read_sdpa(path)


@pytest.mark.parametrize("data", [*STYLES, gzip.compress(PLAIN.encode(), mtime=0)], ids=range(4))
def test_every_style_gives_the_same_problem(tmp_path, data):
    problem = read(tmp_path, data)
    a = np.zeros(problem.a.shape)
    a[problem.a.pattern.rows, problem.a.pattern.columns] = problem.a.values
    slack = problem.b - a @ [10, 100]
    assert problem.cones == Cones(nonnegative=2, psd=(2,))
    np.testing.assert_array_equal(problem.c, [1, -2.5])
    np.testing.assert_allclose(slack[:2], [1, 50])
    np.testing.assert_allclose(problem.cones.blocks(slack)[0], [[10, -3], [-3, 400]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "ends inside its header"),
        (PLAIN.replace("1 -2.5", "1"), "line 5: the header should end"),
        (PLAIN + "1 1 1 3 1", "line 10: a block of size 2 has no entry"),
        (PLAIN + "1 2 1 2 1", "a block of size -2 has no entry"),
        (PLAIN + "3 1 1 1 1", "no block 1 of matrix 3"),
        (PLAIN + "1 1 1 1 2", "another value"),
        (PLAIN + "1 1 1 2", "expected matrix, block"),
        (PLAIN + "1 1 1 2 nan", "expected matrix, block"),
        (PLAIN + "1 1 1.5 2 1", "expected integers"),
        (PLAIN + "oops 1 1 2 1", "expected a number"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "not an SDPA"),
    ],
    ids=range(11),
)
def test_a_damaged_file_is_refused(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


def test_a_huge_block_is_refused(tmp_path):
    with pytest.raises(TooLargeError, match="side 10,000,000"):
        read(tmp_path, "1\n1\n10000000\n1\n1 1 1 1 1\n")


@pytest.mark.parametrize(
    ("data", "last_word"),
    [
        (PLAIN.replace("1 -2.5", "1 1"), "3.0000"),  # x + y subject to 4 x y >= 9
        (PLAIN, "infeasible"),
    ],
    ids=["optimal", "unbounded"],
)
def test_the_command_ends_with_its_verdict(tmp_path, monkeypatch, capsys, data, last_word):
    (tmp_path / "problem").write_text(data)
    monkeypatch.setattr("sys.argv", ["sdpa.py", str(tmp_path / "problem")])
    assert runpy.run_path(str(Path(__file__).parents[3] / "bench" / "sdpa.py"))["main"]() == 0
    word = capsys.readouterr().out.split()[-1]
    assert (word if word.isalpha() else f"{float(word):.4f}") == last_word
