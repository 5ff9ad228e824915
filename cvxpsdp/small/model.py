"""A compiled model as dense arrays: from values of its Parameters to a stack of fits."""

from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.expressions.affine import slot_count
from cvxpsdp.inputs.refusals import UnsupportedModelError, UnsupportedValueError
from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.numerics.linalg import Array, added
from cvxpsdp.reading.slots import Slot
from cvxpsdp.reading.statements import Bounds, Costs, LinearRows, MatrixInequality, Statement
from cvxpsdp.reading.structure import Structure
from cvxpsdp.small.binder import Rows, Values, at, compile_constraints, compile_rows, joined, lazily
from cvxpsdp.small.conic_rows import ConicRows
from cvxpsdp.small.fits import Curved, Fits, Matrices
from cvxpsdp.terms.interface import Term
from cvxpsdp.terms.kinds.cost import Cost
from cvxpsdp.terms.kinds.sublevel import Sublevel

# Beyond so many unknowns, or entries in the rows of one member, dense arrays are a waste.
_MOST_UNKNOWNS, _MOST_ENTRIES = 330, 600_000
# With any term but squares, the general route is the faster beyond this many.
_MOST_CURVED = 100


class Bound(NamedTuple):
    """The fits. The user's objective is scale·f + offset of their value f, or scale·√f + offset."""

    fits: Fits
    form: ConicRows
    scale: Array
    offset: Array

    def reported(self, f: Array) -> Array:
        """The user's objective."""
        inner = f if self.form.squared is None else np.sqrt(np.maximum(f, 0))
        return np.asarray(self.scale * inner + self.offset)


class SmallModel:
    """Raises UnsupportedModelError if the model is not small, or uses a Parameter in an odd way.

    Attributes
    ----------
    entries
        About how many numbers the arrays of one member hold.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self.size = structure, structure.space.size
        self.entries = _entries_of_a_member(structure)
        if not self.entries:
            raise UnsupportedModelError("It is not small.")
        if any(callable(use.reading.factor) for use in structure.written.uses):
            raise UnsupportedModelError("A Parameter divides its squares.")
        self._objective = _of_slot(structure.objective)
        self._skeletons = {
            k: _of_slot(each.skeleton)
            for k, each in enumerate(structure.statements)
            if isinstance(each, Bounds)
        }
        self._arguments = [self._argument(k, each) for k, each in enumerate(structure.statements)]
        squares = [_of_slot(each.slots[0]) for each in structure.squares]
        self._misfit = joined(squares, self.size)
        readings = [use.reading for each in structure.squares for use in each.uses]
        self._lengths = [r.function.spectrum.length for r in readings for _ in r.entry]
        self.has_fixed_maps = not any(callable(M) for M, _ in (self._misfit, *self._arguments))
        self._form: tuple[Any, ConicRows] | None = None
        self._kept: tuple[ConicRows, Array, Array, Matrices] | None = None

    def _argument(self, number: int, statement: Statement) -> Rows:
        if isinstance(statement, Bounds):
            (matrix, offset), size = self._skeletons[number], self.size
            level = Rows(lazily(lambda M: -M[..., :size], matrix), lazily(np.negative, offset))
            return joined([*(self._argument(number, c) for c in statement.parts), level], size)
        if isinstance(statement, LinearRows):
            slot = statement.slots[0]
            return compile_constraints(slot.expressions, slot.coordinates)
        assert isinstance(statement, MatrixInequality | Costs)
        frame = (statement.function if isinstance(statement, Costs) else statement.term).frame
        rows = _of_slot(statement.slots[0])
        if frame is None:
            return rows
        first, second, mirror, weight, *_ = frame.layout

        def packed(M: Array) -> Array:
            return added(M[:, first], M[:, second] * mirror[:, None]) * weight[:, None]

        return Rows(*(lazily(packed, part) for part in rows))

    def bind(self, values: Values, count: int, has_barriers: bool = True) -> Bound:
        """For this many members. One whose values make no convex model gets NaNs.

        Without `has_barriers`, logarithms are written in exponential cones.
        Raises UnsupportedValueError if they cannot share one conic form.
        """
        structure, size = self.structure, self.size
        row, constant = (at(part, values)[:, 0] for part in self._objective)
        costs = {
            k: _weights(each, row[:, None, size:])
            for k, each in enumerate(structure.statements)
            if isinstance(each, Costs)
        }
        has_others = bool(structure.squares or row[:, :size].any())
        form = self._conic_rows(costs, has_others, has_barriers, values)
        scale, misfit = np.ones(1), self._misfit
        if form.squared is not None:
            scale, misfit = costs[form.squared][:, 0], self._arguments[form.squared]
        L, offset = (at(part, values) for part in misfit)
        if structure.squares:
            own = [_weights(each, row[:, None, size:]) for each in structure.squares]
            if ((weights := np.concatenate(own, axis=1)) != 1).any():
                weights = weights.repeat(self._lengths, axis=1)
                L, offset = (np.sqrt(weights)[..., None] * part for part in (L, offset))

        def each(rows: Array) -> Array:
            return rows if len(rows) == count else np.broadcast_to(rows, (count, *rows.shape[1:]))

        linear = each(row[:, :size])
        if form.extras:
            linear = np.concatenate([linear, np.zeros((count, form.extras))], axis=1)
            L = np.concatenate([L, np.zeros((*L.shape[:2], form.extras))], axis=2)
        curved = []
        for k, (term, rows, prices, columns) in form.curved.items():
            M, t = (at(part, values) for part in self._arguments[k])
            weight = each(costs[k]) if k in costs else None
            curved.append(Curved(term, M[0] if len(M) == 1 else M, each(t[..., 0]), weight, rows))
            if weight is not None and rows is None:
                linear[:, columns] = weight.compress(weight.any(axis=0), axis=1) @ prices
        K, d = at(form.rows.matrix, values), each(at(form.rows.offset, values)[..., 0])
        offset = each(offset[..., 0])
        matrices = self._matrices(form, L, ConicProgram(None, linear, K, d, form.cones), offset)
        inside = matrices.program.K.shape[-2]
        fits = Fits(matrices, offset, linear, d[:, :inside], d[:, inside:], curved)
        return Bound(fits, form, each(scale), each(constant[:, 0]))

    def _conic_rows(
        self, costs: dict[int, Array], has_others: bool, has_barriers: bool, values: Values
    ) -> ConicRows:
        """It depends on which costs have a weight, and on the weights within constraints."""
        paid = {k: (weights != 0).any(axis=0) for k, weights in costs.items()}
        within = {k: at(M, values)[..., self.size :] for k, (M, _) in self._skeletons.items()}
        if any(len(M) > 1 and (M[0] != M).any() for M in within.values()):
            raise UnsupportedValueError("The weights within a constraint differ.")
        key = (
            has_others,
            has_barriers,
            [M.tobytes() for M in (*paid.values(), *(M[0] for M in within.values()))],
        )
        if (kept := self._form) is None or kept[0] != key:  # other threads may replace it
            terms: list[Term] = []
            statements: list[Any] = self.structure.statements
            for k, each in enumerate(statements):
                if isinstance(each, Costs):
                    terms.append(Cost(each.function, paid[k] * 1.0))
                else:
                    terms.append(
                        _sublevel(each, within[k]) if isinstance(each, Bounds) else each.term
                    )
            live = [k for k in paid if terms[k].has_cost]
            is_lone = len(live) == 1 and not has_others and terms[live[0]].norm_weight
            self._form = kept = (
                key,
                ConicRows(
                    terms, self._arguments, self.size, live[0] if is_lone else None, has_barriers
                ),
            )
        return kept[1]

    def _matrices(
        self, form: ConicRows, L: Array, program: ConicProgram, offset: Array
    ) -> Matrices:
        """Those of the last call, if they are the same."""
        K, is_shared = program.K, len(L) == len(program.K) == 1
        kept = self._kept if is_shared else None
        if kept and kept[0] is form and _is_same(L, kept[1]) and _is_same(K, kept[2]):
            return kept[3]
        squares = np.vecdot(offset, offset)
        matrices = Matrices(L[0] if len(L) == 1 else L, program, squares, self.size)
        self._kept = (form, L, K, matrices) if is_shared else None
        return matrices


def is_small(structure: Structure) -> bool:
    """Whether dense arrays suit it."""
    return _entries_of_a_member(structure) > 0


def _entries_of_a_member(structure: Structure) -> int:
    """0 if the model is not small."""
    size, written = structure.space.size, structure.written
    slots = [s for each in (*structure.squares, *structure.statements) for s in each.slots]
    data = sum(slot_count(expr) for slot in slots for expr in slot.expressions)
    curved = [use for use in written.uses if not use.reading.function.is_square]
    is_lone = len(curved) + bool(structure.squares) == 1 and not written.convex
    is_quadratic = is_lone and all(use.reading.is_norm for use in curved)
    if (
        not 0 < size <= (_MOST_UNKNOWNS if is_quadratic else _MOST_CURVED)
        or data * size > _MOST_ENTRIES
    ):
        return 0
    rows = sum(t.size for t in structure.statements if not (is_quadratic and isinstance(t, Costs)))
    order = size + rows * (1 if is_quadratic else 3)
    if size > _MOST_CURVED:  # it is solved together only where the members share their matrices
        return int(data + 20 * order)
    return int(data * size + order**2)


def _is_same(new: Array, old: Array) -> bool:
    return new is old or np.array_equal(new, old)


def _of_slot(slot: Slot) -> Rows:
    return compile_rows(slot.expressions, slot.coordinates)


def _weights(costs: Costs, columns: Array) -> Array:
    """Of each run, from a skeleton's columns for the atoms; NaN in place of a negative one."""
    weights = columns[:, costs.rows, costs.columns] * costs.fixed_factors
    return np.where(weights < 0, np.nan, weights)


def _sublevel(bounds: Bounds, columns: Array) -> Sublevel:
    weights = [_weights(each, columns)[0] for each in bounds.parts]
    rest = columns[0].copy()
    for each in bounds.parts:
        rest[each.rows, each.columns] = 0
    if rest.any() or not all(np.isfinite(own).all() for own in weights):
        raise UnsupportedValueError("The weights within a constraint are not of a form we handle.")
    costs = [Cost(each.function, own) for each, own in zip(bounds.parts, weights, strict=True)]
    return Sublevel(costs, [each.rows for each in bounds.parts], np.zeros(len(rest)))
