"""Models with several matrices, free variables or general measurements, as users write them."""

import functools
import itertools

import cvxpy as cp
import numpy as np


def gram(rng, n, rank=None):
    F = rng.standard_normal((n, rank or n))
    return F @ F.T / F.shape[1]


def structure(n, frequencies=400):
    """Displacements under random forces, at each frequency: (K + iωC − ω²M)u = f."""
    rng = np.random.default_rng(0)
    M, K = np.eye(n) + 0.3 * gram(rng, n), 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    C = 0.1 * gram(rng, n, n // 2) + 0.02 * K
    w, F = np.linspace(0.05, 2, frequencies), rng.standard_normal((n, frequencies))
    U = np.column_stack(
        [np.linalg.solve(K + 1j * v * C - v**2 * M, f) for v, f in zip(w, F.T, strict=True)]
    )
    U += 0.02 * np.abs(U).mean() * (rng.standard_normal((*U.shape, 2)) @ [1, 1j])

    def model():
        M, C, K = (cp.Variable((n, n), PSD=True) for _ in range(3))
        R = K @ U + C @ (1j * w * U) - M @ (w**2 * U) - F
        return cp.sum_squares(cp.real(R)) + cp.sum_squares(cp.imag(R)), []

    return model


def tomography(qubits, by_outcome, shots=200):
    """A noisy GHZ state, from the frequency of each outcome or the mean of each Pauli string.

    Each is weighted by its precision.
    """
    rng, n = np.random.default_rng(0), 2**qubits
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    projectors = [(np.eye(2) + sign * each) / 2 for each in paulis[1:] for sign in (1, -1)]
    strings = itertools.product(projectors if by_outcome else paulis, repeat=qubits)
    E = np.array([functools.reduce(np.kron, each).ravel() for each in strings])
    ghz = (np.eye(n)[0] + np.eye(n)[-1]) / np.sqrt(2)
    exact = (E @ (0.9 * np.outer(ghz, ghz) + 0.1 * np.eye(n) / n).ravel()).real
    if by_outcome:
        seen = rng.poisson(shots * exact) / shots
        variance = seen + 1 / shots
    else:
        seen = 2 * rng.binomial(shots, (1 + exact.clip(-1, 1)) / 2) / shots - 1
        variance = 1 - seen**2 + 1 / shots
    weights = np.sqrt(shots / variance)

    def model():
        rho = cp.Variable((n, n), hermitian=True)
        residual = cp.multiply(weights, cp.real(E @ cp.vec(rho, order="F")) - seen)
        return cp.sum_squares(residual), [rho >> 0, cp.real(cp.trace(rho)) == 1]

    return model


def regression(n, samples):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((samples, n))
    y = np.sum(Z * (Z @ gram(rng, n, n // 2)), axis=1) + Z @ rng.standard_normal(n) + 1
    y += rng.standard_normal(samples)

    def model():
        A, b, c = cp.Variable((n, n), PSD=True), cp.Variable(n), cp.Variable()
        return cp.sum_squares(cp.sum(cp.multiply(Z, Z @ A), axis=1) + Z @ b + c - y), []

    return model


def stationary(n):
    rng = np.random.default_rng(0)
    T, noise = rng.standard_normal((2, n, n))
    T *= 0.9 / np.abs(np.linalg.eigvals(T)).max()
    Q = gram(rng, n, n // 5) + 0.2 * (noise + noise.T)

    def model():
        S = cp.Variable((n, n), PSD=True)
        return cp.norm(S - T @ S @ T.T - Q, "fro"), []

    return model


def port_hamiltonian(n):
    rng = np.random.default_rng(0)
    S, X = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, 4 * n))
    rates = np.linalg.solve(np.eye(n) + gram(rng, n), (S - S.T - gram(rng, n, n // 2)) @ X)
    rates += 0.05 * rng.standard_normal(X.shape)

    def model():
        H, R = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
        J = cp.Variable((n, n))
        return cp.norm(H @ rates - (J - R) @ X, "fro"), [H >> np.eye(n), J == -J.T]

    return model


def inertias(links, rows):
    """Each link has ten parameters, which fill its 4×4 pseudo-inertia; the columns are uneven."""
    rng, upper = np.random.default_rng(0), np.triu_indices(4)
    truth = np.concatenate([gram(rng, 4, 3)[upper] for _ in range(links)])
    Y = rng.standard_normal((rows, 10 * links)) @ (np.eye(10 * links) + gram(rng, 10 * links, 10))
    Y *= 10 ** rng.uniform(-2, 0, 10 * links)
    torques = Y @ truth + rng.standard_normal(rows)
    place = np.zeros((4, 4), int)
    place[upper] = place.T[upper] = range(10)

    def model():
        p = cp.Variable(10 * links)
        cones = [cp.bmat([[p[10 * k + i] for i in row] for row in place]) for k in range(links)]
        return cp.sum_squares(Y @ p - torques), [each >> 0 for each in cones]

    return model


def factors(n):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((n, 10)) @ rng.standard_normal((10, 2 * n)) / 3
    S = np.cov(samples + rng.uniform(0.3, 1, (n, 1)) * rng.standard_normal((n, 2 * n)))

    def model():
        L, d = cp.Variable((n, n), PSD=True), cp.Variable(n, nonneg=True)
        return cp.sum_squares(L + cp.diag(d) - S) + cp.trace(L), []

    return model


MODELS = {
    "mass, damping and stiffness, n = 40": lambda: structure(40),
    "5-qubit tomography, 7,776 outcomes": lambda: tomography(5, by_outcome=True),
    "convex quadratic regression, n = 40": lambda: regression(40, 3200),
    "stationary covariance, n = 50": lambda: stationary(50),
    "port-Hamiltonian fit, n = 50": lambda: port_hamiltonian(50),
    "twelve link inertias": lambda: inertias(12, 6000),
    "low rank plus diagonal, n = 200": lambda: factors(200),
    "the same tomography from 1,024 Pauli means": lambda: tomography(5, by_outcome=False),
}
