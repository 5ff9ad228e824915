"""Fits under other losses than least squares, as users write them."""

import functools
import itertools

import cvxpy as cp
import numpy as np

from benchmarks.models.applications import gram


def sparse_precision(rng, n):
    """About three neighbours for each variable, with a least eigenvalue of 1/2."""
    links = np.triu(rng.random((n, n)) < 3 / n, 1) * rng.uniform(0.2, 0.6, (n, n))
    links *= rng.choice([-1, 1], (n, n))
    P = links + links.T
    return P + (0.5 - np.linalg.eigvalsh(P)[0]) * np.eye(n)


def correlation(rng, precision, samples):
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return np.corrcoef(root @ rng.standard_normal((len(root), samples)))


def lasso_data(n):
    rng = np.random.default_rng(0)
    return correlation(rng, sparse_precision(rng, n), n // 2)


def graphical_lasso(n, penalty=0.2):
    S = lasso_data(n)

    def model():
        P = cp.Variable((n, n), symmetric=True)
        l1 = cp.sum(cp.abs(cp.multiply(1 - np.eye(n), P)))
        return cp.trace(S @ P) - cp.log_det(P) + penalty * l1, []

    return model


def covariance_selection(n):
    rng = np.random.default_rng(0)
    truth = sparse_precision(rng, n)
    S = correlation(rng, truth, 2 * n)

    def model():
        P = cp.Variable((n, n), PSD=True)
        return cp.trace(S @ P) - cp.log_det(P), [P[truth == 0] == 0]

    return model


def latent(n):
    rng = np.random.default_rng(0)
    C = correlation(rng, sparse_precision(rng, n) - 0.4 * _projector(rng, n, 5), 5 * n)

    def model():
        S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
        likelihood = cp.trace(C @ (S - L)) - cp.log_det(S - L)
        return likelihood + 0.05 * cp.sum(cp.abs(S)) + 0.3 * cp.trace(L), []

    return model


def _projector(rng, n, rank):
    Q = np.linalg.qr(rng.standard_normal((n, rank)))[0]
    return Q @ Q.T


def fit(n, cost, outliers=0.0):
    """cost(A, AX − B), for 2n noisy columns of which this share is far off."""
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((2, n, 2 * n))
    B = gram(rng, n, n // 2) @ X + 0.1 * noise
    B += 5 * rng.standard_normal(B.shape) * (rng.random(2 * n) < outliers)

    def model():
        A = cp.Variable((n, n), PSD=True)
        return cost(A, A @ X - B), []

    return model


def ellipsoid(n):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((10 * n, n)) @ (np.eye(n) + gram(rng, n)) + 1

    def model():
        A, b = cp.Variable((n, n), PSD=True), cp.Variable(n)
        return -cp.log_det(A), [cp.norm(A @ point + b) <= 1 for point in points]

    return model


def likelihood_tomography(qubits, shots=100):
    """A noisy GHZ state, from the counts of each outcome of each Pauli setting."""
    rng, n = np.random.default_rng(0), 2**qubits
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    projectors = [(np.eye(2) + sign * each) / 2 for each in paulis for sign in (1, -1)]
    strings = itertools.product(projectors, repeat=qubits)
    E = np.array([functools.reduce(np.kron, each).ravel() for each in strings])
    ghz = (np.eye(n)[0] + np.eye(n)[-1]) / np.sqrt(2)
    counts = rng.poisson(
        shots * (E @ (0.9 * np.outer(ghz, ghz) + 0.1 * np.eye(n) / n).ravel()).real
    )

    def model():
        rho = cp.Variable((n, n), hermitian=True)
        likelihood = counts / counts.sum() @ cp.log(cp.real(E @ cp.vec(rho, order="F")))
        return -likelihood, [rho >> 0, cp.real(cp.trace(rho)) == 1]

    return model


def metric(n, loss):
    """Pairs are alike if they are near in a metric of low rank, which is seen through noise."""
    rng = np.random.default_rng(0)
    D = rng.standard_normal((40 * n, n))
    distances = np.sum(D @ gram(rng, n, n // 5) * D, axis=1) * rng.lognormal(0, 0.3, len(D))
    signs = np.where(distances < np.median(distances), 1.0, -1.0)

    def model():
        M, threshold = cp.Variable((n, n), PSD=True), cp.Variable()
        margins = cp.multiply(signs, cp.sum(cp.multiply(D @ M, D), axis=1) - threshold)
        return cp.sum(loss(margins)) + 10 * cp.trace(M), []

    return model


def nearest_correlation(n, distance):
    rng = np.random.default_rng(0)
    noise = np.triu(0.1 * rng.standard_normal((n, n)), 1)
    G = np.corrcoef(rng.standard_normal((n, n // 2))) + noise + noise.T

    def model():
        A = cp.Variable((n, n), PSD=True)
        return distance(A - G), [cp.diag(A) == 1]

    return model


def low_rank_plus_sparse(n):
    rng = np.random.default_rng(0)
    errors = np.triu(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.05), 1)
    G = gram(rng, n, 5) + 3 * (errors + errors.T)

    def model():
        L = cp.Variable((n, n), PSD=True)
        return cp.trace(L) + cp.sum(cp.abs(G - L)) / n**0.5, []

    return model


def _squares(R):
    return cp.sum_squares(R) / R.shape[1]


MODELS = {
    "graphical lasso, n = 100": lambda: graphical_lasso(100),
    "covariance selection, n = 120": lambda: covariance_selection(120),
    "latent graphical lasso, n = 120": lambda: latent(120),
    "squares and log_det, n = 70": lambda: fit(70, lambda A, R: _squares(R) - 0.01 * cp.log_det(A)),
    "squares and lambda_max, n = 60": lambda: fit(
        60, lambda A, R: _squares(R) + 5 * cp.lambda_max(A)
    ),
    "enclosing ellipsoid, n = 40": lambda: ellipsoid(40),
    "Huber, n = 70": lambda: fit(70, lambda A, R: cp.sum(cp.huber(R, 0.2)), 0.05),
    "column norms, n = 120": lambda: fit(120, lambda A, R: cp.sum(cp.norm(R, axis=0)), 0.05),
    "likelihood tomography, n = 16": lambda: likelihood_tomography(4),
    "metric learning, logistic, n = 25": lambda: metric(25, cp.logistic),
    "metric learning, hinge, n = 25": lambda: metric(25, lambda t: cp.pos(1 + t)),
    "correlation, spectral norm, n = 120": lambda: nearest_correlation(120, cp.sigma_max),
    "correlation, max-abs, n = 100": lambda: nearest_correlation(100, lambda E: cp.max(cp.abs(E))),
    "low rank plus sparse, n = 150": lambda: low_rank_plus_sparse(150),
    "noisy l1 misfit, n = 50": lambda: fit(50, lambda A, R: cp.sum(cp.abs(R))),
}
