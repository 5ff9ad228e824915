"""Decide whether a CVXPY problem is exactly one that the built-in solvers take.

Anything that is not understood in full raises UnsupportedModelError, with a sentence on why.
"""

from dataclasses import dataclass

import cvxpy as cp

from cvxpsdp.core.model import Model, UnsupportedModelError
from cvxpsdp.core.validation import check_finite
from cvxpsdp.modeling.constraints import Cone, read_constraints
from cvxpsdp.modeling.objective import Objective, objective_fields, read_objective
from cvxpsdp.modeling.residuals import ResidualReader
from cvxpsdp.modeling.variable import read_variable


@dataclass(frozen=True)
class Match:
    """A recognised problem: its data, and what is needed to hand the answer back."""

    model: Model
    variable: cp.Variable
    objective: Objective
    cone: Cone


def detect(problem: cp.Problem) -> Match:
    """Read a problem at the current values of its Parameters."""
    A = read_variable(problem)
    if not problem.is_dcp():
        raise UnsupportedModelError("It does not follow the DCP rules.")
    reader = ResidualReader()
    objective = read_objective(problem, A, reader)
    cone, symmetric, fields = read_constraints(problem, A, reader)
    fields |= objective_fields(objective, A, symmetric)
    model = Model(**fields, lower=cone.lower, symmetric=symmetric, outer=objective.outer)
    for name in ("X", "B", "center", "linear", "lower", "nullspace"):
        if getattr(model, name) is not None:
            check_finite(name, getattr(model, name))
    return Match(model, A, objective, cone)
