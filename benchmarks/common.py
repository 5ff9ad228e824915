"""Clocks, data and tables that the benchmarks share."""

import multiprocessing
import os
import platform
import re
import signal
import time
import tracemalloc
from functools import partial
from importlib.metadata import version
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpsdp

DOCS = Path(__file__).parent.parent / "docs"


def timed(work, repeats=7, budget=2.0, clock=time.perf_counter):
    """The least time of up to `repeats` calls, within about `budget` seconds, and the result."""
    time.sleep(0.2)  # lets the BLAS threads of whatever ran before go idle
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def peak_memory(work):
    """The most bytes that NumPy and Python hold at once during the call."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def build_and_solve(cls, X, B, constraints=lambda A: [], penalty=None, **options):
    """Write the model afresh and solve it. Returns the problem, or None if the solver fails."""
    A = cp.Variable((len(X), len(X)), PSD=True)
    objective = cp.sum_squares(A @ X - B)
    problem = cls(cp.Minimize(objective + penalty(A) if penalty else objective), constraints(A))
    try:
        problem.solve(**options)
    except cp.SolverError:
        return None
    return problem


def solved(cls, model):
    """Write the model afresh, and solve it at the defaults; plain CVXPY then chooses SCS."""
    objective, constraints = model()
    problem = cls(cp.Minimize(objective), constraints)
    problem.solve()
    return problem


def plain_within(model, limit, clock=time.perf_counter):
    """The time and the value of plain CVXPY, or the limit and None.

    It runs in another process, as SCS's own limit covers neither compiling nor factoring.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work():
        signal.setitimer(signal.ITIMER_PROF, limit)  # ends the process, by its processor time
        start = clock()
        value = solved(cp.Problem, model).value
        sender.send((clock() - start, value))

    child = context.Process(target=work)
    child.start()
    child.join()
    if child.exitcode == -signal.SIGPROF:
        return limit, None
    assert child.exitcode == 0
    return receiver.recv()


def beside_plain(models, limit=40, clock=time.perf_counter):
    """A table of each model's times, and the ratios."""
    rows, ratios = [], []
    for name, model in models.items():
        ours, problem = timed(partial(solved, cvxpsdp.PSDPProblem, model), clock=clock)
        result, (plain, value) = problem.diagnostics, plain_within(model, limit, clock)
        assert result.certified and result.solver.startswith("AN-"), name
        over, difference = ("> ", "") if value is None else ("", f"{value / problem.value - 1:.0e}")
        ratios.append(plain / ours)
        times = [seconds(ours), over + seconds(plain), f"{over}{ratios[-1]:.0f}"]
        rows.append([name, result.iterations, *times, difference])
    header = ["model", "iterations", "cvxpsdp", "plain CVXPY", "ratio", "its value is off by"]
    return table(header, rows), np.array(ratios)


def summary(ratios):
    mean = np.exp(np.log(ratios).mean())
    return f"Without the last row: least ratio {min(ratios):.0f}; geometric mean {mean:.0f}."


def solution(problem):
    return problem and problem.variables()[0].value


def project(A):
    values, vectors = np.linalg.eigh((A + A.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def with_spectrum(rng, sigma):
    U, V = np.linalg.qr(rng.standard_normal((2, len(sigma), len(sigma))))[0]
    return (U * sigma) @ V


def seconds(t):
    return f"{1000 * t:.3g} ms" if t < 0.9995 else f"{t:.3g} s"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scipy", "cvxpy", "scs", "clarabel")
    )
    processor = name[1] if name else platform.processor()
    return f"{processor}, {os.cpu_count()} cores. Python {platform.python_version()}, {packages}."
