"""A stack of conic programs, arranged for the interior-point method and the splitting."""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from cvxpsdp.linear.conic import NONNEGATIVE, ZERO, ConeRows, ConicProgram
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import EPS, Array
from cvxpsdp.solvers.interior.stacked_systems import each, of_members, times, transposed_times

# Sparse products pay for one member whose matrix is at least this large and at most this full.
_SPARSE_ENTRIES, _SPARSE_FILL = 20_000, 0.05
# Sweeps of the search for units. Each passes them on from one row to those that share a column.
_SWEEPS = 20
# They end once no logarithm moves by more than this.
_SETTLED = 0.1


class Equalities(NamedTuple):
    """Ex + e = 0. The projection on E's null space is I − `along`ᵀ·`across`.

    `across` spans the rows of E, is orthonormal in the program's units, and equals `mixing`·E.
    Rows that depend on others leave rows of zeros, so that all members keep one shape.
    """

    along: Array
    across: Array
    mixing: Array

    @classmethod
    def of(cls, E: Array, units: Array) -> "Equalities":
        """For unknowns of these typical sizes, which have a row for each member or one for all."""
        E = E * units[:, None]
        lengths = np.linalg.norm(E, axis=2, keepdims=True)
        lengths[lengths == 0] = 1
        U, sigma, V = each(lambda M: np.linalg.svd(M, full_matrices=False), E / lengths)
        is_kept = (sigma > 8 * max(E.shape[1:]) * EPS * sigma[:, :1])[..., None]
        V = V * is_kept
        mixing = (U / lengths).mT * is_kept / np.where(is_kept, sigma[..., None], 1)
        parts = V * units[:, None], V / units[:, None], mixing
        return cls(*(part[0] if len(part) == 1 else part for part in parts))

    def projected(self, x: Array) -> Array:
        """A direction, moved into the null space."""
        return x - transposed_times(self.along, times(self.across, x))

    def reduced(self, gradient: Array) -> Array:
        """A gradient without the part that multipliers can take up."""
        return gradient - transposed_times(self.across, times(self.along, gradient))

    def multipliers(self, gradient: Array) -> Array:
        """The z that leaves the least of gradient − Eᵀz."""
        return transposed_times(self.mixing, times(self.along, gradient))

    def repair(self, residual: Array) -> Array:
        """The shortest step that removes this value of Ex + e."""
        return -transposed_times(self.along, times(self.mixing, residual))

    def regularised(self, M: Array) -> Array:
        """A matrix that acts as M on the null space, and is definite if M is definite there."""
        image = self.along @ M
        inner = image @ self.along.mT
        np.einsum("...ii->...i", inner)[...] *= 2
        np.einsum("...ii->...i", inner)[...] += 1
        change = self.across.mT @ (image - inner @ self.across / 2)
        return np.asarray(M - change - change.mT)


class Arranged:
    """Programs with their equalities apart, and cones of one kind and size side by side.

    Leading axes broadcast, and become one. Vectors get a row for each member, and P, K and E have
    that axis unless all members share them. The objective includes `constant`.

    Attributes
    ----------
    groups
        The cones, each with its rows of K.
    curvature
        The diagonal of P.
    """

    def __init__(self, program: ConicProgram, constant: Any = 0.0) -> None:
        P, q, K, d, cones = program
        leading = P.shape[:-2], q.shape[:-1], K.shape[:-2], d.shape[:-1], np.shape(constant)
        shapes = set(leading) - {()}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        self.q, d, self.constant = _flat(q, shape, 1), _flat(d, shape, 1), _flat(constant, shape, 0)
        self.P, K = (_matrix(M, shape) for M in (P, K))
        self.groups, self.order = arrangement(tuple(cones))
        end = self.groups[-1][1].stop if self.groups else 0
        inside, equal = self.order[:end], self.order[end:]
        self.K, self.d = rows_of(K, inside), d[:, inside]
        self.E, self.e = dense(rows_of(K, equal)), d[:, equal]
        is_dense = isinstance(self.P, np.ndarray)
        self.curvature = np.atleast_2d(
            self.P.diagonal(0, -2, -1) if is_dense else self.P.diagonal()
        )
        self._scales: tuple[Array, Array] | None = None
        self.equalities = Equalities.of(self.E, self.units) if len(equal) else None

    @property
    def units(self) -> Array:
        """A typical size of each unknown, where the objective changes by about 1."""
        return self._found_scales()[0]

    @property
    def level(self) -> Array:
        """A typical size of the root of the objective."""
        return self._found_scales()[1]

    def _found_scales(self) -> tuple[Array, Array]:
        if self._scales is None:
            if self.curvature.all():
                self._scales = self.curvature**-0.5, _root(self.constant)
            else:
                is_dense = isinstance(self.K, np.ndarray)
                parts = [self.K, self.E]
                K = (
                    np.concatenate(parts, axis=-2)
                    if is_dense
                    else scipy.sparse.vstack(parts, "csr")
                )
                self._scales = _units(
                    self.curvature, self.q, K, np.hstack([self.d, self.e]), self.constant
                )
        return self._scales

    def only(self, members: Array) -> Self:
        """The programs of some members."""
        part = self.with_vectors(
            *(rows[members] for rows in (self.q, self.d, self.e, self.constant))
        )
        part.P, part.K, part.E = (of_members(M, members) for M in (self.P, self.K, self.E))
        part.curvature = self.curvature if self.P.ndim == 2 else self.curvature[members]
        if self.equalities is not None:
            part.equalities = Equalities(*(of_members(M, members) for M in self.equalities))
        return part

    def with_vectors(self, q: Array, d: Array, e: Array, constant: Array) -> Self:
        """Other programs with these matrices. Each argument has a row for every member."""
        other = object.__new__(type(self))  # a fifth of the time of `copy.copy`
        vars(other).update(vars(self))
        other.q, other.d, other.e, other.constant, other._scales = q, d, e, constant, None
        return other

    def row_factors(self) -> Array:
        """A diagonal scaling that keeps the cones, and gives rows the units of `level`."""
        sizes = np.sqrt(times(self.K * self.K, self.units**2))
        if not sizes.all():  # a constant is made as large as the others are
            others = np.abs(self.d) / np.where(sizes > 0, sizes, np.inf)
            level = np.maximum(others.max(axis=1, keepdims=True), self.level)
            sizes = np.where(sizes > 0, sizes, np.where(self.d, np.abs(self.d) / level, 1))
        for rows, span in self.groups:
            own = sizes[:, span].reshape(len(sizes), rows.repeats, rows.length)
            if rows.frame is not None:
                root, (i, j) = np.sqrt(own[..., rows.frame.diagonal]), rows.frame.entries
                sizes[:, span] = (root[..., i] * root[..., j]).reshape(len(sizes), -1)
            elif rows.length > 1:
                sizes[:, span] = np.sqrt(np.mean(own**2, axis=2)).repeat(rows.length, axis=1)
        return np.asarray(1 / sizes)

    def multipliers(self, x: Array, z: Array) -> Array:
        """Those of all rows, in their first order, from those of the cones."""
        if self.equalities is not None:
            gradient = times(self.P, x) + self.q - transposed_times(self.K, z)
            z = np.hstack([z, self.equalities.multipliers(gradient)])
        return z[:, np.argsort(self.order)]


@functools.lru_cache(64)
def arrangement(cones: tuple[ConeRows, ...]) -> tuple[list[tuple[ConeRows, slice]], Array]:
    """Like cones joined, each with its place in an order of the rows that ends with equalities."""
    rows: dict[ConeRows, list[int]] = {ConeRows(NONNEGATIVE, 0): []}
    order: list[int] = []
    start, groups = 0, []
    for cone in cones:
        rows.setdefault(cone._replace(repeats=0), []).extend(range(start, start + cone.size))
        start += cone.size
    equal = rows.pop(ConeRows(ZERO, 0), [])
    for cone, own in rows.items():
        if own:
            span = slice(len(order), len(order) + len(own))
            groups.append((cone._replace(repeats=len(own) // cone.length), span))
            order += own
    return groups, np.array(order + equal, int)


def rows_of(M: Any, rows: Any) -> Any:
    """Some rows of a matrix, sparse or dense or stacked."""
    return M[..., rows, :] if isinstance(M, np.ndarray) else M[rows]


def for_products(M: Any) -> Any:
    """A sparse matrix in the form whose Gram matrix is the faster to compute."""
    is_full = scipy.sparse.issparse(M) and M.nnz > _SPARSE_FILL * M.shape[0] * M.shape[1]
    return M.toarray() if is_full else M


def _flat(array: Any, shape: tuple[int, ...], axes: int) -> Array:
    array = np.asarray(array, float)
    own = array.shape[array.ndim - axes :]
    whole = array if array.shape == shape + own else np.broadcast_to(array, shape + own)
    return np.asarray(whole.reshape(math.prod(shape), *own))


def _matrix(M: Any, shape: tuple[int, ...]) -> Any:
    if scipy.sparse.issparse(M):
        is_large = math.prod(shape) == 1 and M.shape[0] * M.shape[1] > _SPARSE_ENTRIES
        return scipy.sparse.csr_array(M) if is_large else M.toarray()
    return M.reshape(M.shape[-2:]) if math.prod(M.shape[:-2]) == 1 else _flat(M, shape, 2)


def _root(constant: Array) -> Array:
    return np.sqrt(np.where(constant, np.abs(constant), 1))[:, None]


def _units(curvature: Array, q: Array, K: Any, d: Array, constant: Array) -> tuple[Array, Array]:
    """The quadratic gives units to the unknowns that it holds.

    The others get those that bring the logarithms of the scaled K, d and q closest to 0, which
    unlike a balance of norms does not depend on the units that the data came in.
    """
    is_held = curvature > 0
    units = -np.log(np.where(is_held, curvature, 1)) / 2
    level = np.log(_root(constant))
    (in_K, of_K), (in_d, of_d), (in_q, of_q) = map(_logarithms, (K, d, np.where(is_held, 0, q)))
    across, down = np.ones((1, q.shape[1])), np.ones((1, d.shape[1]))
    row_counts = np.maximum(times(in_K, across) + in_d, 1)
    column_counts = np.maximum(transposed_times(in_K, down) + in_q, 1)
    row_sums, column_sums = times(of_K, across) + of_d, transposed_times(of_K, down) + of_q
    units, count = units + 0 * q, in_d.sum(axis=1) + in_q.sum(axis=1) + (constant != 0)
    known = level[:, 0] + of_d.sum(axis=1) + of_q.sum(axis=1)
    for _ in range(_SWEEPS):
        rows = (in_d * level - row_sums - times(in_K, units)) / row_counts
        free = (in_q * level - column_sums - transposed_times(in_K, rows)) / column_counts
        before, units = units, np.where(is_held, units, free)
        total = known + np.vecdot(in_d, rows) + np.vecdot(in_q, units)
        level = (total / np.maximum(count, 1))[:, None]
        if not (np.abs(units - before) > _SETTLED).any():
            break
    return np.exp(units), np.exp(level)


def _logarithms(M: Any) -> tuple[Any, Any]:
    """Ones where M is not zero, and the logarithms of its moduli there."""
    if isinstance(M, np.ndarray):
        return (M != 0).astype(float), np.log(np.where(M, np.abs(M), 1))
    ones, logarithms = M.copy(), M.copy()
    ones.data, logarithms.data = _logarithms(M.data)
    return ones, logarithms
