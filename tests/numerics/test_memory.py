"""A solve that cannot fit is refused before it starts."""

import os
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import data

from cvxpsdp import PSDPProblem
from cvxpsdp.numerics import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

UNDER_A_LIMIT = """
import re, resource
import cvxpy as cp, numpy as np, cvxpsdp

X, B = np.random.default_rng(0).standard_normal((2, 120, 130))
A = cp.Variable((120, 120), PSD=True)
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
fit = cp.sum_squares(A @ X - B)
for objective in (fit, fit - cp.log_det(A), cp.trace(A) - cp.log_det(A)):
    try:
        cvxpsdp.PSDPProblem(cp.Minimize(objective)).solve("CLARABEL")
    except MemoryError as error:
        print(error)
"""


@linux
def test_ulimit_is_heeded_on_every_route():
    root = Path(memory.__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, cwd=root)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(b"CLARABEL on a cone of order 120 needs about") == 3


@linux
def test_memory_is_known_without_sysconf(monkeypatch):
    expected = memory._installed()
    monkeypatch.delattr(os, "sysconf")
    assert memory._installed.__wrapped__() == pytest.approx(expected, rel=0.01)


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "_installed", lambda: 20e6)


def test_a_solver_path_moves_on_to_one_that_fits(small_machine):
    A = cp.Variable((40, 40), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.lambda_max(A)), [cp.trace(A) == 40])
    with pytest.raises(MemoryError, match='solver="SCS" may fit'):
        problem.solve("CLARABEL")
    assert problem.solve(solver_path=["CLARABEL", "SCS"]) == pytest.approx(1, rel=1e-3)


def test_the_model_is_judged_once_it_is_shrunk(small_machine):
    X, B = data(10, 2000)
    A = cp.Variable((10, 10), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B) - cp.log_det(A)))
    with pytest.raises(MemoryError, match="SCS"):
        problem.solve(reduce=False)
    problem.solve()
    assert problem.status == "optimal"


def test_a_product_that_the_solver_never_sees_is_not_counted(small_machine, rng):
    A, E = cp.Variable((20, 20), PSD=True), rng.standard_normal((15, 20, 20))
    rows = [cp.sum(cp.diag(each @ A)) == np.trace(each) for each in E]
    problem = PSDPProblem(cp.Minimize(cp.trace(A)), rows)
    problem.solve("SCS")
    assert problem.status == "optimal"
