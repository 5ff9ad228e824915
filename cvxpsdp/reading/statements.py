"""Sort the objective and the constraints of a larger model into the kinds of term that we take.

Nothing is turned into numbers here: each statement still holds an affine CVXPY expression.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, from_slots, slot_count
from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.functionals import spread
from cvxpsdp.expressions.internals import EQUALITIES, INEQUALITIES, PSD, SOC, NonNeg, kind
from cvxpsdp.expressions.sums import (
    Squares,
    Summand,
    as_squares,
    is_euclidean_norm,
    read_sum,
    square,
)
from cvxpsdp.inputs.refusals import UnsupportedModelError, UnsupportedValueError
from cvxpsdp.model.faces import null_and_range
from cvxpsdp.model.model import Multipliers
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part
from cvxpsdp.reading.psdp_objective import obstacle
from cvxpsdp.reading.psdp_variable import attributes_of
from cvxpsdp.reading.variables import as_multiple

#: From the multipliers of all terms, with each cone's as a matrix, to one constraint's dual.
Dual = Callable[[Multipliers], Any]


class Scalars(NamedTuple):
    """lower ≤ expr ≤ upper, and a cost of weight·|expr|, slot by slot."""

    expr: cp.Expression
    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    weight: Array | float = 0.0


class Root(NamedTuple):
    """The root of a sum of squares or, if `is_entrywise`, the modulus of each complex entry."""

    squares: list[Squares]
    weight: Array
    radius: Array
    is_entrywise: bool = False


class Epigraph(NamedTuple):
    """Σ terms + offset ≤ factor·variable, which is tight as the variable is minimised."""

    variable: cp.Variable
    terms: list[Summand]
    offset: float
    factor: float


class Statements:
    """The terms of a model. `objective` is its cost as a sum, and `skipped` are constraints' ids.

    Attributes
    ----------
    cones
        Expressions whose Hermitian part is PSD.
    nuclear
        Variables whose nuclear norm was taken for their trace, so they must turn out to be PSD.
    duals
        By the id of the constraint.
    """

    def __init__(
        self, problem: cp.Problem, objective: tuple[list[Summand], float], skipped: set[int]
    ) -> None:
        self.squares: list[Squares] = []
        self.linear: list[Summand] = []
        self.scalars: list[Scalars] = []
        self.roots: list[Root] = []
        self.cones: list[cp.Expression] = []
        self.epigraphs: list[Epigraph] = []
        self.nuclear: list[cp.Variable] = []
        self.duals: dict[int, Dual] = {}
        self._problem, self._slots = problem, 0
        terms, self.offset = objective
        for term in terms:
            self._add_cost(term)
        for variable in problem.variables():
            if variable.attributes["PSD"]:
                self.cones.append(variable)
        for number, constraint in enumerate(problem.constraints):
            if constraint.id in self.duals:  # listed twice
                continue
            if constraint.id not in skipped:
                self.duals[constraint.id] = self._add_constraint(constraint, number)
        lifted = {each.variable.id for each in self.epigraphs}
        self.variables = [each for each in problem.variables() if each.id not in lifted]
        for variable in self.variables:
            self._add_declared_bounds(variable)

    def _add_cost(self, term: Summand) -> None:
        expr, weights = term = self._without_nuclear(term)
        if expr.is_affine():
            self.linear.append(term)
            return
        weights, what = weights.real, kind(expr)
        if weights.min() < 0:
            raise UnsupportedModelError(obstacle(term))
        if squares := as_squares(term) or _as_form(term):
            self.squares.append(squares)
        elif squares := _under_root(expr):
            self._add_root([squares], weight=weights.item())
        elif what in ("abs", "norm1") and expr.args[0].is_affine():
            self._add_moduli(
                expr.args[0], weight=weights if what == "abs" else spread(weights, expr)
            )
        else:
            raise UnsupportedModelError(obstacle(term))

    def _without_nuclear(self, term: Summand) -> Summand:
        found = as_multiple(term.expr.args[0]) if kind(term.expr) == "nuclear" else None
        if not found or found[3].any():
            return term
        self.nuclear.append(found[0])
        return Summand(found[0], term.weights * abs(found[1] + found[2]) * np.eye(len(found[3])))

    def _add_declared_bounds(self, variable: cp.Variable) -> None:
        given = attributes_of(variable)
        if given & {"nonneg", "pos"}:
            self._add_scalars(Scalars(variable, lower=0.0))
        if given & {"nonpos", "neg"}:
            self._add_scalars(Scalars(variable, upper=0.0))
        if "bounds" in given:
            lower, upper = (constant(cp.Expression.cast_to_const(b)) for b in variable.bounds)
            self._add_scalars(Scalars(variable, lower, upper))

    def _add_constraint(self, constraint: cp.Constraint, number: int) -> Dual:
        what, dual = type(constraint), None
        if what in EQUALITIES:
            rows = self._add_scalars(Scalars(constraint.expr, 0.0, 0.0))
            return lambda y: from_slots(rows(y), constraint)
        if what is PSD and constraint.expr.ndim == 2 and not constraint.expr.is_constant():
            return self._add_cone(constraint.expr)
        if what in INEQUALITIES:
            expr = -constraint.expr if what is NonNeg else constraint.expr
            dual = self._add_inequality(expr, constraint)
        if what is SOC and constraint.args[0].size == 1:
            bound, vector = constraint.args
            dual = self._add_inequality(cp.norm(cp.vec(vector, order="F")) - bound, constraint)
        if dual is None:
            atoms = {name for arg in constraint.args for name in _curved_atoms(arg)}
            uses = f" has a term in {', '.join(sorted(atoms))} that" if atoms else ""
            raise UnsupportedModelError(
                f"Constraint {number} ({what.__name__}){uses} is not of a form that we handle."
            )
        return lambda y: from_slots(np.ravel(dual(y)), constraint.args[0] if what is SOC else expr)

    def _add_inequality(self, expr: cp.Expression, constraint: cp.Constraint) -> Dual | None:
        """expr ≤ 0."""
        if expr.is_affine():
            return None if expr.is_complex() else self._add_scalars(Scalars(expr, upper=0.0))
        dual = self._add_convex(expr, constraint) if expr.size == 1 else None
        return dual or self._add_entry_bounds(expr)

    def _add_convex(self, expr: cp.Expression, constraint: cp.Constraint) -> Dual | None:
        terms, offset = read_sum(expr)
        if not math.isfinite(offset):
            raise UnsupportedValueError("A constraint has a constant that is not finite.")
        terms = [self._without_nuclear(term) for term in terms]
        curved = [term for term in terms if not term.expr.is_affine()]
        flat = [term for term in terms if term.expr.is_affine()]
        if not curved:
            return self._add_scalars(Scalars(_total(flat, offset), upper=0.0))
        atom, weight = curved[0].expr, float(curved[0].weights.real.max())
        if not weight > 0:
            return None
        if len(curved) == 1 and kind(atom) == "lambda_max" and atom.args[0].is_affine():
            return self._add_eigenvalue_bound(atom.args[0], _total(flat, offset) / -weight, weight)
        if flat:
            return self._add_epigraph(curved, flat, offset, constraint)
        root = _under_root(atom) if len(curved) == 1 else None
        squares = [each for term in curved if (each := as_squares(term))]
        if root is None and len(squares) < len(curved):
            return None
        if offset >= 0:
            raise UnsupportedValueError("It bounds a norm by a number that is not positive.")
        radius = -offset / weight if root else math.sqrt(-offset)
        multiplier = self._add_root([root] if root else squares, radius=radius)
        return lambda y: multiplier(y) / (weight if root else 2 * radius)

    def _add_eigenvalue_bound(self, M: cp.Expression, bound: cp.Expression, weight: float) -> Dual:
        # CVXPY's atom also makes its argument Hermitian.
        found = as_multiple(M)
        is_hermitian = found and found[0].is_hermitian() and (found[3] == found[3].conj().T).all()
        if not (M.is_hermitian() or is_hermitian):
            self._add_scalars(Scalars(M - M.H, 0.0, 0.0))
        matrix = self._add_cone(bound * np.eye(M.shape[0]) - M)
        return lambda y: max(np.trace(matrix(y)).real, 0.0) / weight

    def _add_epigraph(
        self, curved: list[Summand], flat: list[Summand], offset: float, constraint: cp.Constraint
    ) -> Dual | None:
        t, factor = flat[0].expr, -float(flat[0].weights.real.max())
        if len(flat) > 1 or not isinstance(t, cp.Variable) or t.size > 1 or not factor > 0:
            return None
        cost = sum(term.weights.real.item() for term in self.linear if term.expr is t)
        # The terms are nonnegative, so with such an offset the variable is too.
        is_free = attributes_of(t) <= ({"nonneg"} if offset >= 0 else set())
        if not (cost > 0 and is_free and self._uses(constraint)[t.id] == 0):
            return None
        self.linear = [term for term in self.linear if term.expr is not t]
        for term in curved:
            if any(each is t for each in term.expr.variables()):
                raise UnsupportedModelError(f"{t.name()} stands on both sides of a constraint.")
            self._add_cost(Summand(term.expr, term.weights * (cost / factor)))
        self.offset += offset * cost / factor
        self.epigraphs.append(Epigraph(t, curved, offset, factor))
        return lambda y: cost / factor

    def _uses(self, constraint: cp.Constraint) -> Counter[int]:
        """How often each variable occurs in the other constraints and inside the costs' atoms."""
        costs = [term.expr for term in read_sum(self._problem.objective.expr)[0]]
        places = [each for each in self._problem.constraints if each is not constraint]
        places += [each for each in costs if not isinstance(each, cp.Variable)]
        return Counter(variable.id for place in places for variable in place.variables())

    def _add_entry_bounds(self, expr: cp.Expression) -> Dual | None:
        """A constant bound on abs, norm_inf, max or min of something affine."""
        pieces, offset = Affine.of([expr])
        atom, row, entry, value, *_ = pieces[0]
        is_entrywise = np.array_equal(row, entry) and len(row) == atom.size == expr.size
        if len(pieces) > 1 or not (pieces[0].is_plain and is_entrywise and value.all()):
            return None
        what, inner = kind(atom), atom.args[0]
        if what not in ("abs", "norm_inf", "max", "min") or not inner.is_affine():
            return None
        factor = np.empty(expr.size)
        factor[row] = value.real
        owner = np.arange(atom.size)
        owner = owner.reshape(inner.shape) if what == "abs" else spread(owner, atom)
        bound = (-offset / factor)[owner]
        if what in ("max", "min"):
            sides = {"upper" if what == "max" else "lower": bound}
            rows = self._add_scalars(Scalars(inner, **sides))
        else:
            rows = self._add_moduli(inner, radius=bound)
        return lambda y: np.bincount(owner.ravel(), np.abs(rows(y))) / np.abs(factor)

    def _add_moduli(self, expr: cp.Expression, weight: Any = 0.0, radius: Any = math.inf) -> Dual:
        if not expr.is_complex():
            return self._add_scalars(Scalars(expr, -radius, radius, weight))
        if np.min(radius) <= 0:
            raise UnsupportedValueError("It bounds a modulus by a number that is not positive.")
        weight, radius = (np.broadcast_to(each, expr.shape).ravel() for each in (weight, radius))
        self.roots.append(Root([Squares(expr, np.ones(()))], weight, radius, is_entrywise=True))
        number = len(self.roots) - 1
        return lambda y: y.norms[number]

    def _add_root(
        self, squares: list[Squares], weight: float = 0.0, radius: float = math.inf
    ) -> Dual:
        self.roots.append(Root(squares, np.full(1, weight), np.full(1, radius)))
        number = len(self.roots) - 1
        return lambda y: y.norms[number]

    def _add_scalars(self, scalars: Scalars) -> Dual:
        self.scalars.append(scalars)
        span = slice(self._slots, self._slots + slot_count(scalars.expr))
        self._slots = span.stop
        return lambda y: y.rows[span]

    def _add_cone(self, expr: cp.Expression) -> Dual:
        self.cones.append(expr)
        number = len(self.cones) - 1
        return lambda y: y.cones[number]


def _as_form(term: Summand) -> Squares | None:
    """quad_form(R, P) for a constant P = FFᴴ, as ‖FᴴR‖²."""
    if kind(term.expr) != "quad_form" or not term.expr.args[1].is_constant():
        return None
    R, P = term.expr.args[0], constant(term.expr.args[1])
    if not R.is_affine():
        return None
    if not np.isfinite(P).all() or (parts := null_and_range(hermitian_part(P))) is None:
        raise UnsupportedValueError("It has a quad_form whose matrix is not PSD to rounding.")
    F = parts[1] if parts[1].size else np.zeros((R.size, 1))
    return Squares(adjoint(F) @ cp.vec(R, order="F"), term.weights.real.reshape(()))


def _under_root(expr: cp.Expression) -> Squares | None:
    return square(expr, np.ones(())) if is_euclidean_norm(expr) and expr.size == 1 else None


def _total(terms: list[Summand], offset: float) -> cp.Expression:
    parts = (cp.sum(cp.multiply(weights, expr)) for expr, weights in terms)
    return sum(
        (cp.real(each) if each.is_complex() else each for each in parts), cp.Constant(offset)
    )


def _curved_atoms(expr: cp.Expression) -> set[str]:
    if expr.is_affine():
        return set()
    inner = {name for arg in expr.args for name in _curved_atoms(arg)}
    return inner if expr.is_atom_affine() else {type(expr).__name__.removesuffix("Approx"), *inner}
