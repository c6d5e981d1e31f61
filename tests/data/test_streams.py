import itertools
import os
import traceback

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpgauss_jax as dpg
from dpgauss_jax.data.files import from_memmap, from_parquet
from dpgauss_jax.data.rows import chunk_rows
from dpgauss_jax.data.streams import SourceError, from_batches

N = 1_100_000
X = np.random.default_rng(0).normal(size=(N, 2)) @ np.array([[2.0, 1.0], [0.0, 3.0]]) + 50


class Sums(eqx.Module):
    def __call__(self, block, present):
        return jnp.where(present[:, None], block, 0).astype(jnp.int64).sum(axis=0)


def fit(x, **options):
    return dpg.fit(x, epsilon=1.0, delta=1e-6, key=jax.random.key(0), **options)


def cells(rows):
    with jax.enable_x64(True):
        return np.asarray(rows.take(np.arange(rows.n)).x)


def assert_same(result, expected):
    np.testing.assert_array_equal(result.mean, expected.mean)
    np.testing.assert_array_equal(result.covariance, expected.covariance)


@pytest.fixture(scope="module")
def in_memory():
    result = fit(X)
    np.testing.assert_allclose(result.covariance, np.cov(X.T), rtol=0.01)
    return result


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return np.load(tmp_path / "x.npy", mmap_mode="r")


def write_parts(folder, x):
    for index, part in enumerate(np.array_split(x, 3)):
        table = pa.table({"a": part[:, 0], "b": part[:, 1]})
        pq.write_table(table, folder / f"{index}.parquet", use_dictionary=False)


@pytest.mark.parametrize("cuts", [[], [0, 1, 1, 999, chunk_rows(2), N - 1], range(0, N, 7777)])
def test_batches_of_any_size_give_the_arrays_release(in_memory, cuts):
    assert_same(fit(from_batches(np.split(X, list(cuts)))), in_memory)


def test_files_give_the_arrays_release(in_memory, mapped, tmp_path):
    assert_same(fit(mapped), in_memory)
    write_parts(tmp_path, X)
    result = fit(from_parquet(tmp_path))
    assert_same(result, in_memory)
    assert result.columns == ("a", "b")


@pytest.mark.parametrize(("n", "passes"), [(5000, 1), (N, 2)])
def test_a_small_stream_is_read_once_and_a_large_gaussian_one_twice(n, passes):
    seen = []
    fit(from_batches([X[:n]], n=n, progress=seen.append)).require_ok()
    assert seen[-1].number == passes


def test_a_source_may_reuse_its_buffer():
    def batches():
        buffer = np.empty((10_000, 2))
        for part in np.split(X, N // len(buffer)):
            buffer[:] = part
            yield buffer

    np.testing.assert_array_equal(cells(from_batches(batches, n=N)), X)


def message_of(run):
    with pytest.raises(SourceError) as caught:
        run()
    assert caught.value.__context__ is None
    return "".join(traceback.format_exception_only(caught.value))


def test_a_changed_cell_is_an_error_that_does_not_say_which():
    def message(position):
        x = X.copy()

        def edit(progress):
            if progress == (1, N, N):
                x[position, 1] = np.nextafter(x[position, 1], 0)

        return message_of(lambda: fit(from_batches([x], progress=edit)))

    assert message(0) == message(N - 1)
    assert "changed between passes" in message(N // 2)


def test_shuffling_is_a_change():
    rng = np.random.default_rng(0)
    source = from_batches(lambda: [np.roll(X, rng.integers(N), axis=0)], n=N)
    assert "changed between passes" in message_of(lambda: fit(source))


def test_a_source_may_change_between_fits(in_memory):
    x = X + 1
    source = from_batches([x])
    assert fit(source).mean[0] == pytest.approx(51, abs=0.02)
    x[:] = X
    assert_same(fit(source), in_memory)


@pytest.mark.parametrize("n", [N - 1, N + 1, 2 * chunk_rows(2)])
def test_a_wrong_count_is_an_error(n):
    source = from_batches(np.split(X, [2 * chunk_rows(2)]), n=n)
    assert f"its {n:,} rows" in message_of(lambda: cells(source))


def test_a_readers_error_is_not_repeated():
    def batches():
        yield X[:10]
        yield float("Alice")

    message = message_of(lambda: from_batches(batches))
    assert "ValueError" in message and "Alice" not in message


def test_a_map_truncated_before_or_during_a_fit_is_an_error(mapped):
    def cut(progress):
        if progress.rows == N:
            os.truncate(mapped.filename, 10_000)

    assert "truncated" in message_of(lambda: fit(from_memmap(mapped, progress=cut)))
    assert "truncated" in message_of(lambda: fit(mapped))
    assert "truncated" in message_of(lambda: fit(mapped[-5000:]))


def test_a_parquet_file_truncated_before_or_after_opening_is_an_error(tmp_path):
    write_parts(tmp_path, X[:3000])
    source = from_parquet(tmp_path)
    os.truncate(tmp_path / "1.parquet", 5000)
    assert "1.parquet cannot be read" in message_of(lambda: cells(source))
    assert "1.parquet cannot be read" in message_of(lambda: from_parquet(tmp_path))


@pytest.mark.parametrize(("dtype", "order"), [("<f4", "C"), (">f8", "F"), ("<i2", "C")])
def test_views_of_maps_are_read_as_they_stand(tmp_path, dtype, order):
    x = np.memmap(tmp_path / "x", dtype, "w+", offset=5000, shape=(N, 2), order=order)
    x[:] = X
    view = np.asarray(x)[:5:-1]
    np.testing.assert_array_equal(cells(from_memmap(view)), X.astype(dtype)[:5:-1])
    np.testing.assert_array_equal(x, X.astype(dtype))


def test_edits_to_a_copy_on_write_map_survive(mapped):
    x = np.load(mapped.filename, mmap_mode="c")
    x[:] = 7
    with jax.enable_x64(True):
        np.testing.assert_array_equal(from_memmap(x).sum(Sums()), [7 * N, 7 * N])
    assert (x == 7).all()


def test_parquet_columns_follow_the_schema(tmp_path):
    frame = pd.DataFrame({"a": [1, None, 3], "text": list("xyz"), "b": [True, False, True]})
    frame.set_axis([7, 2, 9]).to_parquet(tmp_path / "0.parquet")
    frame[["b", "a"]].to_parquet(tmp_path / "1.parquet")
    with pytest.warns(UserWarning, match="'text'"):
        source = from_parquet(tmp_path)
    np.testing.assert_array_equal(cells(source), [[1, 1], [np.nan, 0], [3, 1]] * 2)
    swapped = from_parquet(tmp_path, columns=["b", "a"])
    np.testing.assert_array_equal(cells(swapped), cells(source)[:, ::-1])
    with pytest.raises(ValueError, match="choose others where it is opened"):
        fit(swapped, columns=["a", "b"])
    frame[["a"]].to_parquet(tmp_path / "2.parquet")
    with pytest.raises(ValueError, match=r"2\.parquet.*no column 'b'"):
        from_parquet(tmp_path, columns=["b", "a"])
    with pytest.raises(ValueError, match="twice"):
        from_parquet([tmp_path, tmp_path / "0.parquet"])
    with pytest.raises(FileNotFoundError):
        from_parquet(tmp_path / "absent.parquet")


def test_tables_as_batches_are_matched_by_name():
    source = from_batches([pd.DataFrame({"a": [1], "b": [2]}), pa.table({"b": [4], "a": [3]})])
    assert source.columns == ("a", "b")
    np.testing.assert_array_equal(cells(source), [[1, 2], [3, 4]])


def test_progress_shows_neither_cells_nor_batch_sizes(capsys):
    def reports(batches):
        seen = []
        cells(from_batches(batches, progress=seen.append))
        return seen

    size = chunk_rows(2)
    expected = [(1, size, N), (1, 2 * size, N), (1, N, N)]
    assert reports([X]) == reports(np.split(X * np.nan, [3, 600_000])) == expected
    cells(from_batches([X]))
    assert capsys.readouterr().err == ""
    cells(from_batches([X], progress=True))
    assert capsys.readouterr().err.splitlines()[-1] == "pass 1: 100% of 1,100,000 rows"


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: from_batches(iter([X])), TypeError, "only once"),
        (lambda: from_batches(3), TypeError, "iterable"),
        (lambda: from_batches([]), ValueError, "empty"),
        (lambda: from_batches(X), ValueError, "shape"),
        (lambda: from_batches([X], n=1e6), ValueError, "positive integer"),
        (lambda: from_batches([X, X[:, :1]]), SourceError, "2 columns"),
        (lambda: from_memmap(X), TypeError, "memory-mapped"),
        (lambda: fit(itertools.repeat(X)), TypeError, "from_batches"),
        (lambda: fit(from_batches([X]), method="stable"), ValueError, "adaptive"),
        (lambda: jax.jit(lambda: fit(from_batches([X])))(), ValueError, "outside jit"),
    ],
)
def test_misuse_is_explained(run, error, words):
    with pytest.raises(error, match=words):
        run()
