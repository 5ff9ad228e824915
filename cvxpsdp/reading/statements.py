"""The terms of a compiled model, each with its slots. Binding one gives a term with numbers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Coordinates, from_slots, slot_count
from cvxpsdp.expressions.arguments import read_argument, read_hermitian, read_rows
from cvxpsdp.inputs.refusals import UnsupportedValueError
from cvxpsdp.linear.argument import Argument, end_to_end, spans_of
from cvxpsdp.linear.maps import Explicit
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.reading.slots import ArgumentSlot, Skeleton, Slot, Versions
from cvxpsdp.terms.function import Reading
from cvxpsdp.terms.interface import Applied
from cvxpsdp.terms.kinds.cost import Cost
from cvxpsdp.terms.kinds.intervals import Intervals
from cvxpsdp.terms.kinds.semidefinite import Semidefinite
from cvxpsdp.terms.kinds.sublevel import Sublevel

#: An expression, and weights in its shape: together Re⟨weights, expression⟩.
Functional = tuple[cp.Expression, Any]


class Use(NamedTuple):
    """An atom in a skeleton, with the row that each of its entries stands in."""

    atom: cp.Expression
    reading: Reading
    rows: Array
    has_fixed_weight: bool


class Statement(ABC):
    """A term, with an argument of this size, that is yet to be given its Parameters' values."""

    size: int
    slots: Sequence[Slot]

    @abstractmethod
    def bind(self, versions: Versions) -> Applied:
        """The term as read."""

    @abstractmethod
    def functionals(self, y: Array) -> list[Functional]:
        """⟨y, t⟩, on the user's own expressions."""


class LinearRows(Statement):
    """Expressions that are 0, or at most 0, slot by slot."""

    slots: list[ArgumentSlot]

    def __init__(self, rows: list[tuple[cp.Expression, bool]], coordinates: Coordinates) -> None:
        expressions, self.spans = [e for e, _ in rows], spans_of([slot_count(e) for e, _ in rows])
        self.slots = [ArgumentSlot(expressions, coordinates, _rows, is_in_slots=False)]
        lower = [np.full(slot_count(e), 0.0 if is_equal else -np.inf) for e, is_equal in rows]
        self.size = self.spans[-1].stop
        self.term = Intervals(end_to_end(lower), np.zeros(self.size))

    def bind(self, versions: Versions) -> Applied:
        argument, term = self.slots[0].read(versions), self.term
        if not np.isfinite(argument.target).all():
            # An infinite constant in an inequality switches it off.
            is_off = (argument.target == np.inf) & (term.lower == -np.inf)
            require_finite("a constraint", argument.target[~np.isinf(argument.target)])
            if np.isinf(argument.target[~is_off]).any():
                raise UnsupportedValueError("A constraint has a constant that is not finite.")
            argument = argument.shifted(np.where(is_off, 0, -argument.target))
            term = Intervals(term.lower, np.where(is_off, np.inf, 0))
        return Applied(term, [checked("a constraint", argument)])

    def functionals(self, y: Array) -> list[Functional]:
        return _in_shapes(self.slots[0].expressions, y)


class MatrixInequality(Statement):
    """The Hermitian part of an expression is PSD."""

    slots: list[ArgumentSlot]

    def __init__(self, expr: cp.Expression, coordinates: Coordinates) -> None:
        self.expr, self.term = expr, Semidefinite(Block(expr.shape, HERMITIAN, expr.is_complex()))
        self.size = self.term.size
        self.slots = [ArgumentSlot([expr], coordinates, _hermitian, is_in_slots=False)]

    def bind(self, versions: Versions) -> Applied:
        return Applied(
            self.term, [checked("a semidefinite constraint", self.slots[0].read(versions))]
        )

    def functionals(self, y: Array) -> list[Functional]:
        return [(self.expr, self.term.frame.unpack(y))]


class Costs(Statement):
    """Uses of one function, as one term. Their weights are in the `skeleton`."""

    slots: list[ArgumentSlot]

    def __init__(self, uses: list[Use], skeleton: Skeleton, coordinates: Coordinates) -> None:
        self.uses, self.skeleton, self.function = uses, skeleton, uses[0].reading.function
        expressions, frame = [use.reading.argument for use in uses], self.function.frame
        reader = read_argument if frame is None else _hermitian
        self.slots = [ArgumentSlot(expressions, coordinates, reader, is_in_slots=frame is None)]
        #: Where the weight of each run is in the skeleton, and where each use's runs are.
        self.rows = end_to_end([use.rows[use.reading.entry] for use in uses])
        self.columns = end_to_end(
            [skeleton.first_columns[id(use.atom)] + use.reading.entry for use in uses]
        )
        self.runs = spans_of([len(use.reading.entry) for use in uses])
        self.size = len(self.rows) * self.function.spectrum.length
        self.fixed_factors = self._factors() if self.has_fixed_factors else None

    @property
    def has_fixed_factors(self) -> bool:
        return not any(callable(use.reading.factor) for use in self.uses)

    def weights(self, versions: Versions) -> Array:
        """One for each run."""
        factors = self._factors() if self.fixed_factors is None else self.fixed_factors
        weights = np.ravel(self.skeleton.read(versions).weights[self.rows, self.columns]) * factors
        require_finite("a weight", weights)
        if weights.min() < 0:
            raise UnsupportedValueError(f"It has {self.function.words} with a negative weight.")
        return weights

    def entry_weights(self, versions: Versions) -> list[Array]:
        """For each use, its weights in the shape of its argument; 0-D if they are all the same."""
        weights, out = self.weights(versions), []
        for use, span in zip(self.uses, self.runs, strict=True):
            own, expr = weights[span], use.reading.argument
            is_even = len(own) == 1 or (own == own[0]).all()
            out.append(
                np.array(own[0])
                if is_even
                else own.repeat(expr.size // len(own)).reshape(expr.shape)
            )
        return out

    def bind(self, versions: Versions) -> Applied:
        term = Cost(self.function, self.weights(versions))
        return Applied(term, [checked(self.function.words, self.slots[0].read(versions))])

    def functionals(self, y: Array) -> list[Functional]:
        expressions, frame = self.slots[0].expressions, self.function.frame
        return [(expressions[0], frame.unpack(y))] if frame else _in_shapes(expressions, y)

    def _factors(self) -> Array:
        factors = [use.reading.factor for use in self.uses]
        own = [self.function.sign * (each() if callable(each) else each) for each in factors]
        return np.repeat(own, [span.stop - span.start for span in self.runs])


class Bounds(Statement):
    """Convex inequalities: the rows of a skeleton are at most 0."""

    def __init__(self, parts: list[Costs], skeleton: Skeleton) -> None:
        self.parts, self.skeleton = parts, skeleton
        self.slots = [skeleton, *(each.slots[0] for each in parts)]
        sizes = [each.size for each in parts]
        *self.spans, self.last = spans_of([*sizes, sum(e.size for e in skeleton.expressions)])
        self.size = self.last.stop
        pairs = (np.stack([each.rows, each.columns]) for each in parts)
        self._places = tuple(np.unique(np.hstack(list(pairs)), axis=1))

    def bind(self, versions: Versions) -> Applied:
        rows = self.skeleton.read(versions)
        require_finite("a constraint", rows.offset[~np.isinf(rows.offset)])
        if np.isinf(rows.offset).any():
            raise UnsupportedValueError("A constraint has a constant that is not finite.")
        if (rows.weights != 0).sum() > np.count_nonzero(np.ravel(rows.weights[self._places])):
            raise UnsupportedValueError("One entry of an atom stands in several inequalities.")
        applied = [each.bind(versions) for each in self.parts]
        costs: list[Any] = [each.term for each in applied]
        level = checked("a constraint", Argument.of(Explicit(-rows.linear), -rows.offset))
        is_constant = level.magnitudes(np.ones(level.size)) == 0
        if all(each.floor == 0 for each in costs) and (is_constant & (rows.offset >= 0)).any():
            raise UnsupportedValueError(
                "It bounds a norm or a loss by a number that is not positive."
            )
        term = Sublevel(
            costs, [each.rows for each in self.parts], np.zeros(len(level)), is_constant
        )
        return Applied(term, [*(each.argument for each in applied), level])

    def functionals(self, y: Array) -> list[Functional]:
        pairs = zip(self.parts, self.spans, strict=True)
        own = [each for part, span in pairs for each in part.functionals(y[span])]
        return own + _in_shapes(self.skeleton.expressions, -y[self.last])


def checked(what: str, argument: Argument) -> Argument:
    """The argument, if its data is finite. A map is looked at once."""
    if not all(each.remember(_is_finite) for each in argument.maps):
        require_finite(what, np.nan)
    require_finite(what, argument.target)
    return argument


def require_finite(what: str, data: Array | float) -> None:
    if not np.isfinite(data).all():
        raise ValueError(f"The data must be finite, but {what} holds NaN or an infinity.")


def _is_finite(each: Any) -> bool:
    return bool(np.isfinite(each.column_squares()).all())


def _in_shapes(expressions: list[cp.Expression], y: Array) -> list[Functional]:
    spans = spans_of([slot_count(expr) for expr in expressions])
    return [(e, from_slots(y[span], e)) for e, span in zip(expressions, spans, strict=True)]


def _rows(expressions: list[cp.Expression], _: Any, coordinates: Coordinates) -> Argument:
    return read_rows(expressions, coordinates)


def _hermitian(expressions: list[cp.Expression], _: Any, coordinates: Coordinates) -> Argument:
    return read_hermitian(expressions[0], coordinates)
