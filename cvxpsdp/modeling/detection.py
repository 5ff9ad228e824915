"""Decide whether a CVXPY problem is exactly one that the built-in solvers take.

Anything that is not understood in full raises UnsupportedModelError, with a sentence on why.
"""

import contextlib
from dataclasses import dataclass

import cvxpy as cp

from cvxpsdp.expressions.internals import PSD
from cvxpsdp.expressions.product_reader import ProductReader
from cvxpsdp.expressions.sums import Summand, read_sum
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import check_finite
from cvxpsdp.procrustes.model import Model
from cvxpsdp.reading.larger import LargerMatch, read_larger
from cvxpsdp.reading.psdp_constraints import Cone, read_constraints
from cvxpsdp.reading.psdp_objective import Objective, objective_fields, read_objective
from cvxpsdp.reading.psdp_variable import read_variable


@dataclass(frozen=True)
class Match:
    """A recognised pure problem: its data, and what is needed to hand the answer back."""

    model: Model
    variable: cp.Variable
    objective: Objective
    cone: Cone

    @property
    def certifies_conic(self) -> bool:
        """Whether a conic solver that is named gets our reduction and certificate, unasked.

        Otherwise it gets them only when `tol` is given, and else runs through CVXPY.
        """
        return True


def detect(problem: cp.Problem, *, may_be_pure: bool = True) -> Match | LargerMatch:
    """Read a problem at the current values of its Parameters."""
    is_declared = any(each.attributes["PSD"] for each in problem.variables())
    if not (is_declared or any(map(_may_be_cone, problem.constraints))):
        raise UnsupportedModelError("Nothing in it is constrained to be positive semidefinite.")
    if not problem.is_dcp():
        raise UnsupportedModelError("It does not follow the DCP rules.")
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    terms, offset = read_sum(problem.objective.expr, sign)
    if may_be_pure:
        with contextlib.suppress(UnsupportedModelError):
            return _read_pure(problem, terms, offset)
    return read_larger(problem, (terms, offset))


def _may_be_cone(constraint: cp.Constraint) -> bool:
    return type(constraint) is PSD or (constraint.size == 1 and cp.lambda_max in constraint.atoms())


def _read_pure(problem: cp.Problem, terms: list[Summand], offset: float) -> Match:
    A, reader = read_variable(problem), ProductReader()
    cone, symmetric, fields = read_constraints(problem, A, reader)
    objective = read_objective(terms, offset, A, reader)
    fields |= objective_fields(objective, A, symmetric)
    model = Model(**fields, lower=cone.lower, symmetric=symmetric, outer=objective.outer)
    for name in ("X", "B", "center", "linear", "lower", "nullspace"):
        if getattr(model, name) is not None:
            check_finite(name, getattr(model, name))
    return Match(model, A, objective, cone)
