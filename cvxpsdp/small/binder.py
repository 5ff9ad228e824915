"""Affine expressions with Parameters, compiled to a few NumPy calls that give their dense rows.

An expression is carried as two arrays, its coefficients and its constant, each of the shape
(members, *shape, columns): a column for each unknown in the first, and one in the second. Either
is computed here and now if no Parameter enters it, and is otherwise a function of their values.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, Coordinates, slot_count
from cvxpsdp.expressions.arguments import read_rows
from cvxpsdp.expressions.constants import constant, constant_side
from cvxpsdp.expressions.internals import kind
from cvxpsdp.expressions.trees import nodes, replaced
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.maps import dense
from cvxpsdp.linear.space import Space
from cvxpsdp.numerics.linalg import Array, without_rounding

#: By the id of each Parameter, its values along a first axis, of length 1 if they are shared.
Values = Mapping[int, Array]
#: An array, or a function of the values that gives it.
Lazy = Array | Callable[[Values], Array]


class Rows(NamedTuple):
    """matrix @ x + offset, as arrays of shape (members, rows, columns). Do not change them."""

    matrix: Lazy
    offset: Lazy


def compile_rows(expressions: Sequence[cp.Expression], coordinates: Coordinates) -> Rows:
    """Their slots, end to end. Raises UnsupportedModelError for an odd use of a Parameter."""
    compiler = _Compiler(coordinates)
    parts: list[Rows] = []
    for varies, group in itertools.groupby(expressions, compiler.varies):
        run = list(group)
        parts += map(compiler.slots, run) if varies else [compiler.read(run)]
    return joined(parts, coordinates.size)


def compile_constraints(expressions: Sequence[cp.Expression], coordinates: Coordinates) -> Rows:
    """The same for linear constraints, where complex data can leave a row that is all rounding."""
    leaves = nodes([*expressions, *(coordinates.definitions or {}).values()])
    if not any(isinstance(n, cp.Constant | cp.Parameter) and n.is_complex() for n in leaves):
        return compile_rows(expressions, coordinates)
    if any(map(_Compiler(coordinates).varies, expressions)):
        raise UnsupportedModelError("A constraint has both complex data and a Parameter.")
    rows = read_rows(list(expressions), coordinates)
    return Rows(dense(rows.matrix())[None], -rows.target[None, :, None])


def compile_value(expr: cp.Expression) -> Lazy:
    """Of any expression, from values that include those of its variables."""
    stand_ins = {
        id(each): cp.Parameter(each.shape, complex=each.is_complex(), id=each.id)
        for each in expr.variables()
    }
    return _Compiler(Coordinates({}, 0)).value(replaced(expr, stand_ins))


def joined(parts: list[Rows], size: int) -> Rows:
    """One below the other."""
    if len(parts) == 1:
        return parts[0]
    empty = Rows(np.zeros((1, 0, size)), np.zeros((1, 0, 1)))
    return Rows(*(lazily(_stacked, *own) for own in zip(empty, *parts, strict=True)))


def at(array: Lazy, values: Values) -> Array:
    """The array itself."""
    return array(values) if callable(array) else array


def lazily(function: Callable[..., Array], *args: Any) -> Lazy:
    """The function of these arrays, computed now if none depends on the values."""
    if not any(map(callable, args)):
        return function(*args)
    return lambda values: function(*[arg(values) if callable(arg) else arg for arg in args])


class _Pair(NamedTuple):
    """None is an array of zeros."""

    coefficients: Lazy | None
    constant: Lazy | None


class _Compiler:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self._definitions = coordinates, coordinates.definitions or {}
        self._varies: dict[int, bool] = {}

    def varies(self, expr: cp.Expression) -> bool:
        """Whether it depends on a Parameter."""
        if id(expr) in (self._coordinates.atoms or {}):
            return False
        if isinstance(expr, cp.Variable) and expr.id in self._definitions:
            return self.varies(self._definitions[expr.id])
        if id(expr) not in self._varies:
            settings = expr.get_data() if expr.args else None
            if any(isinstance(e, cp.Expression) and e.parameters() for e in settings or ()):
                raise UnsupportedModelError(f"A Parameter is a setting of {type(expr).__name__}.")
            self._varies[id(expr)] = isinstance(expr, cp.Parameter) or any(
                map(self.varies, expr.args)
            )
        return self._varies[id(expr)]

    def read(self, expressions: list[cp.Expression]) -> Rows:
        """The slots of expressions that have no Parameters."""
        M, offset = Affine.of(expressions, None, self._definitions).explicit(self._coordinates)
        return Rows(dense(M)[None], offset[None, :, None])

    def slots(self, expr: cp.Expression) -> Rows:
        """The same for any expression."""
        to_slots, widths = (
            functools.partial(_to_slots, expr.is_complex()),
            (self._coordinates.size, 1),
        )
        return Rows(
            *(
                np.zeros((1, slot_count(expr), width)) if part is None else lazily(to_slots, part)
                for part, width in zip(self._pair(expr), widths, strict=True)
            )
        )

    def _pair(self, expr: cp.Expression) -> _Pair:
        if isinstance(expr, cp.Parameter):
            key = expr.id
            return _Pair(None, lambda values: values[key][..., None])
        if not self.varies(expr):
            if expr.is_constant():
                return _Pair(None, constant(expr)[None, ..., None])
            parts = (_from_slots(expr, at(part, {})) for part in self.read([expr]))
            return _Pair(*(part if part.any() else None for part in parts))
        if isinstance(expr, cp.Variable):
            return self._pair(self._definitions[expr.id])
        what = kind(expr)
        if what in ("multiply", "divide", "matmul"):
            return self._product(expr)
        if what == "negate":
            return _mapped(np.negative, self._pair(expr.args[0]))
        if what == "add":
            return _added([self._broadcast(arg, expr.shape) for arg in expr.args])
        if what in _LINEAR or not expr.is_constant():
            return self._linear(expr)
        return self._entry_by_entry(expr)

    def _broadcast(self, expr: cp.Expression, shape: tuple[int, ...]) -> _Pair:
        if expr.shape == shape:
            return self._pair(expr)
        padded = (1,) * (len(shape) - expr.ndim) + expr.shape

        def broadcast(M: Array) -> Array:
            return np.broadcast_to(_shaped(M, padded), (len(M), *shape, M.shape[-1]))

        return _mapped(broadcast, self._pair(expr))

    def value(self, expr: cp.Expression) -> Lazy:
        """Of an expression that has no variables."""
        value = self._pair(expr).constant
        return np.zeros((1, *expr.shape, 1)) if value is None else value

    def _product(self, expr: cp.Expression) -> _Pair:
        side, what, shape = constant_side(expr), kind(expr), expr.shape
        if side is None or (what == "matmul" and not all(0 < a.ndim < 3 for a in expr.args)):
            raise UnsupportedModelError("It has a product that is not one of matrices.")
        factor, other = expr.args[side], expr.args[1 - side]
        if what != "matmul":
            if kind(factor) == "select" and factor.args[0].size == 1:  # one number, promoted
                factor = factor.args[0]
            padded = (1,) * (len(shape) - factor.ndim) + factor.shape
            value = lazily(lambda F: _shaped(F, padded), self.value(factor))
            function: Any = operator.truediv if what == "divide" else operator.mul
            if factor.is_complex():
                function = lambda M, F, plain=function: _cleaned(P := plain(M, F), abs(P))  # noqa: E731
            return _mapped(function, self._broadcast(other, shape), value)
        inner = expr.args[0].shape[-1]

        def on_left(may_cancel: bool, M: Array, F: Array) -> Array:
            product = _times(F.reshape(len(F), -1, inner), M.reshape(len(M), inner, -1), may_cancel)
            return product.reshape(len(product), *shape, M.shape[-1])

        def on_right(may_cancel: bool, M: Array, F: Array) -> Array:
            product = _times(
                F.reshape(len(F), 1, inner, -1).mT, _shaped(M, (-1, inner)), may_cancel
            )
            return _shaped(product, shape)

        pair = self._pair(other)
        if (
            not side
            and other.ndim == 1
            and pair.constant is None
            and _is_identity(pair.coefficients)
        ):
            return _Pair(
                lazily(lambda F: F.reshape(len(F), *shape, inner), self.value(factor)), None
            )
        may_cancel = any(M is not None and _may_cancel(M, -2 if side else 1) for M in pair)
        product = functools.partial(on_right if side else on_left, may_cancel)
        return _mapped(product, pair, self.value(factor))

    def _linear(self, expr: cp.Expression) -> _Pair:
        """Any other linear atom, whose matrix is read with a variable in each argument's place."""
        is_free = [kind(expr) in _LINEAR or not arg.is_constant() for arg in expr.args]
        args = [
            cp.Variable(arg.shape, complex=arg.is_complex()) if free else arg
            for arg, free in zip(expr.args, is_free, strict=True)
        ]
        if any(self.varies(arg) for arg, free in zip(args, is_free, strict=True) if not free):
            raise UnsupportedModelError(f"It has a Parameter in {type(expr).__name__}.")
        own, stand_ins = (list(itertools.compress(each, is_free)) for each in (expr.args, args))
        space = Space([((arg.size, 1), 0, arg.is_complex()) for arg in own])
        blocks = {arg.id: block for arg, block in zip(stand_ins, space.blocks, strict=True)}
        copy = expr.copy(args)
        J = Affine.of([copy]).explicit(Coordinates(blocks, space.size))[0]

        may_cancel = bool(((J != 0).sum(axis=1) > 1).any())

        def through(part: Any, is_complex: bool, M: Array) -> Array:
            M = _to_slots(is_complex, M)
            if isinstance(part, np.ndarray):
                return _from_slots(copy, _times(part, M, may_cancel))
            product = _times(part, M.swapaxes(0, 1).reshape(M.shape[1], -1), may_cancel)
            return _from_slots(copy, product.reshape(-1, len(M), M.shape[2]).swapaxes(0, 1))

        return _added(
            [
                _mapped(functools.partial(through, J[:, b.span], b.is_complex), self._pair(arg))
                for arg, b in zip(own, space.blocks, strict=True)
            ]
        )

    def _entry_by_entry(self, expr: cp.Expression) -> _Pair:
        """Any function of Parameters alone, by CVXPY's own rule for one member at a time."""

        def evaluate(*args: Array) -> Array:
            members = range(max(map(len, args)))
            results = [expr.numeric([M[k % len(M), ..., 0] for M in args]) for k in members]
            return np.reshape(results, (len(members), *expr.shape, 1)) * 1.0

        return _Pair(None, lazily(evaluate, *map(self.value, expr.args)))


# The atoms that are linear in all of their arguments together.
_LINEAR = frozenset(
    ("sum", "trace", "conj", "real", "imag", "pad", "diagonal", "permute", "select", "stack")
)


def _mapped(function: Callable[..., Array], pair: _Pair, *others: Lazy) -> _Pair:
    return _Pair(*(None if part is None else lazily(function, part, *others) for part in pair))


def _added(pairs: list[_Pair]) -> _Pair:
    totals: list[Any] = []
    for parts in zip(*pairs, strict=True):
        fixed = [part for part in parts if isinstance(part, np.ndarray)]
        summands = [*filter(callable, parts), *([_sum(*fixed)] if fixed else [])]
        totals.append(lazily(_sum, *summands) if summands[1:] else next(iter(summands), None))
    return _Pair(*totals)


def _sum(*summands: Array) -> Array:
    total = functools.reduce(operator.add, summands)
    return _cleaned(total, functools.reduce(operator.add, map(np.abs, summands)))


def _times(A: Any, B: Array, may_cancel: bool) -> Array:
    return _cleaned(A @ B, abs(A) @ abs(B)) if may_cancel else A @ B


def _may_cancel(part: Lazy | None, axis: int) -> bool:
    """Whether a product along this axis has more than one summand anywhere."""
    return not isinstance(part, np.ndarray) or np.count_nonzero(part, axis=axis).max(initial=0) > 1


def _is_identity(part: Lazy | None) -> bool:
    return isinstance(part, np.ndarray) and np.array_equal(part[0], np.eye(part.shape[1]))


def _cleaned(total: Array, magnitude: Array) -> Array:
    """As in `Affine.explicit`: what is left of summands that cancel would pass for data."""
    if total.dtype.kind != "c":
        return np.asarray(without_rounding(total, magnitude))
    return _cleaned(total.real, magnitude) + 1j * _cleaned(total.imag, magnitude)


def _stacked(*parts: Array) -> Array:
    if (count := max(map(len, parts))) > 1:
        parts = tuple(np.broadcast_to(part, (count, *part.shape[1:])) for part in parts)
    return np.concatenate(parts, axis=1)


def _shaped(M: Array, shape: tuple[int, ...]) -> Array:
    return M.reshape(len(M), *shape, M.shape[-1])


def _to_slots(is_complex: bool, M: Array) -> Array:
    return _shaped(np.stack([M.real, M.imag], axis=-2) if is_complex else M.real, (-1,))


def _from_slots(expr: cp.Expression, M: Any) -> Array:
    return _shaped(M[:, ::2] + 1j * M[:, 1::2] if M.shape[1] > expr.size else M, expr.shape)
