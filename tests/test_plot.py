import dataclasses
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from numpy.testing import assert_allclose

from dpgauss_jax import plot
from dpgauss_jax.release.diagnostics import Uncertainty
from dpgauss_jax.release.result import load
from dpgauss_jax.synthetic import draw

RELEASE = load(Path(__file__).parent / "release" / "version_1.json")


def test_ellipses_hold_their_share_and_gross_rows_stay_out_of_view():
    x = draw(0, RELEASE, 20_000)
    x[:2, 0] = 1e300, np.nan
    ax = plot.ellipses(RELEASE, x, ("größe", 0), ax=Figure().subplots())
    inside = [Outline(line.get_xydata()).contains_points(x[2:, [1, 0]]) for line in ax.lines[1:]]
    assert_allclose(np.mean(inside, axis=1), [0.5, 0.95], atol=0.01)
    assert ax.get_ylim()[1] < 300 and "1 out of view" in ax.collections[0].get_label()


def test_heat_map_and_budget_show_the_release():
    figure = plot.overview(RELEASE.with_columns(["$\\oops$", "b\x1b", "c" * 200]))
    assert figure._repr_png_().startswith(b"\x89PNG")  # what a notebook shows
    assert_allclose(figure.axes[0].images[0].get_array(), RELEASE.correlation)
    assert [bar.get_width() for bar in figure.axes[2].patches] == [0.125, 0.875]


def test_a_wide_overview_shows_the_spectrum_and_few_labels():
    variances = np.array([90.0, 50.0, *[1.0] * 298])
    noise = Uncertainty(np.array(1e5), np.eye(300), np.array(0.01), np.array(0.2))
    wide = {"mean": np.zeros(300), "covariance": np.diag(variances), "columns": None}
    figure = plot.overview(dataclasses.replace(RELEASE, **wide, uncertainty=noise))
    figure.draw_without_rendering()
    clear, hidden = (line.get_ydata() for line in figure.axes[1].lines)
    assert_allclose(clear, variances[:2])
    assert_allclose(hidden, variances[2:])
    assert len(figure.axes[0].get_xticklabels()) < 12


def test_bad_requests():
    with pytest.raises(ValueError, match="two columns"):
        plot.ellipses(RELEASE, columns=(0,))
    with pytest.raises(ValueError, match="levels"):
        plot.ellipses(RELEASE, levels=(95,))
