"""Read an affine expression as Σₖ Eₖ·Xₖ + C, with constant Xₖ and C, however it is spelled.

The operands Eₖ are variables, or else the subexpressions that cannot be taken apart any further.
Indexing, reshaping and entrywise factors are tracked entry by entry, so whether the entries still
make up whole columns is a check on arrays, and never a guess from the spelling.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.core.linalg import Array
from cvxpsdp.modeling.internals import kind
from cvxpsdp.modeling.linear import constant, constant_side, entrywise_factor, is_linear


@dataclass(frozen=True, eq=False)
class Operand:
    """An expression as a matrix (a vector is a column), perhaps transposed or conjugated."""

    expr: cp.Expression
    transposed: bool = False
    conjugated: bool = False

    # CVXPY's == builds a constraint, so compare by identity.
    def __hash__(self) -> int:
        return hash((id(self.expr), self.transposed, self.conjugated))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Operand)
            and other.expr is self.expr
            and (other.transposed, other.conjugated) == (self.transposed, self.conjugated)
        )

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = _as_2d(self.expr.shape)
        return (columns, rows) if self.transposed else (rows, columns)

    def of(self, matrix: Any) -> Any:
        """Transpose and conjugate an array or an expression, as this operand is."""
        matrix = matrix.T if self.transposed else matrix
        if not self.conjugated:
            return matrix
        return cp.conj(matrix) if isinstance(matrix, cp.Expression) else matrix.conj()


class Residual(NamedTuple):
    """Σ operand @ X + C, over the pairs of operand and X in `blocks`."""

    blocks: dict[Operand, Array]
    C: Array


def side_by_side(residuals: list[Residual]) -> Residual:
    """The columns of several residuals of equal height, as one."""
    if len(residuals) == 1:
        return residuals[0]
    blocks = {}
    for operand in dict.fromkeys(operand for each in residuals for operand in each.blocks):
        blocks[operand] = np.hstack(
            [
                each.blocks[operand]
                if operand in each.blocks
                else np.zeros((operand.shape[1], each.C.shape[1]))
                for each in residuals
            ]
        )
    return Residual(blocks, np.hstack([each.C for each in residuals]))


@dataclass(frozen=True)
class _Form:
    """An array of the given shape, with entries scale·P.ravel()[index] + shift.

    P is Σ operand @ X over `blocks`, of shape `base`. An X of None is the identity, and an index of
    None is P itself. The scale and the shift are 0-D or of the full shape.
    """

    blocks: dict[Operand, Any]
    base: tuple[int, int]
    shape: tuple[int, ...]
    index: Array | None = None
    scale: Array = field(default_factory=lambda: np.ones(()))
    shift: Array = field(default_factory=lambda: np.zeros(()))

    @cached_property
    def positions(self) -> Array:
        if self.index is not None:
            return self.index
        return np.arange(self.base[0] * self.base[1]).reshape(self.shape)

    def moved(self, move: Any, shape: tuple[int, ...]) -> "_Form":
        """The form after a function that rearranges the entries of an array."""
        index = np.reshape(move(self.positions), shape).astype(int, copy=False)
        scale, shift = (a if a.ndim == 0 else np.reshape(move(a), shape) for a in self.parts)
        return _Form(self.blocks, self.base, shape, index, scale, shift)

    @property
    def parts(self) -> tuple[Array, Array]:
        return self.scale, self.shift

    def transposed(self) -> "_Form":
        """The transpose, with a vector taken as a column."""
        rows, columns = _as_2d(self.shape)
        return self.moved(lambda a: a.reshape(rows, columns).T, (columns, rows))

    def scaled(self, factor: Array) -> "_Form":
        if factor.ndim:
            factor = np.broadcast_to(factor, self.shape)
        scale, shift = (np.asarray(a * factor) for a in self.parts)
        return replace(self, scale=scale, shift=shift)

    def readings(self) -> list["_Form"]:
        """This form and, if P is a bare operand, the same in terms of its transpose."""
        (operand, X), *others = self.blocks.items()
        if others or X is not None:
            return [self]
        rows, columns = self.base
        row, column = np.divmod(self.positions, columns)
        blocks = {replace(operand, transposed=not operand.transposed): None}
        return [self, replace(self, blocks=blocks, base=(columns, rows), index=column * rows + row)]

    def sorted(self) -> "_Form | None":
        """The same entries in whole columns, if their number allows."""
        rows, columns = self.base
        size = self.positions.size
        if size % rows:
            return None
        row, column = np.divmod(self.positions.ravel(), columns)
        order = np.argsort(column * rows + row, kind="stable")
        return self.moved(lambda a: a.ravel()[order].reshape(-1, rows).T, (rows, size // rows))

    def residual(self) -> Residual | None:
        """The form as a residual, if each of its columns is a multiple of a column of P."""
        (rows, width), shape = self.base, _as_2d(self.shape)
        if len(self.shape) > 2 or shape[0] != rows:
            return None
        columns: Any = slice(None)
        if self.index is not None:
            index = self.index.reshape(shape)
            columns = index[0]
            if (
                columns.max() >= width
                or (index != columns + width * np.arange(rows)[:, None]).any()
            ):
                return None
        scale = self.scale
        if scale.ndim:
            scale = scale.reshape(shape)[0]
            if (self.scale.reshape(shape) != scale).any():
                return None
        blocks = {}
        for operand, X in self.blocks.items():
            if X is None:
                if width * shape[1] > max(16 * operand.expr.size, 2**20):
                    return None  # an identity matrix that would dwarf the model
                X = (np.arange(width)[:, None] == np.arange(width)[columns]).astype(float)
            else:
                X = X[:, columns]
            blocks[operand] = X if scale.ndim == 0 and scale == 1 else X * scale
        return Residual(blocks, np.broadcast_to(self.shift, self.shape).reshape(shape))


def _as_2d(shape: tuple[int, ...]) -> tuple[int, int]:
    return (shape[0], int(np.prod(shape[1:]))) if shape else (1, 1)


def _bare(expr: cp.Expression) -> _Form:
    return _Form({Operand(expr): None}, _as_2d(expr.shape), expr.shape)


def _from_residual(residual: Residual, shape: tuple[int, ...]) -> _Form:
    rows, columns = residual.C.shape
    return _Form(residual.blocks, (rows, columns), shape, shift=residual.C.reshape(shape))


def _in_place(form: _Form) -> Residual | None:
    """The form as a residual, entry for entry."""
    return form.residual() or form.readings()[-1].residual()


class ResidualReader:
    """Reads the expressions of one model, each shared subexpression once."""

    def __init__(self) -> None:
        # The expression is kept beside its form so that its id cannot be reused.
        self._forms: dict[int, tuple[cp.Expression, _Form]] = {}

    def exact(self, expr: cp.Expression) -> Residual | None:
        """A residual equal to the expression."""
        return _in_place(self._form(expr))

    def in_any_order(self, expr: cp.Expression, weights: Array) -> Residual | None:
        """A residual whose squared norm is Σ weights·|expr|², for 0-D or entrywise weights."""
        while weights.ndim == 0 and kind(expr) == "permute":
            expr = expr.args[0]
        form = self._form(expr)
        if weights.ndim or weights != 1:
            form = form.scaled(np.sqrt(weights))
        residual = form.residual()
        if residual is None and len(form.shape) == 2:
            residual = form.transposed().residual()
        if residual is not None:
            return residual
        for reading in form.readings():
            columns = reading.sorted()
            if columns is not None and (residual := columns.residual()):
                return residual
        return None

    def _form(self, expr: cp.Expression) -> _Form:
        if id(expr) not in self._forms:
            form = self._read(expr) if is_linear(expr) else None
            self._forms[id(expr)] = expr, form or _bare(expr)
        return self._forms[id(expr)][1]

    def _read(self, expr: cp.Expression) -> _Form | None:
        what = kind(expr)
        if what == "add":
            return self._sum(expr)
        if what == "stack":
            return self._stack(expr)
        if what == "matmul":
            return self._product(expr)
        if what in ("multiply", "divide"):
            side = constant_side(expr)
            assert side is not None
            return self._broadcast(expr.args[1 - side], expr).scaled(entrywise_factor(expr, side))
        if what not in ("negate", "permute", "select", "conj"):
            return None
        if expr.ndim == 2 and expr.args[0].size == 1 and expr.shape[1] > 1:
            # A scalar offset is one column, repeated.
            column = np.ones((expr.shape[0], 1)) @ cp.reshape(expr.args[0], (1, 1), order="F")
            return _Form({Operand(column): np.ones((1, expr.shape[1]))}, expr.shape, expr.shape)
        form = self._form(expr.args[0])
        if what == "negate":
            return form.scaled(np.array(-1.0))
        if what != "conj":
            return form.moved(lambda a: expr.numeric([a]), expr.shape)
        blocks = {
            replace(operand, conjugated=not operand.conjugated): None if X is None else X.conj()
            for operand, X in form.blocks.items()
        }
        scale, shift = (np.asarray(a.conj()) for a in form.parts)
        return replace(form, blocks=blocks, scale=scale, shift=shift)

    def _broadcast(self, arg: cp.Expression, expr: cp.Expression) -> _Form:
        form = self._form(arg)
        if arg.shape == expr.shape:
            return form
        return form.moved(lambda a: np.broadcast_to(a, expr.shape), expr.shape)

    def _sum(self, expr: cp.Expression) -> _Form | None:
        forms = [self._broadcast(arg, expr) for arg in expr.args if not arg.is_constant()]
        total = forms[0] if len(forms) == 1 else _add(forms, expr.shape)
        if total is None and expr.ndim == 2:
            total = _add([form.transposed() for form in forms], expr.shape[::-1])
            total = total and total.transposed()
        if total is None:
            return None
        shift = total.shift
        for arg in expr.args:
            if arg.is_constant():
                shift = np.broadcast_to(shift + constant(arg), expr.shape)
        return replace(total, shift=shift)

    def _product(self, expr: cp.Expression) -> _Form | None:
        side = constant_side(expr)
        assert side is not None
        D, arg = constant(expr.args[side]), expr.args[1 - side]
        if arg.ndim != 2 or D.ndim == 0:
            return None
        # D @ E is the transpose of Eᵀ @ Dᵀ.
        is_left = side == 0
        D = (D.T if is_left else D).reshape(arg.shape[side], -1)
        factor = None
        if not isinstance(arg, cp.Variable):
            form = self._form(arg)
            factor = _in_place(form.transposed() if is_left else form)
        shape = (arg.shape[1 - side], D.shape[1])
        if factor is None:
            product = _Form({Operand(arg, transposed=is_left): D}, shape, shape)
        else:
            blocks = {operand: X @ D for operand, X in factor.blocks.items()}
            product = _from_residual(Residual(blocks, factor.C @ D), shape)
        if expr.ndim < 2:
            shift = product.shift.reshape(expr.shape) if product.shift.ndim else product.shift
            return replace(product, shape=expr.shape, shift=shift)
        return product.transposed() if is_left else product

    def _stack(self, expr: cp.Expression) -> _Form | None:
        if any(arg.is_constant() for arg in expr.args):
            return None
        forms = [self._form(arg) for arg in expr.args]
        bases = [_Form(form.blocks, form.base, form.base).residual() for form in forms]
        if None in bases or len({form.base[0] for form in forms}) > 1:
            return None
        joined = side_by_side([base for base in bases if base])
        rows, width = joined.C.shape
        indices, start = [], 0
        for form in forms:
            row, column = np.divmod(form.positions, form.base[1])
            indices.append(np.asarray(row * width + start + column))
            start += form.base[1]
        scales, shifts = ([np.broadcast_to(f.parts[k], f.shape) for f in forms] for k in (0, 1))
        index, scale, shift = (
            np.reshape(expr.numeric(arrays), expr.shape) for arrays in (indices, scales, shifts)
        )
        return _Form(joined.blocks, (rows, width), expr.shape, index.astype(int), scale, shift)


def _add(forms: list[_Form], shape: tuple[int, ...]) -> _Form | None:
    blocks: dict[Operand, Array] = {}
    C = np.zeros(_as_2d(shape))
    for form in forms:
        residual = _in_place(form)
        if residual is None:
            return None
        C = C + residual.C
        for operand, X in residual.blocks.items():
            blocks[operand] = blocks[operand] + X if operand in blocks else X
    return _from_residual(Residual(blocks, C), shape)
