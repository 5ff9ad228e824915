"""Constraints that only give a name to an expression: residual and epigraph variables, and the
Schur complement that spells out a sum of squares."""

from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import EQUALITIES, INEQUALITIES, PSD, NonNeg, stacked_blocks
from cvxpsdp.expressions.trees import curved_atoms, is_zero, summands
from cvxpsdp.reading.variables import attributes_of


class Definition(NamedTuple):
    """A constraint that holds with equality, and says that factor·(variable − value) is 0."""

    constraint: cp.Constraint
    variable: cp.Variable
    value: cp.Expression
    factor: float


def at_most_zero(constraint: cp.Constraint) -> cp.Expression:
    """The expression of an equality, or the one that an inequality keeps at or below 0."""
    return -constraint.expr if type(constraint) is NonNeg else constraint.expr


def find_definitions(
    objective: cp.Expression, constraints: list[cp.Constraint], kept: set[int]
) -> list[Definition]:
    """The epigraph variables, and then the residual ones. No value of those holds another.

    An epigraph variable occurs only in its constraint and, linearly, in the objective. If its cost
    is not negative, which shows when the weights are bound, nothing is lost by making it tight.
    The variables whose ids are in `kept` stay.
    """
    uses = Counter(v.id for each in constraints for v in each.variables())
    inside = {v.id for atom, _ in curved_atoms(objective).values() for v in atom.variables()}
    paid = {v.id for v in objective.variables() if uses[v.id] == 1} - inside
    epigraphs, residuals = [], []
    for constraint in constraints if paid else ():
        if type(constraint) in INEQUALITIES and curved_atoms(constraint.expr):
            found = _solved(constraint, paid)
            if found and found.factor < 0:
                epigraphs.append(found)
                paid -= {v.id for v in constraint.variables()}
    # A cone on a variable is far cheaper than one on an expression.
    kept = kept | {v.id for each in constraints if type(each) is PSD for v in each.variables()}
    defined: set[int] = set()
    for constraint in constraints:
        ids = {v.id for v in constraint.variables()} if type(constraint) in EQUALITIES else set()
        if len(ids) > 1 and not ids & defined and (found := _solved(constraint, ids - kept)):
            residuals.append(found)
            kept |= ids
            defined.add(found.variable.id)
    return epigraphs + residuals


def _solved(constraint: cp.Constraint, candidates: set[int]) -> Definition | None:
    expr = at_most_zero(constraint)
    terms = summands(expr)
    for k, (v, factor) in enumerate(terms):
        if not (isinstance(v, cp.Variable) and v.id in candidates and factor):
            continue
        others = terms[:k] + terms[k + 1 :]
        if (expr.size > 1 and v.shape != expr.shape) or v.is_complex() != expr.is_complex():
            continue
        if any(each is v for term, _ in others for each in term.variables()):
            continue
        parts = [term if f == -factor else -f / factor * term for term, f in others]
        value = sum(parts[1:], parts[0]) if parts else cp.Constant(0)
        if value.size == v.size == 1 and value.shape != v.shape:
            value = cp.reshape(value, v.shape, order="C")
        allowed = {"complex"} | ({"nonneg"} if value.is_nonneg() else set())
        if value.shape == v.shape and attributes_of(v) <= allowed and not value.is_constant():
            return Definition(constraint, v, value, factor)
    return None


class Schur(NamedTuple):
    """factor·[[t, rᵀ], [r, c·I]] ⪰ 0, or the same with t last, which is ‖r‖²/c ≤ t."""

    inequality: cp.Constraint
    r: cp.Expression
    c: float
    factor: float
    is_last: bool


def find_schur(constraint: cp.Constraint) -> Schur | None:
    """The sum of squares that a semidefinite constraint spells out, if it does."""
    terms = [each for each in summands(constraint.expr) if not is_zero(each[0])]
    if len(terms) != 1 or terms[0][1] <= 0 or constraint.expr.is_complex():
        return None
    blocks = stacked_blocks(terms[0][0])
    if [len(row) for row in blocks] != [2, 2]:
        return None
    for k in (0, 1):
        t, row, column, D = blocks[k][k], blocks[k][1 - k], blocks[1 - k][k], blocks[1 - k][1 - k]
        if t.shape != (1, 1) or not D.is_constant() or D.parameters() or D.size == 1:
            continue
        c = float((values := constant(D))[0, 0])
        if c > 0 and np.count_nonzero(values) == len(values) and (values.diagonal() == c).all():
            is_mirrored = any(
                type(a) is cp.transpose and a.args[0] is b
                for a, b in ((row, column), (column, row))
            )
            r = column if is_mirrored else (column + row.T) / 2
            if r.is_constant():
                return None
            return Schur(cp.sum_squares(r) / c <= t, r, c, terms[0][1], bool(k))
    return None
