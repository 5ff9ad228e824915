"""Small models under other losses than least squares, in the form of those in `small`."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.models.small import PAULI_KETS


def stiffness(loss, rng, count):
    """Of order 3, from twelve noisy loads."""
    X, F = rng.standard_normal((3, 12)), rng.standard_normal((count, 3, 3))
    A, B = cp.Variable((3, 3), PSD=True), cp.Parameter(X.shape)
    return loss(A @ X - B), [], {B: F @ F.mT @ X + rng.normal(0, 0.3, (count, *X.shape))}


def graphical_lasso(rng, count):
    samples = rng.standard_normal((5, 5)) @ rng.standard_normal((count, 5, 20))
    P, S = cp.Variable((5, 5), PSD=True), cp.Parameter((5, 5), symmetric=True)
    cost = cp.trace(S @ P) - cp.log_det(P) + 0.1 * cp.sum(cp.abs(P))
    return cost, [], {S: samples @ samples.mT / 20}


def likelihood(rng, count):
    """A qubit, from the counts of the six Pauli outcomes."""
    rho, counts = cp.Variable((2, 2), hermitian=True), cp.Parameter(6, nonneg=True)
    chances = cp.real(cp.diag(PAULI_KETS.conj() @ rho @ PAULI_KETS.T))
    means = 50 * np.abs(PAULI_KETS.conj() @ [0.8, 0.6j]) ** 2 + 1
    constraints = [rho >> 0, cp.real(cp.trace(rho)) == 1]
    return -counts @ cp.log(chances), constraints, {counts: 1.0 * rng.poisson(means, (count, 6))}


def logistic(rng, count):
    """A metric of order 3, from 40 pairs that are labelled near or far."""
    D = rng.standard_normal((40, 3))
    M, signs = cp.Variable((3, 3), PSD=True), cp.Parameter(len(D))
    labels = np.sign(2 - np.sum(D**2, axis=1) + rng.standard_normal((count, len(D))))
    losses = cp.logistic(cp.multiply(signs, cp.diag(D @ M @ D.T) - 2))
    return cp.sum(losses) + 0.1 * cp.trace(M), [], {signs: labels}


MODELS = {
    "absolute deviations": partial(stiffness, lambda R: cp.sum(cp.abs(R))),
    "column norms": partial(stiffness, lambda R: cp.sum(cp.norm(R, axis=0))),
    "Huber": partial(stiffness, lambda R: cp.sum(cp.huber(R, 0.2))),
    "graphical lasso": graphical_lasso,
    "one-qubit likelihood": likelihood,
    "logistic metric": logistic,
}
