"""A sparse stiffness matrix, noisy measurements of it, and a model for each kind of term."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np


def measured(n, m, kappa, seed=0):
    """A chain of springs with as many more at random, one node in ten grounded, and 10% noise."""
    rng = np.random.default_rng(seed)
    springs = np.eye(n, k=1) + np.triu(rng.random((n, n)) < 2 / n, 2)
    springs *= rng.uniform(0.5, 2, (n, n))
    springs += springs.T
    K = np.diag(springs.sum(axis=1) + (np.arange(n) % 10 == 0)) - springs
    rank = min(n, m)
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (n, m))
    X = (U * np.geomspace(1, 1 / kappa, rank)) @ V.T * np.sqrt(m)
    sigma = 0.1 * np.sqrt(np.mean((K @ X) ** 2))
    noise = rng.standard_normal((n, n))
    return SimpleNamespace(
        n=n,
        m=m,
        K=K,
        X=X,
        B=K @ X + sigma * rng.standard_normal((n, m)),
        G=K + 0.2 * (noise + noise.T),
        H=rng.uniform(0.1, 1, (n, n)),
        P=np.eye(n) + rng.standard_normal((n, n)) / (2 * np.sqrt(n)),
        seen=rng.random((n, m)) > 0.2,
        off=1 - np.eye(n),
        weight=0.1 * sigma * np.sqrt(m),
        delta=sigma * np.sqrt(n * m),
        top=np.linalg.eigvalsh(K)[-1],
    )


def fit(A, d):
    return cp.sum_squares(A @ d.X - d.B)


def epigraph(A, d):
    t = cp.Variable()
    return t + 0.1 * cp.norm(A, "fro"), [cp.norm(A @ d.X - d.B, "fro") <= t]


KINDS = {
    "entry bounds": lambda A, d: (fit(A, d), [A >= -1.5, A <= 6]),
    "signs": lambda A, d: (fit(A, d), [cp.multiply(d.off, A) <= 0]),
    "fixed diagonal": lambda A, d: (fit(A, d), [cp.diag(A) == np.diag(d.K)]),
    "zero pattern": lambda A, d: (fit(A, d), [A[d.K == 0] == 0]),
    "row sums equal": lambda A, d: (fit(A, d), [cp.sum(A, axis=1) == d.K.sum(axis=1)]),
    "row sums nonnegative": lambda A, d: (fit(A, d), [cp.sum(A, axis=1) >= 0]),
    "l1": lambda A, d: (fit(A, d) + d.weight * cp.sum(cp.abs(A)), []),
    "weighted l1 off the diagonal": lambda A, d: (
        fit(A, d) + d.weight * cp.sum(cp.multiply(d.H * d.off, cp.abs(A))),
        [],
    ),
    "nuclear norm": lambda A, d: (fit(A, d) + 10 * d.weight * cp.normNuc(A), []),
    "linear term and trace": lambda A, d: (
        fit(A, d) + d.weight * cp.trace(d.G @ A),
        [cp.trace(A) == np.trace(d.K)],
    ),
    "eigenvalues in a range": lambda A, d: (
        fit(A, d),
        [A >> 0.1 * np.eye(d.n), cp.lambda_max(A) <= 0.8 * d.top],
    ),
    "weights on A − G": lambda A, d: (cp.sum_squares(cp.multiply(d.H, A - d.G)), []),
    "a fifth of B missing": lambda A, d: (cp.sum_squares(cp.multiply(d.seen, A @ d.X - d.B)), []),
    "row weights": lambda A, d: (cp.sum_squares(d.P @ (A @ d.X - d.B)), []),
    "free offset": lambda A, d: (
        cp.sum_squares(A @ d.X + cp.Variable((d.n, 1)) @ np.ones((1, d.m)) - d.B),
        [],
    ),
    "two norms": lambda A, d: (cp.norm(A @ d.X - d.B, "fro") + 0.1 * cp.norm(A, "fro"), []),
    "misfit as a constraint": lambda A, d: (
        cp.trace(A),
        [cp.norm(A @ d.X - d.B, "fro") <= d.delta],
    ),
    "epigraph": epigraph,
}


def fixed_trace(A, d):
    return fit(A, d), [cp.trace(A) == np.trace(d.K)]


def model(kind, d):
    """A function that writes the objective and the constraints afresh."""
    return lambda: kind(cp.Variable((d.n, d.n), PSD=True), d)
