"""Dense linear algebra shared by the whole package, for real and complex data alike.

NumPy and SciPy each bring a BLAS thread pool, and a loop that alternates between the two runs at
half speed. Only SciPy decomposes in single precision. So the functions that the iterations call
send single-precision arrays to SciPy, and everything else to NumPy.
"""

import contextlib
import math
from bisect import bisect
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
#: Keeps a divisor from zero, and changes no other.
TINY = 1e-300
#: A residual this small beside its data is an exact fit, which no relative gap can describe.
EXACT_FIT = 1e-12

_BLOCK_ENTRIES = 2**16
# What is left of a sum is rounding if it is this small beside the summands.
_CANCELLED = 32 * EPS


def is_single(M: Array) -> bool:
    """Whether M is float32 or complex64."""
    return M.dtype.char in "fF"


def to_single(M: Array) -> Array:
    """M in single precision."""
    return M.astype(np.complex64 if M.dtype.kind == "c" else np.float32)


def to_double(M: Array) -> Array:
    """M in double precision, not copied if it already is."""
    return np.asarray(M, dtype=np.complex128 if M.dtype.kind == "c" else np.float64)


def as_real(M: Array) -> Array:
    """M with each complex entry as two reals, so that Re⟨·,·⟩ is the plain dot product."""
    return np.ascontiguousarray(M).view(M.real.dtype) if M.dtype.kind == "c" else M


def adjoint(M: Array) -> Array:
    """The conjugate transpose, of each matrix if M is a stack."""
    return M.conj().mT


def hermitian_part(M: Array) -> Array:
    """(M + Mᴴ) / 2."""
    return (M + adjoint(M)) * 0.5


def inner(P: Array, Q: Array) -> float:
    """Re⟨P, Q⟩."""
    if is_single(P):
        p, q = as_real(P).ravel(), as_real(Q).ravel()
        return float(scipy.linalg.blas.sdot(p, q))
    return float(np.vdot(P, Q).real)


def square_norm(M: Array) -> float:
    """‖M‖²_F."""
    flat = M.ravel("K")
    return inner(flat, flat)


def norm(M: Array) -> float:
    """‖M‖_F."""
    return math.sqrt(square_norm(M))


def row_norms(M: Array) -> Array:
    """The norm of each row, with no temporary array of the size of M."""
    squares = np.vecdot(M, M)
    return np.sqrt(squares.real if M.dtype.kind == "c" else squares)


def row_blocks(M: Array) -> list[slice]:
    """Slices of the rows of M: one, unless M is so tall that a temporary like it would matter."""
    height = max(4 * M.shape[1], _BLOCK_ENTRIES // max(M.shape[1], 1))
    return [slice(start, start + height) for start in range(0, len(M), height)]


def misfit(left: Array, right: Array, B: Array) -> float:
    """‖left·right − B‖²_F, a block of rows at a time."""
    total = 0.0
    for rows in row_blocks(B):
        total += square_norm(left[rows] @ right - B[rows])
    return total


def product(P: Array, Q: Array) -> Array:
    """PQ."""
    if not is_single(P) or P.size == 0 or Q.size == 0:
        return P @ Q
    # BLAS is column-major, so ask it for QᵀPᵀ, with flags that spare it a copy of either.
    (a, flag_a), (b, flag_b) = ((M, 1) if M.flags.f_contiguous else (M.T, 0) for M in (Q, P))
    gemm = scipy.linalg.get_blas_funcs("gemm", (P,))
    return gemm(1.0, a, b, trans_a=flag_a, trans_b=flag_b).T


def gram(F: Array) -> Array:
    """FFᴴ."""
    return product(F, F.conj().mT)


def hermitian_gram(factor: Array) -> Array:
    """FFᴴ, Hermitian to the last bit."""
    product = gram(factor)
    return hermitian_part(product) if np.iscomplexobj(product) else product


def combine(coefficients: Array, stack: Array) -> Array:
    """Σₖ coefficients[k]·stack[k], for real coefficients."""
    rows = stack.reshape(len(stack), -1)
    if not is_single(stack):
        return coefficients.dot(rows).reshape(stack.shape[1:])
    a, is_turned = (rows, 1) if rows.flags.f_contiguous else (rows.T, 0)
    gemv = scipy.linalg.get_blas_funcs("gemv", (stack,))
    return gemv(1.0, a, coefficients, trans=is_turned).reshape(stack.shape[1:])


def eigh(M: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, by the first LAPACK driver that converges."""
    try:
        if is_single(M):
            return scipy.linalg.eigh(M.T.conj(), driver="evd", check_finite=False)
        return np.linalg.eigh(M)
    except np.linalg.LinAlgError:
        with contextlib.suppress(np.linalg.LinAlgError):
            return scipy.linalg.eigh(M, driver="evr")
    return scipy.linalg.eigh(M, driver="ev")


def svd(M: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """U, σ and Vᴴ, by the first LAPACK driver that converges."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.svd(M, full_matrices=full)
    return scipy.linalg.svd(M, full_matrices=full, lapack_driver="gesvd")


def split(M: Array) -> tuple[Array, Array]:
    """Factors P and N of Hermitian M = PPᴴ − NNᴴ, with PᴴN = 0.

    PPᴴ is the projection of M onto the PSD cone. Eigenvalues that are mere rounding are left
    out, so that they do not inflate its rank. The factors of a stack are square, with columns of
    zeros for what is left out.
    """
    if M.size == 0:
        return M, M
    if M.ndim > 2:
        values, vectors = np.linalg.eigh(M)
        values = values[..., None, :]
        least = EPS * np.maximum(-values[..., :1], values[..., -1:])
        vectors *= np.sqrt(np.abs(values))
        return vectors * (values > least), vectors * (values <= -least)
    values, vectors = eigh(M)
    listed = values.tolist()
    rounding = EPS * max(-listed[0], listed[-1])
    negative, positive = bisect(listed, -rounding) * bool(rounding), bisect(listed, rounding)
    vectors *= np.sqrt(np.abs(values))
    return vectors[:, positive:], vectors[:, :negative]


def positive_part_near(M: Array, positive: Array, negative: Array) -> Array:
    """The projection of M onto the cone, to first order about a nearby matrix that was `split`.

    The projection is homogeneous, so this is its derivative there applied to M itself. It takes
    four thin products, about a fifth of the time of a decomposition.
    """
    is_direct = positive.shape[1] <= negative.shape[1]
    thin, wide = (positive, negative) if is_direct else (negative, positive)
    inside, outside = (np.einsum("ij,ij->j", F.conj(), F).real for F in (thin, wide))
    image = product(M, thin)
    half = product(thin, product(adjoint(thin), image) / (2 * inside * inside[:, None]))
    coupled = product(adjoint(wide), image) / (outside[:, None] * (inside + outside[:, None]))
    half += product(wide, coupled)
    part = product(half, adjoint(thin))
    part = part + adjoint(part)
    return part if is_direct else M - part


def is_psd(M: Array, scale: float = 0.0) -> bool:
    """Whether Hermitian M is PSD, up to rounding in itself or in a matrix of norm `scale`."""
    if M.size == 0:
        return True
    values = eigh(M)[0]
    return bool(values[0] >= -8 * len(M) * EPS * max(values[-1], scale))


def null_and_range(M: Array) -> tuple[Array, Array] | None:
    """If M is PSD to rounding, vectors that span its null space, and a factor of it."""
    diagonal = M.diagonal().real
    root = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(M).max() * EPS**2 or 1))[:, None]
    values, vectors = eigh(M / root / root.T)
    if values[0] < -(noise := 4 * len(M) * EPS):
        return None
    is_null = values <= noise
    factor = vectors[:, ~is_null] * np.sqrt(values[~is_null]) * root * (diagonal > 0)[:, None]
    return vectors[:, is_null] / root, factor


def complement(U: Array) -> Array:
    """An orthonormal basis of what the orthonormal columns of U do not span."""
    return np.linalg.qr(U, mode="complete")[0][:, U.shape[1] :]


def triangle(M: Array) -> Array:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def power_of_four(magnitude: Any) -> Any:
    """A power of four near each magnitude: scaling by it, or by its root, does not round."""
    if isinstance(magnitude, np.ndarray):
        return np.ldexp(1.0, (np.frexp(magnitude)[1] - 1) // 2 * 2 * (magnitude > 0))
    return math.ldexp(1.0, (math.frexp(magnitude)[1] - 1) // 2 * 2) if magnitude else 1.0


def without_rounding(total: Any, magnitude: Any) -> Any:
    """A dense or sparse sum, with zeros where its summands, of this total size, have cancelled."""
    if not scipy.sparse.issparse(total):
        return np.where(np.abs(total) < _CANCELLED * magnitude, 0, total)
    return (total - total.multiply(abs(total) < _CANCELLED * magnitude)).tocsr()


def added(P: Array, Q: Array) -> Array:
    """P + Q, exactly 0 where they cancel."""
    return without_rounding(P + Q, np.abs(P) + np.abs(Q))


def multiplied(P: Any, Q: Any) -> Any:
    """PQ, dense or sparse, exactly 0 where its summands cancel. None is the identity."""
    if P is None or Q is None:
        return Q if P is None else P
    return without_rounding(P @ Q, abs(P) @ abs(Q))
