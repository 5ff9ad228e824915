"""What `PSDPProblem.explain` says."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import is_unset
from cvxpsdp.expressions.internals import EQUALITIES, PSD
from cvxpsdp.expressions.trees import nodes
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.modeling.description import describe
from cvxpsdp.modeling.recognition import Match
from cvxpsdp.modeling.routing import Router
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import Reduced, reduce_model
from cvxpsdp.reading.variables import is_declared_hermitian
from cvxpsdp.small.model import is_small

_UNCHANGED = "with the model unchanged"


def explain(problem: cp.Problem, router: Router) -> str:
    """What was found, the route, and why; a line for each."""
    try:
        match, reduced = router.recogniser.recognise(problem)
    except UnsupportedModelError as reason:
        lines = [f"Not a model for the built-in solvers. {reason}", _conic_route(problem, router)]
        is_unsymmetric = _has_loose_cone(problem)
    else:
        if match.pure:
            lines = [_found(match, reduced), _built_in_route(reduced)]
            is_unsymmetric = not reduced.model.symmetric
        else:
            route = _built_in_route if match.behind else _larger_route
            lines = [describe(match, match.behind or reduced), route(reduced)]
            shrinkage = _shrinking(*router.reduction.apply(problem)[1])
            if not (match.certifies_conic or shrinkage in lines[-1] or shrinkage == _UNCHANGED):
                lines.append(f"If you name SCS or Clarabel, CVXPY runs it, {shrinkage}.")
            if problem.parameters() and not match.behind and is_small(match.structure):
                lines.append(
                    "It is small and has Parameters, so a faster path for loops is tried first."
                )
            is_unsymmetric = _has_loose_cone(problem)
    if any(type(node) is cp.sigma_max for node in nodes([problem.objective, *problem.constraints])):
        lines.append(
            "Note: norm(R) and norm(R, 2) of a matrix are the spectral norm. For the Frobenius "
            'norm, write norm(R, "fro") or sum_squares(R).'
        )
    if is_unsymmetric:
        lines.append(
            "Note: A >> 0 alone does not make A symmetric; it constrains only the symmetric part. "
            "For a symmetric A, declare it with PSD=True or add A == A.T."
        )
    if any(map(is_unset, problem.parameters())):
        lines.append("Note: some Parameters have no value yet, so this holds for typical values.")
    return "\n".join(lines)


def _found(match: Match, reduced: Reduced) -> str:
    model = match.model
    assert isinstance(model, Model)
    n, m = model.X.shape
    product = "A.H @ X" if model.flipped else "A @ X"
    objective = f"||{product} - B||^2"
    if model.ridge:
        objective += f" + {model.ridge:g} ||A{'' if model.center is None else ' - A0'}||^2"
    if model.linear is not None:
        objective += " + <Q, A>"
    cone = ("A" if model.symmetric else "(A + A.H)/2") + (
        " >> 0" if model.lower is None else " >> L"
    )
    if model.nullspace is not None:
        cone += ", A @ V == 0"
        # The reduction has seen only the part of X that lies off V.
        reduced = reduce_model(replace(model, nullspace=None, linear=None), None)
    field = "complex" if match.structure.written.variables[0].is_complex() else "real"
    return (
        f"The pure PSD Procrustes problem: minimise {objective} over {cone}.\n"
        f"A is {field}, {n} x {n}, and X is {n} x {m}, of rank {reduced.spectrum.rank}."
    )


def _built_in_route(reduced: Reduced) -> str:
    if reduced.kernel.closed_form() is not None:
        return "Route: a closed form. A formula gives the answer, so no solver is needed."
    sigma = reduced.sigma
    return (
        f"Route: the built-in solver AN-ADMM, on a {len(sigma)} x {len(sigma)} problem with "
        f"condition number {np.divide(sigma[0], sigma[-1]):.3g}."
    )


def _larger_route(reduced: Reduction) -> str:
    columns, rows = (
        [each[1:] for each in reduced.counts if each[0] == kind] for kind in ("columns", "rows")
    )
    return f"Route: the built-in solver AN-ADMM, {_shrinking(columns, rows)}."


def _conic_route(problem: cp.Problem, router: Router) -> str:
    shrinkage = router.reduction.apply(problem)[1]
    return f"Route: CVXPY's own solvers, with no certificate, {_shrinking(*shrinkage)}."


def _shrinking(columns: Sequence[tuple[int, int]], rows: Sequence[tuple[int, int]]) -> str:
    wide = [f"from {before:,} columns to {after}" for before, after in columns if after < before]
    tall = [f"from {before:,} rows to {after:,}" for before, after in rows if after < before]
    steps = []
    if tall:
        sums = "a sum of squares" if len(tall) == 1 else f"{len(tall)} sums of squares"
        steps.append(f"compressing {sums} {', '.join(tall)}")
    if wide:
        terms = "the data" if len(wide) == 1 else f"the data of {len(wide)} terms"
        steps.append(f"shrinking {terms} {', '.join(wide)}")
    return f"after {' and '.join(steps)}" if steps else _UNCHANGED


def _has_loose_cone(problem: cp.Problem) -> bool:
    """Whether a cone constrains a matrix variable that nothing else could make symmetric."""
    tied = {
        constraint.variables()[0].id
        for constraint in problem.constraints
        if type(constraint) in EQUALITIES and all(arg.variables() for arg in constraint.args)
    }
    return any(
        variable.shape == constraint.shape
        and not (is_declared_hermitian(variable) or variable.is_symmetric() or variable.id in tied)
        for constraint in problem.constraints
        if type(constraint) is PSD
        for variable in constraint.variables()
    )
