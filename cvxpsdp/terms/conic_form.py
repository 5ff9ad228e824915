"""The small language in which a term writes itself in cones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ZERO, ConeRows
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array


class ConicForm(NamedTuple):
    """g(t) is the least of weights @ (costs @ u + shift), where the rows below are in the cones.

    The rows are on_t @ t + on_extra @ u + constant. For their multipliers z, the term's is
    −on_tᵀz. Only `weights` depends on the weights of a cost.
    """

    on_t: Any
    on_extra: Any
    constant: Array
    cones: list[ConeRows]
    costs: Any
    shift: Array
    weights: Array

    @property
    def cost(self) -> Array:
        """Of each extra variable."""
        return np.asarray(self.costs.T @ self.weights)


class Linear:
    """An array of affine functions: Σ value·variable[index] over the last axis, plus `constant`."""

    __array_ufunc__ = None  # so that NumPy leaves products with arrays to us

    def __init__(self, index: Array, value: Array, constant: Array) -> None:
        self.index, self.value, self.constant, self.shape = index, value, constant, constant.shape

    @classmethod
    def of(cls, given: Any, shape: tuple[int, ...] | None = None) -> "Linear":
        """A function or a constant, broadcast."""
        if not isinstance(given, Linear):
            empty = np.zeros((*np.shape(given), 0))
            given = cls(empty.astype(int), empty, np.asarray(given, float))
        if shape is None or shape == given.shape:
            return given
        full = (*shape, given.index.shape[-1])
        index, value = np.broadcast_to(given.index, full), np.broadcast_to(given.value, full)
        return cls(index, value, np.broadcast_to(given.constant, shape))

    @classmethod
    def join(cls, parts: Sequence["Linear"], axis: int) -> "Linear":
        """As `numpy.concatenate`, along an axis that is counted from the front."""
        width = max(each.index.shape[-1] for each in parts)

        def padded(a: Array) -> Array:
            return np.concatenate([a, np.zeros((*a.shape[:-1], width - a.shape[-1]), a.dtype)], -1)

        columns = zip(*((padded(p.index), padded(p.value), p.constant) for p in parts), strict=True)
        return cls(*(np.concatenate(each, axis) for each in columns))

    def __getitem__(self, key: Any) -> "Linear":
        return Linear(self.index[key], self.value[key], np.asarray(self.constant[key]))

    def __add__(self, other: Any) -> "Linear":
        shape = np.broadcast_shapes(self.shape, Linear.of(other).shape)
        a, b = Linear.of(self, shape), Linear.of(other, shape)
        index, value = (
            np.concatenate([a.index, b.index], -1),
            np.concatenate([a.value, b.value], -1),
        )
        return Linear(index, value, np.asarray(a.constant + b.constant))

    def __mul__(self, factor: Any) -> "Linear":
        own = Linear.of(self, np.broadcast_shapes(self.shape, np.shape(factor)))
        value = own.value * np.asarray(factor)[..., None]
        return Linear(own.index, value, np.asarray(own.constant * factor))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: Any) -> "Linear":
        return self + -other

    def reshape(self, *shape: int) -> "Linear":
        constant = self.constant.reshape(shape)
        full = (*constant.shape, self.index.shape[-1])
        return Linear(self.index.reshape(full), self.value.reshape(full), constant)

    def sum(self) -> "Linear":
        """Over the last axis."""
        full = (*self.shape[:-1], self.shape[-1] * self.index.shape[-1])
        total = np.asarray(self.constant.sum(-1))
        return Linear(self.index.reshape(full), self.value.reshape(full), total)

    def adjoint(self) -> "Linear":
        """Of a matrix in slots, which has the shape (rows, columns, 1 or 2)."""
        turned = Linear(*(a.swapaxes(0, 1) for a in (self.index, self.value, self.constant)))
        return turned * np.array([1.0, -1.0][: self.shape[2]])


class Form:
    """Collects the cones and the costs of a term with an argument `t` of this size and scale.

    Constants count towards the size of a row, unless the form `is_homogeneous` and can do without.
    """

    def __init__(self, size: int, scale: Array | None, is_homogeneous: bool = False) -> None:
        self.is_scaled, self._is_homogeneous = scale is not None, is_homogeneous
        self._sizes = np.ones(size) if scale is None else np.where(scale > 0, scale, 0.0)
        self._size, self.t = size, _variables(0, np.ones(size))
        self._rows: list[tuple[Linear, Array | None, int]] = []
        self._cones: list[ConeRows] = []
        self._costs: list[Linear] = []
        self._weights: list[Array] = []

    def new(self, sizes: Array) -> Linear:
        """Extra variables, of about these sizes."""
        start, sizes = len(self._sizes), np.asarray(sizes, float)
        self._sizes = np.append(self._sizes, np.ones(sizes.size))
        return _variables(start, sizes if self.is_scaled else np.ones(sizes.shape))

    def size_of(self, rows: Linear) -> Array:
        """About how large each is; 1 if there is no scale."""
        if not self.is_scaled:
            return np.ones(rows.shape)
        sizes = (np.abs(rows.value) * self._sizes[rows.index]).sum(-1)
        sizes = sizes + np.abs(rows.constant) * ((sizes == 0) | (not self._is_homogeneous))
        return np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)

    def is_constant(self, rows: Linear) -> bool:
        """Whether the scale shows that they do not vary."""
        return not (rows.value * self._sizes[rows.index]).any()

    def pay(self, weights: Array, costs: Linear) -> None:
        """Add these multiples of functions of the extra variables to the cost."""
        self._costs.append(costs)
        self._weights.append(weights)

    def zero(self, rows: Linear) -> None:
        self._add(ConeRows(ZERO, rows.constant.size), rows * (1 / self.size_of(rows)))

    def nonnegative(self, rows: Linear, added: tuple[Linear, Array] | None = None) -> None:
        """`added` are further functions, each with the number of the row that it is added to."""
        sizes = self.size_of(rows)
        if added is not None and self.is_scaled:
            sizes = sizes + np.bincount(added[1], self.size_of(added[0]), len(sizes))
        start = self._add(ConeRows(NONNEGATIVE, rows.constant.size), rows * (1 / sizes))
        if added is not None:
            self._rows.append((added[0] * (1 / sizes[added[1]]), added[1], start))

    def second_order(self, *parts: Linear) -> None:
        """For matrices side by side, with a row for each cone: the first column bounds the rest."""
        rows = Linear.join(parts, 1)
        sizes = self.size_of(rows).max(axis=1, keepdims=True)
        self._add(ConeRows(SECOND_ORDER, *rows.shape), rows * (1 / sizes))

    def triples(self, kind: str, *entries: Any, exponent: float = 0.0) -> None:
        """Exponential or power cones, from three vectors or numbers."""
        shape = np.broadcast_shapes(*(Linear.of(each).shape for each in entries))
        rows = Linear.join([Linear.of(each, shape).reshape(-1, 1) for each in entries], 1)
        self._add(ConeRows(kind, rows.shape[0], 3, exponent=exponent), rows)

    def semidefinite(self, frame: Block, coordinates: Linear) -> None:
        """For a row of coordinates for each cone."""
        root, (i, j) = self.size_of(coordinates)[:, frame.diagonal] ** -0.5, frame.entries
        cones = ConeRows(SEMIDEFINITE, coordinates.shape[0], frame.size, frame)
        self._add(cones, coordinates * (root[:, i] * root[:, j]))

    def blocks(self, top: Linear, corner: Linear, bottom: Linear) -> None:
        """[[top, corner], [cornerᴴ, bottom]] ⪰ 0, for matrices in slots."""
        rows = Linear.join([top, corner], 1), Linear.join([corner.adjoint(), bottom], 1)
        M = Linear.join(rows, 0)
        frame = Block((len(M.constant),) * 2, HERMITIAN, M.shape[2] == 2)
        coordinates = M.reshape(-1)[frame.layout.first] * (2 * frame.layout.weight)
        self.semidefinite(frame, coordinates.reshape(1, -1))

    def finished(self) -> ConicForm:
        rows, constant = self._sparse(self._rows, sum(each.size for each in self._cones))
        starts = np.cumsum([0, *map(len, self._weights)]).tolist()
        paid = [(each, None, start) for each, start in zip(self._costs, starts, strict=False)]
        costs, shift = self._sparse(paid, starts[-1])
        on_t, on_extra = (0, self._size), (self._size, len(self._sizes))
        weights = np.concatenate([np.zeros(0), *self._weights])
        return ConicForm(
            rows(*on_t), rows(*on_extra), constant, self._cones, costs(*on_extra), shift, weights
        )

    def _add(self, cones: ConeRows, rows: Linear) -> int:
        start = sum(each.size for each in self._cones)
        if cones.size:
            self._cones.append(cones)
            self._rows.append((rows.reshape(-1), None, start))
        return start

    def _sparse(self, parts: list[tuple[Linear, Any, int]], count: int) -> tuple[Any, Array]:
        """What gives a range of the columns, which is quicker than slicing; and the constant."""
        triplets, constant = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))], np.zeros(count)
        for rows, numbers, start in parts:
            numbers = start + (np.arange(rows.shape[0]) if numbers is None else numbers)
            i, j = np.nonzero(rows.value)
            triplets.append((rows.value[i, j], numbers[i], rows.index[i, j]))
            np.add.at(constant, numbers, rows.constant)
        value, row, column = map(np.concatenate, zip(*triplets, strict=True))
        keys, slot = np.unique(column * count + row, return_inverse=True)
        value, (column, row) = (
            np.bincount(slot, value, len(keys)) + 0.0,
            np.divmod(keys, count or 1),
        )

        def columns(start: int, stop: int) -> Any:
            ends = column.searchsorted(np.arange(start, stop + 1))
            own = slice(ends[0], ends[-1])
            return scipy.sparse.csc_array(
                (value[own], row[own], ends - ends[0]), (count, stop - start)
            )

        return columns, constant


def in_slots(frame: Block, coordinates: Linear) -> Linear:
    """The matrix with these coordinates."""
    layout = frame.layout
    return (coordinates[layout.source] * layout.factor).reshape(*frame.shape, -1)


def diagonal(entries: Linear, order: int, width: int) -> Linear:
    """The diagonal matrix of one function, or of a vector of them, in slots."""
    return entries.reshape(-1, 1, 1) * (np.eye(order)[..., None] * (np.arange(width) == 0))


def _variables(start: int, factors: Array) -> Linear:
    index = np.arange(start, start + factors.size).reshape(*factors.shape, 1)
    return Linear(index, factors[..., None], np.zeros(factors.shape))
