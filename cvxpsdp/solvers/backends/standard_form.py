"""A conic program as both back ends take it: b − Ax in real cones, sorted by kind."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.linear import conic
from cvxpsdp.linear.conic import ConeRows, ConicProgram
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array

#: SCS's keys for the kinds of cone, in the order that it requires.
_KEYS = {
    conic.ZERO: "z",
    conic.NONNEGATIVE: "l",
    conic.SECOND_ORDER: "q",
    conic.SEMIDEFINITE: "s",
    conic.EXPONENTIAL: "ep",
    conic.POWER: "p",
}


class RowOrder(NamedTuple):
    """Row i of a back end is factor[i] times row source[i] of the program."""

    source: Array
    factor: Array
    cones: dict[str, Any]


class StandardForm(NamedTuple):
    """A and the upper triangle of P are in compressed columns, and the cones in SCS's notation."""

    P: Any
    q: Array
    A: Any
    b: Array
    cones: dict[str, Any]


def standard_form(program: ConicProgram, is_by_columns: bool) -> tuple[StandardForm, RowOrder]:
    """The program with the lower triangle of each matrix listed by columns, or else by rows."""
    P, q, K, d, cones = program
    if not len(d):  # SCS needs a row and a column
        K, d, cones = np.zeros((1, len(q))), np.ones(1), [ConeRows(conic.NONNEGATIVE, 1)]
    if not len(q):
        P, q, K = np.ones((1, 1)), np.zeros(1), np.zeros((len(d), 1))
    rows = (_small_order if len(d) <= 10_000 else _row_order)(tuple(cones), is_by_columns)
    b = d.take(rows.source)
    if (is_void := b == np.inf).any():  # such a bound breaks both, so it becomes 0·x + 1 ≥ 0
        rows, b = rows._replace(factor=rows.factor * ~is_void), np.where(is_void, 0, b)
    if isinstance(K, np.ndarray):
        A = _compressed(K.take(rows.source, axis=0) * -rows.factor[:, None])
    else:
        A = K.tocsr()[rows.source].astype(float, copy=False)
        A.data *= np.repeat(-rows.factor, np.diff(A.indptr))
        A = A.tocsc()
        A.sum_duplicates()
        A.eliminate_zeros()
    if P is None:
        P = scipy.sparse.csc_array((len(q), len(q)))
    elif isinstance(P, np.ndarray):
        P = _compressed(np.triu(P))
    else:
        P = scipy.sparse.triu(P, format="csc").astype(float, copy=False)
    b = b * rows.factor + is_void
    return StandardForm(P, np.asarray(q, float), A, b, rows.cones), rows


def _compressed(M: Array) -> Any:
    """Five times faster than SciPy's conversion, for a small matrix."""
    columns, rows = np.nonzero(M.T)
    starts = np.searchsorted(columns, np.arange(M.shape[1] + 1))
    parts = M[rows, columns].astype(float), rows.astype(np.int32), starts.astype(np.int32)
    return scipy.sparse.csc_matrix(parts, shape=M.shape)


def _row_order(cones: tuple[ConeRows, ...], is_by_columns: bool) -> RowOrder:
    starts = np.cumsum([0, *(cone.size for cone in cones)])
    sizes: dict[str, Any] = {"z": 0, "l": 0, "q": [], "s": [], "ep": 0, "p": []}
    parts: dict[str, list[tuple[Array, Array]]] = {key: [] for key in _KEYS.values()}
    for cone, start in zip(cones, starts, strict=False):
        key = _KEYS[cone.kind]
        if not cone.size:
            continue
        if cone.length == 1 and key in "qs":
            key = "l"
        source, factor = np.arange(cone.length), np.ones(cone.length)
        if key == "s":
            assert cone.frame is not None
            source, factor = _triangle(cone.frame, is_by_columns)
            sizes[key] += [cone.frame.real_order] * cone.repeats
        elif key in "qp":
            sizes[key] += [cone.length if key == "q" else float(cone.exponent)] * cone.repeats
        else:
            sizes[key] += cone.repeats if key == "ep" else cone.size
        firsts = start + cone.length * np.arange(cone.repeats)
        parts[key].append(((firsts[:, None] + source).ravel(), np.tile(factor, cone.repeats)))
    sources, factors = zip(*(part for each in parts.values() for part in each), strict=True)
    return RowOrder(np.concatenate(sources), np.concatenate(factors), sizes)


_small_order = lru_cache(64)(_row_order)


def _triangle(frame: Block, is_by_columns: bool) -> tuple[Array, Array]:
    """For R + iK, the triangle of [[R, −K], [K, R]], which has the same eigenvalues."""
    n, order = frame.shape[0], frame.real_order
    slots = np.arange(n * n).reshape(n, n)
    if frame.is_complex:
        slots = np.block([[2 * slots, 2 * slots.T + 1], [2 * slots + 1, 2 * slots]])
    i, j = np.triu_indices(order) if is_by_columns else np.tril_indices(order)
    factor = frame.layout.factor[slots[i, j]] * np.where(i == j, 1, math.sqrt(2))
    return frame.layout.source[slots[i, j]], factor
