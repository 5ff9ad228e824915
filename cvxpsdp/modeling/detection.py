"""Decide whether a CVXPY problem is exactly one that the built-in solvers take.

Anything that is not understood in full raises UnsupportedModelError, with a sentence on why.
"""

from dataclasses import dataclass

import cvxpy as cp

from cvxpsdp.modeling.reading.product_reader import ProductReader
from cvxpsdp.modeling.reading.psdp_constraints import Cone, read_constraints
from cvxpsdp.modeling.reading.psdp_objective import Objective, objective_fields, read_objective
from cvxpsdp.modeling.reading.psdp_variable import read_variable
from cvxpsdp.numerics.status import UnsupportedModelError
from cvxpsdp.numerics.validation import check_finite
from cvxpsdp.procrustes.model import Model


@dataclass(frozen=True)
class Match:
    """A recognised problem: its data, and what is needed to hand the answer back."""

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


def detect(problem: cp.Problem) -> Match:
    """Read a problem at the current values of its Parameters."""
    A = read_variable(problem)
    if not problem.is_dcp():
        raise UnsupportedModelError("It does not follow the DCP rules.")
    reader = ProductReader()
    objective = read_objective(problem, A, reader)
    cone, symmetric, fields = read_constraints(problem, A, reader)
    fields |= objective_fields(objective, A, symmetric)
    model = Model(**fields, lower=cone.lower, symmetric=symmetric, outer=objective.outer)
    for name in ("X", "B", "center", "linear", "lower", "nullspace"):
        if getattr(model, name) is not None:
            check_finite(name, getattr(model, name))
    return Match(model, A, objective, cone)
