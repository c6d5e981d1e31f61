import numpy as np
import pytest

from dpgauss_jax.privacy.values import read_value

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {
    "pandas": lambda pandas, cells: pandas.Series(cells, dtype=_nullable(cells)),
    "polars": lambda polars, cells: polars.Series(cells),
    "pyarrow": lambda arrow, cells: arrow.array(cells),
}


def _nullable(cells):
    return "boolean" if cells[0] is True else "Int64"


@pytest.mark.parametrize("library", COLUMNS)
@pytest.mark.parametrize(("cell", "read"), [(True, 1), (2**60 + 1, 2**60)])
def test_a_null_in_a_series_changes_only_itself(library, cell, read):
    for other in (cell, None):
        array = read_value("value", COLUMNS[library](pytest.importorskip(library), [cell, other]))
        assert (array.dtype, array.shape, int(array[0])) == (np.float64, (2,), read)
        assert np.isnan(array[1]) == (other is None)


def test_a_frame_keeps_its_shape_and_may_hold_no_text():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": pandas.array([True, None]), "b": [1, 2]})
    np.testing.assert_array_equal(read_value("value", frame), [[1, 1], [np.nan, 2]])
    with pytest.raises(ValueError, match="real numbers"):
        read_value("value", frame.assign(c="x"))


def test_every_kind_of_missing_cell_in_a_list_is_read_silently():
    for missing in (None, np.ma.masked, pytest.importorskip("pandas").NA):
        np.testing.assert_array_equal(read_value("value", [2, missing]), [2, np.nan])
        np.testing.assert_array_equal(read_value("value", [None, missing]), [np.nan, np.nan])
        assert np.isnan(read_value("value", missing))
