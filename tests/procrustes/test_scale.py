"""Tall and wide data, in bounded memory."""

import tracemalloc

import numpy as np
import pytest
from support import assert_close, assert_kkt, data, gaussian, with_spectrum

import cvxpsdp
from cvxpsdp.numerics import memory


def solve_with_peak(X, B, **options):
    tracemalloc.start()
    try:
        return cvxpsdp.solve(X, B, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("ridge", [0, 1])
def test_tall_data_is_solved_to_a_factor(monkeypatch, ridge):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**34)
    X, B = data(200_000, 4)
    result, peak = solve_with_peak(X, B, ridge=ridge)
    assert result.status == "optimal" and "rank of X" in str(result)
    assert peak < 20 * X.nbytes
    F = result.factor
    value = np.sum((F @ (F.T @ X) - B) ** 2) + ridge * np.sum((F.T @ F) ** 2)
    assert value == pytest.approx(result.objective, rel=1e-7)
    # The same problem inside the span of its data.
    Q = np.linalg.qr(np.hstack([X, B]))[0]
    small = cvxpsdp.solve(Q.T @ X, Q.T @ B, ridge=ridge)
    assert result.infimum == pytest.approx(small.infimum, rel=1e-8)
    with pytest.raises(MemoryError, match=r"298\.0 GiB.*result\.factor"):
        _ = result.A


def test_tall_data_needs_little_more_than_twice_its_own_memory():
    X, B = data(20_000, 60)
    assert solve_with_peak(X, B)[1] <= 2.5 * (X.nbytes + B.nbytes)


def test_wide_files_take_memory_that_does_not_grow(tmp_path):
    peaks = []
    for m in (50_000, 200_000):
        np.save(tmp_path / f"{m}.npy", np.array(data(8, m), dtype="f4"))
        X, B = np.load(tmp_path / f"{m}.npy", mmap_mode="r")
        result, peak = solve_with_peak(X, B, weights=np.broadcast_to(1.0, m), tol=1e-14)
        assert_kkt(result, X.astype(float), B.astype(float), rtol=2e-7)
        peaks.append(peak)
    assert peaks[1] < 1.2 * peaks[0] < 2**20


@pytest.mark.parametrize("complex_", [False, True])
def test_wide_data_keeps_small_singular_values(rng, complex_):
    """XXᴴ would lose those below 1e-8."""
    X = with_spectrum(rng, 4, 4, np.geomspace(1, 1e-10, 4), complex_)
    F, V = gaussian(rng, 4, 4, complex_=complex_), np.linalg.qr(gaussian(rng, 5000, 4))[0]
    A = F @ F.conj().T
    with pytest.warns(cvxpsdp.RankWarning):
        assert_close(cvxpsdp.solve(X @ V.T, A @ X @ V.T).A, A, 1e-4)


def test_square_data_stays_within_forty_arrays():
    X, B = data(200, 200)
    assert solve_with_peak(X, B)[1] <= 42 * X.nbytes


def test_dask_arrays_on_a_local_cluster(rng):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    X, B = data(5, 20_003, complex_=True)
    weights = rng.random(20_003)
    expected = cvxpsdp.solve(X, B, weights=weights, tol=1e-14)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        distributed.LocalCluster(n_workers=2, protocol="tcp://", **local) as cluster,
        distributed.Client(cluster),
    ):
        lazy = da.from_array(X, (2, 4000)), da.from_array(B, (5, 2500))
        result = cvxpsdp.solve(*lazy, weights=weights, tol=1e-14)
        narrow = cvxpsdp.solve(lazy[0][:, :9], B[:, :9])
        X[3, 12_345] = np.nan
        with pytest.raises(ValueError, match=r"X\[3, 12345\] is NaN"):
            cvxpsdp.solve(da.from_array(X, (5, 4000)), B)
    assert result.objective == pytest.approx(expected.objective, rel=1e-12)
    assert_close(result.A, expected.A, 1e-6)
    assert_close(narrow.A, cvxpsdp.solve(X[:, :9], B[:, :9]).A, 1e-12)
