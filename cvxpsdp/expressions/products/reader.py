"""Read an affine expression as Σₖ Eₖ·Xₖ + C, with constant Xₖ and C, however it is spelled.

The operands Eₖ are variables, or else the subexpressions that cannot be taken apart any further.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant, constant_side, entrywise_factor, product_factor
from cvxpsdp.expressions.functionals import as_2d, is_linear
from cvxpsdp.expressions.internals import kind
from cvxpsdp.expressions.products.residual import Drawn, Operand, Residual, side_by_side
from cvxpsdp.numerics.linalg import Array, added, multiplied


def _bare(expr: cp.Expression) -> Drawn:
    return Drawn({Operand(expr): None}, as_2d(expr.shape), expr.shape)


def _from_residual(residual: Residual, shape: tuple[int, ...]) -> Drawn:
    rows, columns = residual.C.shape
    return Drawn(residual.blocks, (rows, columns), shape, shift=residual.C.reshape(shape))


def _in_place(form: Drawn) -> Residual | None:
    """The form as a residual, entry for entry."""
    return form.residual() or form.readings()[-1].residual()


class ProductReader:
    """Reads the expressions of one model, each shared subexpression once."""

    def __init__(self) -> None:
        # The expression is kept beside its form so that its id cannot be reused.
        self._forms: dict[int, tuple[cp.Expression, Drawn]] = {}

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

    def _form(self, expr: cp.Expression) -> Drawn:
        if id(expr) not in self._forms:
            form = self._read(expr) if is_linear(expr) else None
            self._forms[id(expr)] = expr, form or _bare(expr)
        return self._forms[id(expr)][1]

    def _read(self, expr: cp.Expression) -> Drawn | None:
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
            return Drawn({Operand(column): np.ones((1, expr.shape[1]))}, expr.shape, expr.shape)
        if expr.args[0].size > 100 * expr.size + 1e6:
            return None  # a few entries of a product that is too large to form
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

    def _broadcast(self, arg: cp.Expression, expr: cp.Expression) -> Drawn:
        form = self._form(arg)
        if arg.shape == expr.shape:
            return form
        return form.moved(lambda a: np.broadcast_to(a, expr.shape), expr.shape)

    def _sum(self, expr: cp.Expression) -> Drawn | None:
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

    def _product(self, expr: cp.Expression) -> Drawn | None:
        side = constant_side(expr)
        assert side is not None
        D, arg = product_factor(expr, side), expr.args[1 - side]
        if arg.ndim != 2 or D.ndim == 0 or not isinstance(D, np.ndarray):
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
            product = Drawn({Operand(arg, transposed=is_left): D}, shape, shape)
        else:
            blocks = {operand: multiplied(X, D) for operand, X in factor.blocks.items()}
            product = _from_residual(Residual(blocks, factor.C @ D), shape)
        if expr.ndim < 2:
            shift = product.shift.reshape(expr.shape) if product.shift.ndim else product.shift
            return replace(product, shape=expr.shape, shift=shift)
        return product.transposed() if is_left else product

    def _stack(self, expr: cp.Expression) -> Drawn | None:
        if any(arg.is_constant() for arg in expr.args):
            return None
        forms = [self._form(arg) for arg in expr.args]
        bases = [Drawn(form.blocks, form.base, form.base).residual() for form in forms]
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
        return Drawn(joined.blocks, (rows, width), expr.shape, index.astype(int), scale, shift)


def _add(forms: list[Drawn], shape: tuple[int, ...]) -> Drawn | None:
    blocks: dict[Operand, Array] = {}
    C = np.zeros(as_2d(shape))
    for form in forms:
        residual = _in_place(form)
        if residual is None:
            return None
        C = added(C, residual.C)
        for operand, X in residual.blocks.items():
            blocks[operand] = added(blocks[operand], X) if operand in blocks else X
    return _from_residual(Residual(blocks, C), shape)
