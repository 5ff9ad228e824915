"""Small solves keep BLAS to one thread, large ones do not, and the caller's setting comes back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from support import data
from threadpoolctl import ThreadpoolController

import cvxpsdp
from cvxpsdp.numerics.threads import LARGE_ORDER, threads_for

POOLS = ThreadpoolController().select(threading_layer="pthreads")
SMALL, LARGE = (100, 100), (LARGE_ORDER, LARGE_ORDER)
X, B = data(4, 30)

pytestmark = pytest.mark.skipif(not len(POOLS), reason="BLAS has no threads of its own")


def counts():
    return {pool.num_threads for pool in POOLS.lib_controllers}


@pytest.fixture(autouse=True)
def three_threads():
    with POOLS.limit(limits=3):
        yield
        assert counts() == {3}


def problem(cls=cvxpsdp.PSDPProblem):
    A = cp.Variable((4, 4), PSD=True)
    return cls(cp.Minimize(cp.sum_squares(A @ X - B)), [A[0, 1] <= 0])


ENTRIES = {
    "solve": lambda: cvxpsdp.solve(X, B),
    "solve_batch": lambda: cvxpsdp.solve_batch(X, [B, -B]),
    "cross_validate": lambda: cvxpsdp.cross_validate(X, B, solvers=["AN-ADMM"]),
    "psdp_infimum": lambda: cvxpsdp.psdp_infimum(X, B).value,
    "PSDPProblem": lambda: problem().solve(),
    "method": lambda: problem(cp.Problem).solve(method="psdp"),
    "explain": lambda: problem().explain(),
    "PSDPReduction": lambda: cvxpsdp.PSDPReduction().apply(problem(cp.Problem)),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_point_is_limited(name, monkeypatch):
    seen = set()

    def recording(function):
        return lambda *args, **options: seen.update(counts()) or function(*args, **options)

    for each in ("svd", "eigh", "qr", "cholesky"):
        monkeypatch.setattr(np.linalg, each, recording(getattr(np.linalg, each)))
    ENTRIES[name]()
    assert seen == {1}


def test_the_innermost_size_decides():
    with threads_for(SMALL, (10**6,), (10**6, 20)):
        assert counts() == {1}
        with threads_for(SMALL):
            assert counts() == {1}
        with threads_for(SMALL, LARGE):
            assert counts() == {3}
        assert counts() == {1}


def test_an_error_lifts_the_limit():
    with pytest.raises(ZeroDivisionError):
        cvxpsdp.solve(X, B, callback=lambda state: 1 / 0)
    assert counts() == {3}


def test_the_limit_holds_until_the_last_thread_leaves():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with threads_for(SMALL):
            entered.set()
            assert may_leave.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with threads_for(SMALL):
            future = pool.submit(other)
            assert entered.wait(60)
        during = counts()
        may_leave.set()
        future.result()
    assert during == {1}
