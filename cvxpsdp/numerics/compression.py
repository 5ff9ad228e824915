"""Replace many columns by a few that leave ‖AX − B‖ the same for every A.

With the QR decomposition [X; B]ᵀ = QR, the columns of Rᵀ serve as well as those of [X; B]. XXᴴ is
never formed, since that would square the condition number.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from cvxpsdp.numerics.linalg import Array, to_double

# Small enough for a block to stay in cache, and for BLAS to keep to one thread.
_BLOCK_COLUMNS = 1024


def is_dask(value: object) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return type(value).__module__.startswith("dask") and hasattr(value, "chunks")


def compress(X: Array, B: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """X and B in double precision, with the weights folded in, and with few columns.

    Data of few columns comes back as it is, and may share memory with the input. Otherwise the
    work is linear in the number of columns and the extra memory does not depend on it.
    """
    rows, m = len(X) + len(B), X.shape[1]
    if m <= max(2 * rows, _BLOCK_COLUMNS):
        X, B = np.asarray(X), np.asarray(B)
        if weights is None:
            return to_double(X), to_double(B)
        root = np.sqrt(to_double(weights))
        return to_double(X) * root, to_double(B) * root
    dtype = complex if "c" in (X.dtype.kind, B.dtype.kind) else float
    triangle = _dask_triangle if is_dask(X) or is_dask(B) else _blockwise_triangle
    R = triangle((X, B), weights, dtype)
    return R.T[: len(X)], R.T[len(X) :]


def _blockwise_triangle(parts: Sequence[Array], weights: Array | None, dtype: type) -> Array:
    rows = sum(map(len, parts))
    R: Array = np.zeros((rows, rows), dtype, order="F")
    # LAPACK's QR of a triangle stacked on a rectangle, made for just this update.
    tpqrt = scipy.linalg.get_lapack_funcs("tpqrt", (R,))
    for start in range(0, parts[0].shape[1], _BLOCK_COLUMNS):
        columns = slice(start, start + _BLOCK_COLUMNS)
        block: Array = np.concatenate([part[:, columns] for part in parts], dtype=dtype)
        if weights is not None:
            block *= np.sqrt(to_double(weights[columns]))
        R = tpqrt(0, min(rows, 8), R, block.T, overwrite_a=True, overwrite_b=True)[0]
    return R


def _dask_triangle(parts: Sequence[Array], weights: Array | None, dtype: type) -> Array:
    import dask.array as da

    stack = da.concatenate([da.asarray(part).astype(dtype) for part in parts])
    if weights is not None:
        stack = stack * np.sqrt(to_double(weights))
    rows, m = stack.shape
    # Dask's tall-and-skinny QR wants whole measurements, and no block wider than it is tall.
    count = max(1, m // max(rows, *stack.chunks[1]))
    lengths = np.diff(np.linspace(0, m, count + 1).astype(int))
    return da.linalg.qr(stack.T.rechunk((tuple(lengths.tolist()), rows)))[1].compute()
