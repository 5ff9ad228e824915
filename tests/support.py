"""Data and independent references that the tests share."""

import cvxpy as cp
import numpy as np
import pytest

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

#: For tests in which a solver is meant to stop short.
uncertified = pytest.mark.filterwarnings("ignore::cvxpsdp.ConvergenceWarning")


def gaussian(rng, *shape, complex_=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if complex_ else real


def data(n, m, seed=0, complex_=False):
    return tuple(gaussian(np.random.default_rng(seed), 2, n, m, complex_=complex_))


def unitary(rng, n, complex_=False):
    return np.linalg.qr(gaussian(rng, n, n, complex_=complex_))[0]


def with_spectrum(rng, n, m, sigma, complex_=False):
    r = len(sigma)
    return (unitary(rng, n, complex_)[:, :r] * sigma) @ unitary(rng, m, complex_)[:r]


def herm(M):
    return (M + M.conj().T) / 2


def smallest_eigenvalue(A):
    return np.linalg.eigvalsh(herm(A))[0]


def project(M):
    values, vectors = np.linalg.eigh(herm(M))
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


def loss(A, X, B):
    return np.linalg.norm(A @ X - B) ** 2


def assert_psd(A):
    assert smallest_eigenvalue(A) >= -1e-13 * np.linalg.norm(A)


def assert_close(actual, expected, rtol):
    """In the Frobenius norm, relative to that of `expected`."""
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - expected) <= rtol * np.linalg.norm(expected)


def assert_kkt(result, X, B, rtol=1e-6):
    """A and the gradient at A are PSD and orthogonal, and the gradient is the reported dual."""
    gradient = 2 * herm((result.A @ X - B) @ X.conj().T)
    scale = np.linalg.norm(B) * np.linalg.norm(X)
    assert_psd(result.A)
    assert smallest_eigenvalue(gradient) >= -rtol * scale
    assert abs(np.vdot(gradient, result.A).real) <= rtol * np.linalg.norm(B) ** 2
    assert np.linalg.norm(gradient - result.dual) <= rtol * scale


def clarabel(X, B, *, ridge=0.0, min_eig=0.0, weights=None, symmetric=True):
    """The optimal value and A by plain CVXPY, on the model as written."""
    n, is_complex = len(X), np.iscomplexobj(X) or np.iscomplexobj(B)
    if symmetric:
        A = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})
    else:
        A = cp.Variable((n, n), complex=is_complex)
    residual = A @ X - B
    if weights is not None:
        residual = residual @ np.diag(np.sqrt(weights))
    # CVXPY before 1.9.3 gets the squares of a bare symmetric A wrong.
    objective = cp.sum_squares(residual) + ridge * cp.sum_squares(-A)
    problem = cp.Problem(cp.Minimize(objective), [A >> min_eig * np.eye(n)])
    return problem.solve("CLARABEL", **TIGHT), A.value
