"""Other losses beside plain CVXPY, and the graphical lasso beside scikit-learn."""

from time import process_time

import cvxpy as cp
import numpy as np
from sklearn.covariance import graphical_lasso

import cvxpsdp
from benchmarks.common import beside_plain, seconds, table, timed
from benchmarks.models.losses import MODELS, lasso_data

ORDER, TOL = 100, 1e-8
PATHS = {"one penalty": [0.2], "a path of twenty": np.geomspace(0.5, 0.1, 20)}


def ours(S, penalties):
    P, penalty = cp.Variable(S.shape, symmetric=True), cp.Parameter(nonneg=True)
    l1 = cp.sum(cp.abs(cp.multiply(1 - np.eye(len(S)), P)))
    problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.trace(S @ P) - cp.log_det(P) + penalty * l1))
    bounds = []
    for penalty.value in penalties:
        problem.solve(tol=TOL)
        assert problem.diagnostics.certified
        bounds.append((problem.diagnostics.lower_bound, problem.value))
    return np.array(bounds).T


def theirs(S, penalties, values):
    """Its `tol` is on the absolute duality gap, so it is given ours in those terms."""
    return [
        graphical_lasso(S, penalty, tol=TOL * abs(value), enet_tol=1e-8, max_iter=500)[1]
        for penalty, value in zip(penalties, values, strict=True)
    ]


def objective(S, P, penalty):
    return np.vdot(S, P) - np.linalg.slogdet(P)[1] + penalty * (np.abs(P).sum() - P.trace())


def race():
    S, rows = lasso_data(ORDER), []
    for name, penalties in PATHS.items():
        time, (bounds, values) = timed(lambda p=penalties: ours(S, p), clock=process_time)
        other, matrices = timed(lambda p=penalties, v=values: theirs(S, p, v), clock=process_time)
        reached = np.array([objective(S, *pair) for pair in zip(matrices, penalties, strict=True)])
        errors = (f"{np.max(each / bounds - 1):.0e}" for each in (values, reached))
        rows.append([name, seconds(time), seconds(other), f"{other / time:.1f}", *errors])
    header = ["graphical lasso", "cvxpsdp", "scikit-learn", "ratio", "our error", "its error"]
    return table(header, rows)


def run():
    text, ratios = beside_plain({name: make() for name, make in MODELS.items()}, 25, process_time)
    mean = np.exp(np.log(ratios).mean())
    return f"{text}\n\nLeast ratio {min(ratios):.1f}; geometric mean {mean:.0f}.\n\n{race()}"
