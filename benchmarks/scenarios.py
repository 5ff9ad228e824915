"""The paper's nine scenarios at size 60, beside plain CVXPY and qc-procrustes."""

import importlib.util
from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import build_and_solve, project, seconds, solution, table, timed
from cvxpsdp.instances import SCENARIOS, scenario


def with_cvxpy(X, B, **options):
    return solution(build_and_solve(cp.Problem, X, B, **options))


def with_procrustes(name, X, B):
    import procrustes.psdp

    try:
        return getattr(procrustes.psdp, name)(X, B).s.real
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        return None


def measure(solve, X, B, bound):
    """The relative error after projection onto the cone, and the time."""
    time, A = timed(partial(solve, X, B), 3)
    is_usable = A is not None and np.isfinite(A).all()
    return np.sum((project(A) @ X - B) ** 2) / bound - 1 if is_usable else np.inf, time


def cell(error, time):
    return f"{seconds(time)} ({f'{error:.0e}' if error < np.inf else 'failed'})"


def run():
    peers = {
        "SCS": [partial(with_cvxpy, solver="SCS", time_limit_secs=3)],
        "Clarabel": [partial(with_cvxpy, solver="CLARABEL")],
    }
    if importlib.util.find_spec("procrustes"):
        names = ("psdp_projgrad", "psdp_opt", "psdp_peng")
        peers["qc-procrustes"] = [partial(with_procrustes, name) for name in names]
    rows, ratios = [], []
    for kind, shape in SCENARIOS:
        X, B = scenario(kind, shape, 60)
        time, problem = timed(partial(build_and_solve, cvxpsdp.PSDPProblem, X, B))
        result = problem.diagnostics
        assert result.status == "optimal"
        bound = result.lower_bound
        best = {name: min(measure(f, X, B, bound) for f in ways) for name, ways in peers.items()}
        ratios.append(best["SCS"][1] / time)
        cells = [cell(result.objective / bound - 1, time), *(cell(*b) for b in best.values())]
        rows.append([f"{kind}, {shape}", result.iterations, *cells, f"{ratios[-1]:.0f}"])
    header = ["scenario", "iterations", "cvxpsdp", *peers, "SCS / cvxpsdp"]
    mean = np.exp(np.log(ratios).mean())
    return f"{table(header, rows)}\n\nLeast ratio {min(ratios):.0f}; geometric mean {mean:.0f}."
