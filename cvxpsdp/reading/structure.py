"""Compile a CVXPY problem, once: its variables, its terms, and the slots where Parameters enter.

Anything that is not understood in full raises UnsupportedModelError, with a sentence on why.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.linear.argument import Argument
from cvxpsdp.model.model import Composite
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.outer import Outer
from cvxpsdp.reading.slots import Skeleton, Versions, Watch
from cvxpsdp.reading.sorting import Convex, Sorted
from cvxpsdp.reading.statements import (
    Bounds,
    Costs,
    LinearRows,
    MatrixInequality,
    Statement,
    Use,
    checked,
    require_finite,
)

# Up to so many uses of a function are terms of their own, each with its own penalty and
# compression; and up to the second number, if they are longer than the third.
_FEW, _SEVERAL, _LONG = 4, 32, 200


class Structure:
    """All of a problem that no Parameter can change.

    Attributes
    ----------
    written
        The problem's objective and constraints, sorted by what they say.
    objective
        What is minimised, as one row.
    squares
        The costs that make up the misfit.
    statements
        One for each term of the model that `bind` gives.
    places
        The number of the term, and the span in its argument: of a linear, semidefinite or convex
        constraint by its id, and of an atom by that and Python's id. The objective has the id 0.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.written = written = Sorted(problem)
        self.space, self.coordinates = written.space, written.coordinates
        self.statements: list[Statement] = []
        self.places: dict[Hashable, tuple[int, slice]] = {}
        self.convex_keys = {each.key for each in written.convex}
        atoms = [use.atom for use in written.costs]
        self.objective = Skeleton([written.objective], atoms, self.coordinates)

        for key, expr in written.cones:
            self.places[key] = len(self.statements), slice(None)
            self.statements.append(MatrixInequality(expr, self.coordinates))
        # What has Parameters is kept apart, so that the rest is read only once.
        for group in _grouped(written.rows, lambda row: bool(row[1].parameters())):
            rows = LinearRows([(expr, is_equal) for _, expr, is_equal in group], self.coordinates)
            for (key, *_), span in zip(group, rows.spans, strict=True):
                self.places[key] = len(self.statements), span
            self.statements.append(rows)

        def kind(use: Use) -> Hashable:
            return use.has_fixed_weight, bool(use.reading.argument.parameters())

        squares = [use for use in written.costs if use.reading.function.is_square]
        self.squares = [Costs(g, self.objective, self.coordinates) for g in _grouped(squares, kind)]
        for group in _merged([use for use in written.costs if not use.reading.function.is_square]):
            self._place(
                costs := Costs(group, self.objective, self.coordinates), [0] * len(group), 0
            )
            self.statements.append(costs)
        for alike in _grouped(
            written.convex, lambda c: frozenset(u.reading.function for u in c.uses)
        ):
            is_few = _are_few([use for each in alike for use in each.uses[:1]])
            for some in [[each] for each in alike] if is_few else [alike]:
                self._add_bounds(some)

        slots = [self.objective, *(s for t in (*self.squares, *self.statements) for s in t.slots)]
        own = {key: each for slot in slots for key, each in slot.parameters.items()}
        self.parameters = list(({each.id: each for each in problem.parameters()} | own).values())
        self._watch = Watch()

    def versions(self) -> Versions:
        """Of the Parameters. While they are the same, so is the model."""
        return self._watch.versions(self.parameters)

    def linear(self, versions: Versions) -> tuple[Array, float]:
        """The linear term of the objective, and its constant."""
        row = self.objective.read(versions)
        require_finite("the linear term", row.linear.sum() + row.offset[0])
        return row.linear[0], float(row.offset[0])

    def bind(self, versions: Versions | None = None) -> Composite:
        """The model as read, at the current values of its Parameters."""
        versions = self.versions() if versions is None else versions
        misfits = []
        for each in self.squares:
            roots = [np.sqrt(weights) for weights in each.entry_weights(versions)]
            is_plain = all(root.ndim == 0 and root == 1 for root in roots)
            argument = each.slots[0].read(versions, None if is_plain else roots)
            misfits.append(checked("a least-squares term", argument))
        terms, (linear, offset) = [t.bind(versions) for t in self.statements], self.linear(versions)
        misfit = Argument.joined(misfits, self.space.size)
        names = tuple((v.name(), v.name() != f"var{v.id}") for v in self.written.variables)
        model = Composite(self.space, misfit, linear, terms, Outer(offset=offset), names)
        return model.with_lone_norm_squared()

    def _place(self, costs: Costs, keys: list[int], start: int) -> None:
        length = costs.function.spectrum.length
        for key, use, runs in zip(keys, costs.uses, costs.runs, strict=True):
            span = slice(start + runs.start * length, start + runs.stop * length)
            self.places[key, id(use.atom)] = len(self.statements), span

    def _add_bounds(self, constraints: list[Convex]) -> None:
        uses, keys, start = [], {}, 0
        for each in constraints:
            for use in each.uses:
                uses.append(use._replace(rows=use.rows + start))
                keys[id(uses[-1])] = each.key
            start += each.expr.size
        expressions = [each.expr for each in constraints]
        skeleton = Skeleton(expressions, [use.atom for use in uses], self.coordinates)
        bounds = Bounds([Costs(g, skeleton, self.coordinates) for g in _merged(uses)], skeleton)
        for costs, span in zip(bounds.parts, bounds.spans, strict=True):
            self._place(costs, [keys[id(use)] for use in costs.uses], span.start)
        start = bounds.last.start
        for each in constraints:
            self.places[each.key] = (
                len(self.statements),
                slice(start, start := start + each.expr.size),
            )
        self.statements.append(bounds)


def _grouped(items: Iterable[Any], key: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _are_few(uses: list[Use]) -> bool:
    function = uses[0].reading.function
    return len(uses) <= (_SEVERAL if function.spectrum.length > _LONG else _FEW)


def _merged(uses: list[Use]) -> list[list[Use]]:
    """Many uses of one function, as from a Python sum over samples, are one term."""
    groups = []
    for alike in _grouped(uses, lambda use: use.reading.function):
        is_apart = alike[0].reading.function.frame or _are_few(alike)
        groups += [[use] for use in alike] if is_apart else [alike]
    return groups
