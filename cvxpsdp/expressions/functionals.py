"""Linear functionals of an expression, pulled back through its linear atoms.

One functional reads an objective as a weighted sum of its terms; one for each entry reads an affine
expression. The work goes with the entries that are touched, and products with constant matrices
stay as factors, so no Kronecker product is formed and no intermediate result is evaluated.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import constant, constant_side, entrywise_factor, product_factor
from cvxpsdp.expressions.internals import kind
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import Array, multiplied, without_rounding

_ALWAYS_LINEAR = frozenset(
    (
        "add",
        "negate",
        "sum",
        "trace",
        "conj",
        "real",
        "imag",
        "pad",
        "diagonal",
        "permute",
        "select",
        "stack",
    )
)


class Piece(NamedTuple):
    """Functionals of M = left·expr·right: number `row` gains Re(value·M.ravel()[entry]).

    A side is dense, sparse, or None for the identity. A vector is a column.
    """

    expr: cp.Expression
    row: Array
    entry: Array
    value: Array
    left: Any = None
    right: Any = None

    @property
    def is_plain(self) -> bool:
        """Whether the functionals are of the expression itself."""
        return self.left is None and self.right is None

    @property
    def is_sparse(self) -> bool:
        """Whether either side is."""
        return scipy.sparse.issparse(self.left) or scipy.sparse.issparse(self.right)

    @property
    def grid(self) -> tuple[int, int]:
        """The shape of M."""
        rows, columns = as_2d(self.expr.shape)
        rows = rows if self.left is None else self.left.shape[0]
        return rows, columns if self.right is None else self.right.shape[1]

    def on(
        self, expr: cp.Expression, entry: Array | None = None, value: Array | None = None
    ) -> "Piece":
        """The same for another expression, with other entries or values if they are given."""
        entry, value = (
            self.entry if entry is None else entry,
            self.value if value is None else value,
        )
        return Piece(expr, self.row, entry, value, self.left, self.right)

    def only(self, kept: Array | slice) -> "Piece":
        """Some of the summands."""
        return Piece(
            self.expr, self.row[kept], self.entry[kept], self.value[kept], self.left, self.right
        )

    def transposed(self, expr: cp.Expression) -> "Piece":
        """The same functionals in terms of `expr`, the transpose of this one's."""
        rows, columns = self.grid
        i, j = np.divmod(self.entry, columns)
        left = None if self.right is None else self.right.T
        right = None if self.left is None else self.left.T
        return Piece(expr, self.row, j * rows + i, self.value, left, right)

    def sizes(self, array: Array) -> Array:
        """For each summand, the total size of the products that `of` adds up."""
        left, right = (None if side is None else abs(side) for side in (self.left, self.right))
        return Piece(self.expr, self.row, self.entry, abs(self.value), left, right).of(abs(array))

    def weights(self) -> Array:
        """The sum of the functionals, as a weight on each entry of the expression."""
        i, j = np.divmod(self.entry, self.grid[1])
        if math.prod(self.grid) <= 4 * len(i) + self.expr.size:
            M: Any = np.zeros(self.grid, self.value.dtype)
            np.add.at(M, (i, j), self.value)
        else:
            M = scipy.sparse.csr_array((self.value, (i, j)), self.grid)
        M = M if self.right is None else M @ self.right.T
        return dense(M if self.left is None else self.left.T @ M).reshape(self.expr.shape)

    def of(self, array: Array) -> Array:
        """Each summand, where the expression has this value."""
        M = array.reshape(as_2d(array.shape))
        M = M if self.left is None else self.left @ M
        if self.right is None:
            return (self.value * M.ravel()[self.entry]).real
        if math.prod(self.grid) <= 4 * len(self.entry) or scipy.sparse.issparse(self.right):
            return (self.value * (M @ self.right).ravel()[self.entry]).real
        i, j = np.divmod(self.entry, self.grid[1])
        return (self.value * np.einsum("ki,ik->k", M[i], self.right[:, j])).real


def as_2d(shape: tuple[int, ...]) -> tuple[int, int]:
    """A shape as that of a matrix, with a vector as a column."""
    return (shape[0], math.prod(shape[1:])) if shape else (1, 1)


def is_linear(expr: cp.Expression) -> bool:
    """Whether the top node is one that `pull_back` passes through."""
    what = kind(expr)
    if what in ("multiply", "divide", "matmul"):
        return constant_side(expr) is not None and max(arg.ndim for arg in expr.args) <= 2
    return what in _ALWAYS_LINEAR and (what not in ("trace", "diagonal") or expr.args[0].ndim == 2)


class Constants:
    """The constant of each row, with the total size of what was added up to make it."""

    def __init__(self, count: int) -> None:
        self._sums, self._sizes = np.zeros(count), np.zeros(count)

    def add(self, row: Array, values: Array, sizes: Array | None = None) -> None:
        """Add each value to its row. One that is itself a sum comes with its size."""
        sizes = np.abs(values) if sizes is None else sizes
        for total, part in ((self._sums, values), (self._sizes, sizes)):
            if 8 * len(row) > len(total):
                total += np.bincount(row, part, len(total))
            else:
                np.add.at(total, row, part)

    def totals(self) -> tuple[Array, Array]:
        """The constants, which are exactly 0 where they cancel, and the sizes."""
        return without_rounding(self._sums, self._sizes), self._sizes


def pull_back(
    piece: Piece, constants: Constants, definitions: Mapping[int, cp.Expression] | None = None
) -> Iterator[Piece]:
    """The same functionals, of variables and other atoms, less what is added to `constants`.

    A variable whose id is among the `definitions` stands for that expression.
    """
    pending = [piece]
    while pending:
        piece = pending.pop()
        expr = piece.expr
        if not len(piece.row):
            continue
        # A sum of constants is taken apart too, as they may cancel.
        if expr.is_constant() and not (kind(expr) == "add" and piece.is_plain):
            value = constant(expr)
            is_summed = not piece.is_plain and np.isfinite(value).all()
            constants.add(piece.row, piece.of(value), piece.sizes(value) if is_summed else None)
            continue
        if definitions and isinstance(expr, cp.Variable) and expr.id in definitions:
            pending.append(piece.on(definitions[expr.id]))
            continue
        inner = None
        if is_linear(expr):
            inner = _through_factors(piece)
            if inner is None and piece.is_plain:
                inner = _through_entries(piece)
        if inner is None:
            yield piece
        else:
            pending += reversed(inner)


def _through_factors(piece: Piece) -> list[Piece] | None:
    """Pass through an atom that commutes with products on either side, if this is one."""
    expr, what, args = piece.expr, kind(piece.expr), piece.expr.args
    if what == "negate":
        return [piece.on(args[0], value=-piece.value)]
    if what == "add" and all(arg.shape == expr.shape for arg in args):
        return [piece.on(arg) for arg in args]
    if what == "conj" or (what == "real" and not args[0].is_complex()):
        if not args[0].is_complex():
            return [piece.on(args[0])]
        left, right = (side if side is None else side.conj() for side in (piece.left, piece.right))
        return [Piece(args[0], piece.row, piece.entry, piece.value.conj(), left, right)]
    if what == "matmul":
        return [_through_product(piece)]
    if (
        what == "permute"
        and isinstance(expr, cp.transpose)
        and expr.ndim == 2
        and not piece.is_plain
    ):
        return [piece.transposed(args[0])] if expr.axes in (None, (1, 0)) else None
    if what in ("multiply", "divide") and not piece.is_plain:
        side = constant_side(expr)
        assert side is not None
        factor = entrywise_factor(expr, side)
        if factor.ndim == 0 and args[1 - side].shape == expr.shape:
            return [piece.on(args[1 - side], value=piece.value * factor)]
    return None


def _through_product(piece: Piece) -> Piece:
    side = constant_side(piece.expr)
    assert side is not None
    D, other = product_factor(piece.expr, side), piece.expr.args[1 - side]
    if side == 1 and other.ndim == 2:
        D = D.reshape(other.shape[1], -1)
        return piece._replace(expr=other, right=multiplied(D, piece.right))
    if side == 0 and D.ndim < 2 and other.ndim == 2:
        piece = piece.transposed(other)  # the product is a row, which was taken as a column
    D = (D.T if side else D).reshape((-1, as_2d(other.shape)[0]))
    return piece._replace(expr=other, left=multiplied(piece.left, D))


def _through_entries(piece: Piece) -> list[Piece]:
    """Pass through any linear atom but a product, entry by entry."""
    expr, what, args, entry = piece.expr, kind(piece.expr), piece.expr.args, piece.entry
    if what == "add":
        return [piece.on(arg, _unbroadcast(entry, arg, expr)) for arg in args]
    if what in ("real", "imag"):
        return [piece.on(args[0], value=piece.value.real * (1 if what == "real" else -1j))]
    if what in ("multiply", "divide"):
        side = constant_side(expr)
        assert side is not None
        factor, other = entrywise_factor(expr, side), args[1 - side]
        if factor.ndim:
            factor = factor.ravel()[_unbroadcast(entry, args[side], expr)]
        return [piece.on(other, _unbroadcast(entry, other, expr), piece.value * factor)]
    if what == "diagonal":
        n, k = args[0].shape[1], getattr(expr, "k", 0)
        return [piece.on(args[0], entry * (n + 1) + (k if k >= 0 else -k * n))]
    if what in ("sum", "trace"):
        if what == "trace":
            summands = np.arange(args[0].shape[0])[None] * (args[0].shape[0] + 1)
        elif expr.size == 1:
            summands = np.arange(args[0].size)[None]
        else:
            owners = spread(np.arange(expr.size), expr).ravel()
            summands = np.argsort(owners, kind="stable").reshape(expr.size, -1)
        row, value = (part.repeat(summands.shape[1]) for part in (piece.row, piece.value))
        return [Piece(args[0], row, summands[entry].ravel(), value)]
    if what == "select" and args[0].ndim == 2 and args[0].size > 4 * expr.size + 1000:
        # Grids of stride zero cost nothing, however large the argument is.
        grids = np.broadcast_arrays(*np.indices(args[0].shape, sparse=True))
        rows, columns = (np.asarray(expr.numeric([grid])).ravel()[entry] for grid in grids)
        return [piece.on(args[0], rows * args[0].shape[1] + columns)]

    # The atom only moves entries about, so running it on their numbers shows where they go.
    labels, ends = [], [0]
    for arg in args:
        ends.append(ends[-1] + arg.size)
        labels.append(np.arange(ends[-2] + 1.0, ends[-1] + 1).reshape(arg.shape))
    source = np.asarray(expr.numeric(labels)).ravel()[entry].astype(int) - 1
    if what not in ("stack", "pad"):
        return [piece.on(args[0], source)]
    order = np.argsort(source, kind="stable")
    piece, cuts = piece.on(expr, source).only(order), source[order].searchsorted(ends).tolist()
    row, source, value = piece.row, piece.entry, piece.value
    return [
        Piece(arg, row[start:stop], source[start:stop] - first, value[start:stop])
        for arg, first, start, stop in zip(args, ends, cuts, cuts[1:], strict=False)
    ]


def spread(values: Array, atom: cp.Expression) -> Array:
    """One value for each entry of an atom that reduces an axis, repeated along that axis."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    kept = np.array(shape, dtype=int)
    kept[slice(None) if axis is None else np.array(axis)] = 1
    return np.broadcast_to(values.reshape(kept), shape)


def _unbroadcast(entry: Array, arg: cp.Expression, expr: cp.Expression) -> Array:
    if arg.size == expr.size:
        return entry
    return np.broadcast_to(np.arange(arg.size).reshape(arg.shape), expr.shape).ravel()[entry]
