import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax import devices
from dpgauss_jax.data import rows as sources
from dpgauss_jax.data.chunks import chunk_of, in_parallel
from dpgauss_jax.data.rows import MAX_BLOCK_ROWS, ArrayRows, HostRows, block_rows, chunk_rows
from dpgauss_jax.data.streams import from_batches

D = 100
CHUNK = chunk_rows(D)
MOST = 4 * CHUNK


class Visits(eqx.Module):
    """How often each row, numbered in its first cell, is present; and the columns' sums."""

    def __call__(self, block, present):
        assert len(block) <= MAX_BLOCK_ROWS
        cells = jnp.where(present[:, None], block, 0).astype(jnp.int64)
        return jnp.zeros(MOST, jnp.int64).at[cells[:, 0]].add(present), cells.sum(axis=0)


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def numbered(n, dtype=np.float64):
    x = np.random.default_rng(n).integers(-1000, 1000, (n, D)).astype(dtype)
    x[:, 0] = np.arange(n)
    return x


def at_address(x, remainder):
    memory = np.full(x.nbytes + 128, 255, np.uint8)
    start = (remainder - memory.ctypes.data) % 64
    moved = memory[start : start + x.nbytes].view(x.dtype).reshape(x.shape)
    moved[:] = x
    return moved


def check(rows, x):
    visits, sums = rows.sum(Visits())
    np.testing.assert_array_equal(visits, np.arange(MOST) < len(x))
    np.testing.assert_array_equal(sums, x.astype(np.int64).sum(axis=0))
    positions = np.arange(0, len(x), 2)
    np.testing.assert_array_equal(rows.take(positions).x, x[positions])


@pytest.mark.parametrize("n", [1, 1025, CHUNK - 1, CHUNK, CHUNK + 1, 3 * CHUNK, 3 * CHUNK + 7])
def test_each_host_row_is_present_once(n):
    check(HostRows(numbered(n)), numbered(n))


@pytest.mark.parametrize("n", [5, CHUNK + 1])
def test_each_device_row_is_present_once(n):
    check(ArrayRows(jnp.asarray(numbered(n))), numbered(n))


@pytest.mark.parametrize("remainder", [0, 3, 8, 16, 56])
@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_the_address_does_not_matter(remainder, dtype):
    x = numbered(3 * CHUNK + 7, dtype)
    check(HostRows(at_address(x, remainder)), x)


@pytest.mark.parametrize(
    "layout", [np.asfortranarray, lambda x: x[::-1], lambda x: np.hstack([x, x])[:, :D]]
)
def test_the_layout_does_not_matter(layout):
    x = layout(numbered(3 * CHUNK + 7))
    check(HostRows(x), x)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("source", [HostRows, lambda x: from_batches([x])], ids=["array", "stream"])
def test_sums_stay_on_the_device_until_the_pass_ends(source, platform, monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: platform)
    monkeypatch.setattr(sources, "_ACCELERATOR_CELLS", MAX_BLOCK_ROWS * D)
    monkeypatch.setattr("dpgauss_jax.data.threads._MOST_WORKERS", 2)
    fetched, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda sums: fetched.append(len(sums)) or fetch(sums))
    check(source(numbered(MOST)), numbered(MOST))
    assert 4 * chunk_rows(D) <= MOST and fetched in ([1], [2])


@pytest.mark.parametrize("d", [1, 100, 2048, 3000, 10_000])
def test_an_accelerator_gets_larger_blocks_that_the_proof_still_covers(d, monkeypatch):
    on_cpu = block_rows(d)
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")
    assert on_cpu <= block_rows(d) <= MAX_BLOCK_ROWS and block_rows(2048) == MAX_BLOCK_ROWS
    assert chunk_rows(d) % block_rows(d) == 0 and 0 < chunk_rows(d) * d <= 2**24


def test_inner_chunks_reach_jax_without_a_copy():
    x = at_address(numbered(3 * CHUNK), 16)
    chunk = chunk_of(x, CHUNK, CHUNK)
    assert np.shares_memory(chunk.cells, x)
    on_device = jax.device_put(chunk.cells, jax.devices("cpu")[0])
    assert on_device.unsafe_buffer_pointer() == chunk.cells.ctypes.data


def test_workers_keep_the_order_and_pass_on_errors():
    assert list(in_parallel(lambda i: (i, jnp.zeros(1).dtype), range(50))) == [
        (i, np.float64) for i in range(50)
    ]
    with pytest.raises(ZeroDivisionError):
        list(in_parallel(lambda i: 1 / (i - 20), range(50)))
