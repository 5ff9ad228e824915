"""The SVD of a data matrix, cut at its rank, and accurate for each row on that row's own scale.

A plain SVD is exact for a matrix within rounding of the largest row. That is not enough where rows
are in different units, since the small ones may then lose every digit.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from cvxpsdp.numerics.gram_route import quick_svd
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, norm, row_norms, svd
from cvxpsdp.numerics.spectrum import Factoriser, Spectrum, SVDCache, has_clear_rank

# Rows whose norms differ by more than this are taken to be in different units.
_GRADED_FROM = 64
# Singular values below this part of the largest are of no use in double precision, however exact.
_SMALLEST = 1e-22
# The error in a row, relative to that row, beyond which the slower LAPACK driver is worth trying.
_ROW_ERROR = 1e-11


class Decomposition(NamedTuple):
    """X ≈ UΣVᴴ, over the singular values that count.

    Attributes
    ----------
    scales, errors
        The size of each row of X, and how far the decomposition is from it. None if the rows are
        alike, so that all have the rounding of the largest.
    defect
        How far V is from orthonormal, if it came from XXᴴ; else 0.
    """

    U: Array
    sigma: Array
    Vh: Array
    spectrum: Spectrum
    scales: Array | None = None
    errors: Array | None = None
    defect: float = 0.0


def decompose(
    X: Array,
    *,
    shape: tuple[int, ...] | None = None,
    eps: float = EPS,
    rcond: float | None = None,
    scales: Array | None = None,
    cache: SVDCache | None = None,
    quick: bool = False,
) -> Decomposition:
    """Decompose X, and decide its rank.

    Parameters
    ----------
    shape, eps
        The shape and the precision of the data that X was made from.
    rcond
        The user's cut-off, as a fraction of the largest singular value.
    scales
        The size against which each row is rounded, where that is more than its norm.
    quick
        Whether the caller allows for a `defect`.
    """
    shape = shape or X.shape
    scales = row_norms(X) if scales is None else scales

    def factorise(M: Array, method: Factoriser = svd) -> tuple[Any, ...]:
        return method(M) if cache is None else cache.svd(M, method)

    if X.size == 0 or not is_graded(scales):
        if quick and rcond is None:
            U, sigma, Vh, defect = factorise(X, quick_svd)
            if defect:
                return Decomposition(U, sigma, Vh, Spectrum(len(sigma)), defect=defect)
        else:
            U, sigma, Vh = factorise(X)
        return _cut(U, sigma, Vh, _spectrum(X, sigma, shape, eps, rcond, norm(scales)))
    if rcond is not None:
        U, sigma, Vh, errors = _graded_svd(X, scales)
        return _cut(U, sigma, Vh, Spectrum.of(sigma, shape, eps, rcond, norm(X)), scales, errors)

    # Rounding is relative to each row, so it is told from rank with the rows brought to one size.
    level = X / np.where(scales > 0, scales, 1)[:, None]
    values, Vh = factorise(level)[1:]
    own = _spectrum(level, values, shape, eps, None, math.sqrt(np.count_nonzero(scales)))
    del level
    if own.rank == len(values):
        U, sigma, Vh, errors = _graded_svd(X, scales)
    else:
        U, sigma, turn, errors = _graded_svd(X @ adjoint(Vh[: own.rank]), scales)
        Vh = turn @ Vh[: own.rank]
    if not own.rank:
        return Decomposition(U, sigma, Vh, own)

    # A small row may still carry the rounding of the large ones, if it was computed from them. So
    # what that could explain counts only if it is plain to see on the row's own scale.
    relative, shared = sigma / sigma[0], Spectrum.of(sigma, shape, eps, None, norm(scales))
    evident = (values[: own.rank] > math.sqrt(eps) * values[0]) & (relative > _SMALLEST)
    rank = max(shared.rank, int(evident.sum()))
    if rank < own.rank:
        return _cut(U, sigma, Vh, Spectrum(rank, shared.cutoff, tuple(relative[rank:].tolist())))
    cutoff = max(shape) * EPS
    if not own.borderline and relative[-1] < 10 * cutoff:
        own = Spectrum(rank, cutoff, tuple(relative[relative < 10 * cutoff].tolist()))
    return Decomposition(U, sigma, Vh, own, scales, errors)


def decompose_stack(X: Array, eps: float, graded: bool) -> tuple[Decomposition, Array]:
    """Decompose a stack of matrices that are all graded, or all not.

    Also says for which members that will do: those plainly of full row rank, and accurate in each
    row. The others need `decompose`.
    """
    shape = X.shape[1:]
    spectrum = Spectrum(shape[0])
    if not graded:
        U, sigma, Vh = np.linalg.svd(X, full_matrices=False)
        return Decomposition(U, sigma, Vh, spectrum), has_clear_rank(sigma, shape, eps)
    # LAPACK has no pivoted QR of a stack. Sorting the rows nearly always does as well.
    scales = row_norms(X)
    order = np.argsort(-scales)[..., None]
    Q, R = np.linalg.qr(adjoint(np.take_along_axis(X, order, axis=1)))
    U, sigma, turn = np.linalg.svd(adjoint(R))
    U, Vh = np.take_along_axis(U, np.argsort(order, axis=1), axis=1), turn @ adjoint(Q)
    errors = _row_errors(X, scales, U, sigma, Vh)
    is_clear = has_clear_rank(sigma, shape, eps)
    # As in `decompose`, what low precision leaves in doubt may be plain on the rows' own scale.
    doubted = ~is_clear & has_clear_rank(sigma, shape, EPS)
    values = np.linalg.svd(X[doubted] / scales[doubted, :, None], compute_uv=False)
    is_evident = values[:, -1] > math.sqrt(eps) * values[:, 0]
    is_clear[doubted] = is_evident & has_clear_rank(values, shape, eps)
    is_good = is_clear & _is_accurate(errors, scales)
    return Decomposition(U, sigma, Vh, spectrum, scales, errors), is_good


def is_graded(scales: Array) -> Any:
    """Whether rows of these norms are in different units; for each matrix, if it is a stack."""
    return scales.max(axis=-1) > _GRADED_FROM * scales.min(axis=-1)


def _cut(U: Array, sigma: Array, Vh: Array, spectrum: Spectrum, *rows: Any) -> Decomposition:
    rank = spectrum.rank
    return Decomposition(U[:, :rank], sigma[:rank], Vh[:rank], spectrum, *rows)


def _spectrum(
    X: Array, sigma: Array, shape: tuple[int, ...], eps: float, rcond: float | None, size: float
) -> Spectrum:
    """As `Spectrum.of`, but a small column of low precision is not taken for rounding."""
    spectrum = Spectrum.of(sigma, shape, eps, rcond, size)
    if eps == EPS or rcond is not None or spectrum.rank in (0, len(sigma)):
        return spectrum
    lengths = row_norms(X.T)
    values = svd(X / np.where(lengths > 0, lengths, 1))[1]
    rank = Spectrum.of(values, shape, math.sqrt(eps), None, 1.0).rank
    if rank <= spectrum.rank:
        return spectrum
    fine = Spectrum.of(sigma, shape, EPS, None, size)
    return fine._replace(rank=min(rank, fine.rank))


def _graded_svd(X: Array, scales: Array) -> tuple[Array, Array, Array, Array]:
    """U, σ and Vᴴ, and the error in each row of their product.

    Pivoted QR sorts the directions by size, and the QR iteration then keeps the small ones
    accurate (Drmač, ACM TOMS Algorithm 977). No theorem promises it, so the error is measured.
    """
    if X.size == 0:
        return *svd(X), EPS * scales
    Q, R, order = scipy.linalg.qr(adjoint(X), mode="economic", pivoting=True, check_finite=False)
    # What rounding leaves of a large row that depends on others would swamp the small rows.
    R[np.abs(R) <= 8 * EPS * scales[order]] = 0
    left, triangle = np.linalg.qr(adjoint(R))
    left = left[np.argsort(order)]

    def assembled(U: Array, sigma: Array, Vh: Array) -> tuple[Array, Array, Array, Array]:
        U, Vh = left @ U, Vh @ adjoint(Q)
        return U, sigma, Vh, _row_errors(X, scales, U, sigma, Vh)

    factors = assembled(*svd(triangle))
    if not _is_accurate(factors[3], scales):
        # Divide and conquer is several times faster, but accurate only beside the largest value.
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = assembled(*scipy.linalg.svd(triangle, lapack_driver="gesvd"))
    return factors


def _row_errors(X: Array, scales: Array, U: Array, sigma: Array, Vh: Array) -> Array:
    return np.maximum(row_norms(X - U @ (sigma[..., None] * Vh)), EPS * scales)


def _is_accurate(errors: Array, scales: Array) -> Any:
    allowed = _ROW_ERROR * scales + _SMALLEST * EPS * scales.max(axis=-1, keepdims=True)
    return (errors <= allowed).all(axis=-1)
