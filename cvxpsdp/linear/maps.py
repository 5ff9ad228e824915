"""Linear maps from x to real vectors, each kept in the form that makes it cheap."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from cvxpsdp.linear.space import GENERAL, Block
from cvxpsdp.numerics.linalg import Array, adjoint, as_real

# Dense rows are formed about this many entries at a time, so that they stay in cache.
_CHUNK = 2**17
# SciPy's overhead on a sparse product outweighs this many multiplications.
_SMALL = 20_000
# With more than this share of nonzeros, a Gram matrix is quicker from dense strips.
_FILLED = 0.05
# Rows at a smaller angle than this are multiples of each other, to rounding.
_PARALLEL = 1e-12
T = TypeVar("T")


class Map(ABC):
    """A real matrix of the given shape."""

    shape: tuple[int, int]

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """The product with x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The product of the transpose with y."""

    @abstractmethod
    def matrix(self) -> Any:
        """The matrix itself, dense or sparse."""

    @abstractmethod
    def column_squares(self) -> Array:
        """The diagonal of the Gram matrix, or an estimate that is zero only where it is."""

    @abstractmethod
    def nonzeros(self) -> int:
        """About how many entries of the matrix are not zero."""

    @property
    def most_rank(self) -> int:
        """A bound on the rank. To know that a Gram matrix is singular saves trying to invert it."""
        return self.shape[0]

    def written_out(self) -> "Map":
        """The same map, with a `matrix` that is as sparse as it can be."""
        return self

    def columns(self, index: Array) -> Any:
        """Some columns of the matrix."""
        return self.matrix()[:, index]

    def magnitudes(self, scale: Array) -> Array:
        """Σ|a|·scale for each row a, or a bound on it."""
        return self._absolute @ scale

    def remember(self, build: Callable[..., T], *others: Any) -> T:
        """build(self, *others), which is called again only if the others have changed.

        A map outlives a solve unless a Parameter changes it, and so then does its set-up.
        """
        kept = self.__dict__.get(build.__qualname__)
        if kept is None or kept[0] != others:
            kept = self.__dict__[build.__qualname__] = others, build(self, *others)
        return kept[1]

    @cached_property
    def _absolute(self) -> Any:
        return abs(self.matrix())

    @cached_property
    def gram(self) -> Array:
        """The dense Gram matrix."""
        return weighted_gram(self.matrix())

    def normal(self, x: Array, weight: Array | float) -> Array:
        """The product of the Gram matrix with x, with this weight on each row."""
        return self.adjoint(weight * self(x))

    def add_gram(self, weight: Array | float, out: Array) -> None:
        """Add the Gram matrix with this weight on each row."""
        is_uniform = np.ndim(weight) == 0
        out += weight * self.gram if is_uniform else weighted_gram(self.matrix(), weight)


class Weighted(NamedTuple):
    """The matrix mapᵀ·weight·map, with one weight or one for each row."""

    map: Map
    weight: Any


class Entrywise(Map):
    """weights·x[index], for distinct coordinates."""

    def __init__(self, index: Array | slice, weights: Array, size: int) -> None:
        if isinstance(index, np.ndarray) and index.size and (np.diff(index) == 1).all():
            index = slice(int(index[0]), int(index[-1]) + 1)
        self.index, self.weights, self.shape = index, weights, (len(weights), size)

    def __call__(self, x: Array) -> Array:
        return self.weights * x[self.index]

    def adjoint(self, y: Array) -> Array:
        if self.shape[0] == self.shape[1] and isinstance(self.index, slice):
            return self.weights * y
        x = np.zeros(self.shape[1])
        x[self.index] = self.weights * y
        return x

    def matrix(self) -> Any:
        columns = np.arange(self.shape[1])[self.index]
        if len(columns) * self.shape[1] <= _SMALL:
            return (columns[:, None] == np.arange(self.shape[1])) * self.weights[:, None]
        parts = (np.array(self.weights), columns, np.arange(len(columns) + 1))
        return scipy.sparse.csr_array(parts, shape=self.shape)

    def column_squares(self) -> Array:
        return self.adjoint(self.weights)

    def nonzeros(self) -> int:
        return self.shape[0]

    def magnitudes(self, scale: Array) -> Array:
        return np.abs(self(scale))

    def add_gram(self, weight: Array | float, out: Array) -> None:
        out.flat[:: len(out) + 1] += self.adjoint(self.weights * weight)


class Explicit(Map):
    """A dense or sparse matrix, as it is."""

    def __init__(self, rows: Any) -> None:
        if not isinstance(rows, np.ndarray):
            rows = dense(rows) if rows.shape[0] * rows.shape[1] <= _SMALL else rows.tocsr()
        self.rows = rows
        self.shape, self._transposed = rows.shape, self.rows.T

    @classmethod
    def stacked(cls, maps: Sequence[Map]) -> "Explicit":
        """The rows of several maps, one below the other."""
        strips = [each.matrix() for each in maps]
        if len(strips) == 1:
            return cls(strips[0])
        count, stored = sum(each.shape[0] for each in maps), sum(strip.size for strip in strips)
        if count * maps[0].shape[1] <= max(4 * stored, _SMALL):
            return cls(np.vstack([dense(strip) for strip in strips]))
        return cls(scipy.sparse.vstack([scipy.sparse.csr_array(M) for M in strips], format="csr"))

    def __call__(self, x: Array) -> Array:
        return self.rows @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    def matrix(self) -> Any:
        return self.rows

    def column_squares(self) -> Array:
        if isinstance(self.rows, np.ndarray):
            return np.einsum("ij,ij->j", self.rows, self.rows)
        return np.ones(self.shape[0]) @ self.rows**2

    def nonzeros(self) -> int:
        return int(self.rows.size)

    @cached_property
    def most_rank(self) -> int:
        return self.shape[0] if self.rows.size <= _SMALL else distinct_rows(self)


class Part(NamedTuple):
    """left·V·right, or the same of Vᵀ, for a block V. A side of None is the identity."""

    block: Block
    left: Array | None
    right: Array | None
    transposed: bool = False

    def of(self, x: Array) -> Array:
        V = self.block.unpack(x[self.block.span])
        V = V.T if self.transposed else V
        V = V if self.left is None else self.left @ V
        return V if self.right is None else V @ self.right

    def pulled_back(self, Y: Array) -> Array:
        """The adjoint, in the block's own coordinates."""
        Y = Y if self.right is None else Y @ adjoint(self.right)
        Y = Y if self.left is None else adjoint(self.left) @ Y
        return self.block.pack(Y.T if self.transposed else Y)

    def sides(self) -> tuple[Array, Array]:
        """Both sides as arrays."""
        rows, columns = self.block.shape[:: -1 if self.transposed else 1]
        left = np.eye(rows) if self.left is None else self.left
        return left, np.eye(columns) if self.right is None else self.right

    def spread(self, squares: Array) -> Array:
        """From a curvature for each entry of what the sides multiply, that of each coordinate."""
        squares = squares.T if self.transposed else squares
        is_mirrored = self.block.kind != GENERAL
        return self.block.spread((squares + squares.T) / 2 if is_mirrored else squares)

    def rows(self, i: Array, j: Array, values: Array) -> Array:
        """The dense rows Re(values·entry (i, j)), in the block's own coordinates."""
        block, (left, right) = self.block, self.sides()
        left, right = values[:, None] * left[i], right.T[j]
        if self.transposed:
            left, right = right, left
        (a, b), layout = block.entries, block.layout
        is_imaginary = layout.first % 2 == 1 if block.is_complex else None
        out = np.empty((len(i), block.size))
        for start in range(0, len(i), step := max(1, _CHUNK // max(block.size, 1))):
            u, v = left[start : start + step], right[start : start + step]
            rows = u.take(a, axis=1) * v.take(b, axis=1)
            if block.kind != GENERAL:
                rows += u.take(b, axis=1) * v.take(a, axis=1) * layout.mirror
                rows *= layout.weight
            real = (
                rows.real if is_imaginary is None else np.where(is_imaginary, -rows.imag, rows.real)
            )
            out[start : start + step] = real
        return out


class Products(Map):
    """weights∘Σ parts, a real or complex matrix of the shape `grid`, slot by slot.

    The weights are nonnegative, one for each entry; None stands for ones.
    """

    def __init__(
        self,
        parts: list[Part],
        weights: Array | None,
        grid: tuple[int, int],
        is_complex: bool,
        size: int,
    ) -> None:
        self.parts, self.weights, self.grid, self.is_complex = parts, weights, grid, is_complex
        self.shape = (grid[0] * grid[1] * (1 + is_complex), size)

    def __call__(self, x: Array) -> Array:
        total = self.parts[0].of(x)
        for part in self.parts[1:]:
            total = total + part.of(x)
        return self.flat(total if self.weights is None else total * self.weights)

    def adjoint(self, y: Array) -> Array:
        Y, x = self.as_grid(y), np.zeros(self.shape[1])
        Y = Y if self.weights is None else Y * self.weights
        for part in self.parts:
            x[part.block.span] += part.pulled_back(Y)
        return x

    def normal(self, x: Array, weight: Array | float) -> Array:
        if self._right_gram is None or np.ndim(weight):
            return super().normal(x, weight)
        halves, out = [part._replace(right=None) for part in self.parts], np.zeros(len(x))
        Y, start = np.concatenate([half.of(x) for half in halves], axis=1) @ self._right_gram, 0
        for half in halves:
            stop = start + half.block.shape[not half.transposed]
            out[half.block.span] += half.pulled_back(Y[:, start:stop])
            start = stop
        return weight * out

    @cached_property
    def _right_gram(self) -> Array | None:
        """Of the stacked right sides, if it can stand for them, and is cheaper."""
        sides = [part.sides() for part in self.parts]
        R = np.vstack([right for _, right in sides])
        is_real = not any(np.iscomplexobj(M) for pair in sides for M in pair)
        is_real &= not any(part.block.is_complex for part in self.parts)
        is_plain = self.weights is None and (self.is_complex or is_real)
        return R @ adjoint(R) if is_plain and len(R) < 2 * R.shape[1] else None

    def flat(self, Y: Array) -> Array:
        """The slots of a matrix of the output's shape."""
        return as_real(Y.astype(complex, copy=False) if self.is_complex else Y.real).ravel()

    def as_grid(self, y: Array) -> Array:
        """The reverse of `flat`."""
        return (np.ascontiguousarray(y).view(complex) if self.is_complex else y).reshape(self.grid)

    def matrix(self) -> Array:
        entry = np.arange(self.shape[0]) >> self.is_complex
        values = np.ones(len(entry)) if self.weights is None else self.weights.ravel()[entry]
        if self.is_complex:
            values = values * np.tile([1, -1j], len(entry) // 2)
        rows = np.zeros(self.shape)
        for part in self.parts:
            rows[:, part.block.span] += part.rows(*np.divmod(entry, self.grid[1]), values)
        return rows

    def columns(self, index: Array) -> Any:
        is_wanted = np.zeros(self.shape[1], bool)
        is_wanted[index] = True
        parts = [part for part in self.parts if is_wanted[part.block.span].any()]
        few = Products(parts, self.weights, self.grid, self.is_complex, self.shape[1])
        return few.written_out().matrix()[:, index]

    def written_out(self) -> Map:
        if math.prod(self.shape) <= _SMALL:
            return self
        total = scipy.sparse.csr_array((math.prod(self.grid), self.shape[1]))
        for part in self.parts:
            block, (left, right) = part.block, part.sides()
            own = scipy.sparse.eye_array(block.size, self.shape[1], k=block.start)
            entries = (block.basis() @ own).tocsr()
            entries = entries[::2] + 1j * entries[1::2] if block.is_complex else entries
            if part.transposed:
                entries = entries[np.arange(entries.shape[0]).reshape(block.shape).T.ravel()]
            sides = map(scipy.sparse.csr_array, (left, right.T))
            total = total + scipy.sparse.kron(*sides, format="csr") @ entries
        total = total if self.weights is None else scale_rows(total, self.weights.ravel())
        if not self.is_complex:
            return Explicit(total.real)
        order = np.arange(self.shape[0]).reshape(2, -1).T.ravel()
        return Explicit(scipy.sparse.vstack([total.real, total.imag], format="csr")[order])

    def magnitudes(self, scale: Array) -> Array:
        total = np.zeros(self.grid)
        for part in self.parts:
            V, (left, right) = np.abs(part.block.unpack(scale[part.block.span])), part.sides()
            total += np.abs(left) @ (V.T if part.transposed else V) @ np.abs(right)
        total = total if self.weights is None else total * self.weights
        return total.ravel().repeat(1 + self.is_complex)

    def column_squares(self) -> Array:
        total = np.zeros(self.shape[1])
        for part in self.parts:
            left, right = (np.abs(side) ** 2 for side in part.sides())
            if self.weights is None:
                squares = np.outer(left.sum(axis=0), right.sum(axis=1))
            else:
                squares = left.T @ self.weights**2 @ right.T
            total[part.block.span] += part.spread(squares)
        return total

    def nonzeros(self) -> int:
        counts = (math.prod(map(np.count_nonzero, part.sides())) for part in self.parts)
        return int(sum(counts)) * 4**self.is_complex


class Congruence(Map):
    """TᴴCT for each of a stack of T, where `inner` gives the C in a frame's coordinates."""

    def __init__(self, inner: Map, frame: Block, T: Array) -> None:
        self.inner, self.frame, self.T, self.shape = inner, frame, T, inner.shape
        self._T_adjoint = adjoint(T)

    def __call__(self, x: Array) -> Array:
        return self.image(self.inner(x))

    def image(self, t: Array) -> Array:
        """The congruence alone."""
        C = self.frame.unpack(t.reshape(len(self.T), -1))
        return self.frame.pack_own(self._T_adjoint @ C @ self.T).ravel()

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.pulled_back(y))

    def pulled_back(self, y: Array) -> Array:
        """The adjoint of `image`."""
        Y = self.frame.unpack(y.reshape(len(self.T), -1))
        return self.frame.pack_own(self.T @ Y @ self._T_adjoint).ravel()

    def matrix(self) -> Array:
        inner = dense(self.inner.matrix()).reshape(len(self.T), self.frame.size, -1)
        return (self.frame.congruence(self.T) @ inner).reshape(self.shape)

    def column_squares(self) -> Array:
        return np.ones(self.shape[0]) @ self.matrix() ** 2

    def nonzeros(self) -> int:
        return math.prod(self.shape)

    def add_gram(self, weight: Array | float, out: Array) -> None:
        if np.ndim(weight):
            super().add_gram(weight, out)
            return
        metric, inner = self.frame.congruence(self.T @ self._T_adjoint), self.inner
        if isinstance(inner, Entrywise) and isinstance(inner.index, slice) and len(metric) == 1:
            out[inner.index, inner.index] += metric[0] * (weight * inner.weights[0] ** 2)
            return
        K, size = inner.matrix(), self.frame.size
        for k, block in enumerate(metric):
            rows = K[k * size : (k + 1) * size]
            out += weight * (rows.T @ (rows.T @ block).T)


def distinct_rows(each: Map) -> int:
    """How many rows are neither zero nor a multiple of another, as entries (i, j) and (j, i) are.

    Such rows are told by their values at three random points.
    """
    lengths = np.sqrt(each.column_squares())
    points = np.random.default_rng(0).normal(size=(3, len(lengths))) / (lengths + (lengths == 0))
    values = np.column_stack([each(x) for x in points])
    values = values[values[:, 0] != 0]
    ratios = np.arctan(values[:, 1:] / values[:, :1])
    steps = np.diff(ratios[np.argsort(ratios[:, 0])], axis=0, prepend=np.inf)
    return int((np.abs(steps) > _PARALLEL).any(axis=1).sum())


def dense(M: Any) -> Array:
    """A dense or sparse matrix as an array."""
    return M if isinstance(M, np.ndarray) else M.toarray()


def scale_rows(M: Any, factors: Array) -> Any:
    """diag(factors)·M, dense or sparse as M is."""
    if isinstance(M, np.ndarray):
        return factors[:, None] * M
    M = M.tocsr()
    data = M.data * np.repeat(factors, np.diff(M.indptr))
    return scipy.sparse.csr_array((data, M.indices, M.indptr), shape=M.shape)


def weighted_gram(M: Any, weights: Any = None) -> Array:
    """Mᵀ·diag(weights)·M, dense."""
    M = M if weights is None else scale_rows(M, np.sqrt(weights))
    if isinstance(M, np.ndarray) or M.nnz <= _FILLED * M.shape[0] * M.shape[1]:
        return dense(M.T @ M)
    M, step = M.tocsr(), max(M.shape[1], _CHUNK // M.shape[1])
    strips = (M[start : start + step].toarray() for start in range(0, M.shape[0], step))
    return sum((strip.T @ strip for strip in strips), np.zeros((M.shape[1],) * 2))


def single_entries(M: Any) -> tuple[Array, Array, Array]:
    """The count of nonzeros in each row, and the column and value of the first."""
    if isinstance(M, np.ndarray):
        is_nonzero = M != 0
        column = is_nonzero.argmax(axis=1)
        return is_nonzero.sum(axis=1), column, M[np.arange(len(M)), column]
    count, first = np.diff(M.indptr), M.indptr[:-1]
    return count, np.append(M.indices, 0)[first], np.append(M.data, 0.0)[first] * (count > 0)
