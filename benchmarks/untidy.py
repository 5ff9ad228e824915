"""Least squares in disguise, beside plain CVXPY."""

import functools
import itertools

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import seconds, solved, table, timed

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _misfit(n, rows):
    rng = np.random.default_rng(0)
    M, F = rng.standard_normal((rows, n * n)), rng.standard_normal((n, n // 2))
    y = M @ (F @ F.T).ravel() + rng.standard_normal(rows)
    return lambda: M @ cp.vec(cp.Variable((n, n), PSD=True), "F") - y


def residual_variable(n, rows):
    misfit = _misfit(n, rows)

    def model():
        v = cp.Variable(rows)
        return cp.sum_squares(v), [misfit() + v == 0]

    return model


def schur_form(n, rows):
    misfit = _misfit(n, rows)

    def model():
        t, r = cp.Variable((1, 1)), cp.reshape(misfit(), (rows, 1), "F")
        return t[0, 0], [cp.bmat([[t, r.T], [r, np.eye(rows)]]) >> 0]

    return model


def choi_matrix():
    """Two qubits: 16 preparations, 36 outcomes, 1,000 shots, and a noisy CNOT."""
    rng = np.random.default_rng(0)
    outcomes = [(PAULIS[0] + sign * P) / 2 for P in PAULIS[1:] for sign in (1, -1)]
    states = [outcomes[k].T for k in (0, 2, 4, 5)]
    settings = itertools.product(states, states, outcomes, outcomes)
    M = np.array([functools.reduce(np.kron, each).ravel().conj() for each in settings])
    gate = np.eye(4)[[0, 1, 3, 2]].ravel()
    p = (M @ (0.98 * np.outer(gate, gate) + 0.02 * np.eye(16) / 4).ravel()).real
    seen = rng.binomial(1000, p) / 1000
    hedged = (1000 * seen + 0.5) / 1001
    weights = 1 / np.sqrt(hedged * (1 - hedged))
    weights /= np.linalg.norm(weights)
    M, seen = weights[:, None] * M, weights * seen

    def model():
        R, K = cp.Variable((16, 16)), cp.Variable((16, 16))
        whole = cp.bmat([[R, K], [-K, R]])
        misfit = M.real @ cp.vec(R, "C") - M.imag @ cp.vec(K, "C") - seen
        traces = [cp.partial_trace(each, (4, 4), 1) for each in (R, K)]
        constraints = [whole >> 0, whole == whole.T, traces[0] == np.eye(4), traces[1] == 0]
        return cp.sum_squares(misfit), constraints

    return model


def run():
    models = {
        "residual in a variable, order 3, 800 rows": residual_variable(3, 800),
        "residual in a variable, order 10, 800 rows": residual_variable(10, 800),
        "Schur form, order 3, 30 rows": schur_form(3, 30),
        "Schur form, order 6, 100 rows": schur_form(6, 100),
        "Choi matrix in real parts, order 16": choi_matrix(),
    }
    rows = []
    for name, model in models.items():
        ours, problem = timed(functools.partial(solved, cvxpsdp.PSDPProblem, model))
        plain, reference = timed(functools.partial(solved, cp.Problem, model))
        assert problem.diagnostics.certified, name
        difference = f"{reference.value / problem.value - 1:.0e}"
        rows.append([name, seconds(ours), seconds(plain), f"{plain / ours:.1f}", difference])
    return table(["model", "cvxpsdp", "plain CVXPY", "ratio", "its value is off by"], rows)
