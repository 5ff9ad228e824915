"""Products and linear systems for the members of a stack, of which any may fail alone.

Vectors are rows, one for each member. A matrix with two axes, dense or sparse, is shared by all.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from cvxpsdp.numerics.linalg import Array

# Substitution across a stack makes a NumPy call for each unknown; LAPACK needs one for each member.
_MEMBERS_PER_UNKNOWN = 2


def times(M: Any, x: Array) -> Array:
    """Mx."""
    if not isinstance(M, np.ndarray):
        return np.asarray((M @ x.T).T)
    return x.dot(M.T) if M.ndim == 2 else (M @ x[..., None])[..., 0]


def transposed_times(M: Any, y: Array) -> Array:
    """Mᵀy."""
    return np.asarray(y @ M if M.ndim == 2 else (y[:, None] @ M)[:, 0])


def weighted_gram(M: Any, weights: Array) -> Array:
    """Mᵀ·diag(weights)·M. A sparse M goes with one member only."""
    if scipy.sparse.issparse(M):
        return np.asarray((M.T @ M.multiply(weights.T).tocsr()).toarray()[None])
    if len(weights) == 1 and (weights >= 0).all():  # BLAS halves the work for one array twice
        M = np.sqrt(weights[..., None]) * M
        return np.asarray(M.mT @ M)
    return np.asarray(M.mT @ (weights[..., None] * M))


def of_members(M: Any, members: Any) -> Any:
    """The matrices of some members."""
    return M if M.ndim == 2 else M[members]


def each(function: Callable[[Array], Any], M: Array) -> Any:
    """A decomposition of each matrix, with NaNs for those that NumPy would fail the stack for."""
    try:
        return function(M)
    except np.linalg.LinAlgError:
        if len(M) == 1:
            parts = function(np.broadcast_to(np.eye(*M.shape[-2:], dtype=M.dtype), M.shape))
            return tuple(p * np.nan for p in parts) if isinstance(parts, tuple) else parts * np.nan
    first, second = each(function, M[: len(M) // 2]), each(function, M[len(M) // 2 :])
    if isinstance(first, tuple):
        return tuple(map(np.concatenate, zip(first, second, strict=True)))
    return np.concatenate([first, second])


def cholesky(M: Array) -> Array:
    """Upper triangles R with RᴴR = M; NaNs for a member that is not definite."""
    if len(M) == 1 and M.size:  # twice as fast as NumPy's, be it small or large
        driver = scipy.linalg.lapack.zpotrf if M.dtype.kind == "c" else scipy.linalg.lapack.dpotrf
        R, has_failed = driver(M[0].conj().T)
        return np.asarray(R[None] * np.nan if has_failed else R[None])
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(M).conj().mT
    R = np.zeros(M.shape, M.dtype)
    with np.errstate(all="ignore"):
        for j in range(M.shape[1]):
            row = M[:, j, j:] - (R[:, None, :j, j].conj() @ R[:, :j, j:])[:, 0]
            R[:, j, j:] = row / np.sqrt(row[:, :1].real)
    R[~(R[:, -1, -1].real > 0)] = np.nan
    return R


def is_definite(M: Array) -> Array:
    """For each Hermitian matrix, whether it has such a triangle."""
    return np.asarray(cholesky(M.reshape(-1, *M.shape[-2:]))[:, -1, -1].real > 0).reshape(
        M.shape[:-2]
    )


def substitute(R: Array, b: Array, *, transposed: bool = False) -> Array:
    """R⁻¹b or R⁻ᵀb for upper triangles R. A zero on a diagonal spoils that member alone."""
    n = b.shape[1]
    if not b.size:
        return b
    if R.ndim == 2:
        return np.asarray(scipy.linalg.blas.dtrsm(1.0, R, b.T, trans_a=transposed).T)
    if len(b) < _MEMBERS_PER_UNKNOWN * n:
        solve, pairs = scipy.linalg.blas.dtrsv, zip(R, b, strict=True)
        return np.array([solve(r, row, trans=transposed) for r, row in pairs])
    x = b.copy()
    for j in range(n) if transposed else reversed(range(n)):
        known = slice(j) if transposed else slice(j + 1, n)
        x[:, j] -= np.einsum(
            "ki,ki->k", R[:, known, j] if transposed else R[:, j, known], x[:, known]
        )
        x[:, j] /= R[:, j, j]
    return x


def gram_solve(R: Array, b: Array) -> Array:
    """(RᵀR)⁻¹b."""
    return substitute(R, substitute(R, b, transposed=True))


def eigh_each(M: Array) -> tuple[Array, Array]:
    """As `each` with `eigh`. For one small matrix, NumPy's checks take as long as LAPACK does."""
    if M.size != M.shape[-1] ** 2:
        return tuple(each(np.linalg.eigh, M))
    driver = scipy.linalg.lapack.zheevd if M.dtype.kind == "c" else scipy.linalg.lapack.dsyevd
    values, vectors, has_failed = driver(M.reshape(M.shape[-2:]))
    return (values * np.nan if has_failed else values).reshape(M.shape[:-1]), vectors.reshape(
        M.shape
    )


def solve_each(M: Array, b: Array) -> Array:
    """M⁻¹b; NaNs for a member that is singular."""
    if len(b) == 1:
        *_, x, has_failed = scipy.linalg.lapack.dgesv(M[0], b[0])
        return np.asarray(x[None] * np.nan if has_failed else x[None])
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(M, b[..., None])[..., 0]
    return times(each(np.linalg.inv, M), b)
