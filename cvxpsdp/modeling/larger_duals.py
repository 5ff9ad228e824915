"""The values of a larger model's variables, and the duals of its constraints as written."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import evaluate
from cvxpsdp.expressions.internals import PSD, SOC, complex_dual_scale
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.model.terms import Lengths
from cvxpsdp.numerics.linalg import adjoint, norm, square_norm
from cvxpsdp.reading.assembly import assemble
from cvxpsdp.reading.larger import LargerMatch
from cvxpsdp.reading.variables import lay_out
from cvxpsdp.results.larger import Answer, CompositeDetails
from cvxpsdp.results.result import PSDPResult


def answer_in(match: LargerMatch, result: PSDPResult) -> Answer | None:
    """The point and the multipliers of the model as written; None if it has no solution."""
    if isinstance(result._details, CompositeDetails):
        return result._details.answer
    reduced = match.behind
    assert reduced is not None
    model, ((number, cone),) = reduced.model, reduced.cones.items()
    assert cone.block is not None
    x = np.zeros(model.space.size)
    x[cone.block.span] = cone.block.pack(result.A)
    dual = {number: cone.frame.pack(result.dual) / cone.sign}
    x = reduced.restored(x)
    slope = model.outer.slope(
        square_norm(model.misfit(x) - model.misfit.target) + model.misfit.rest
    )
    return Answer(model.space.blocks, x, reduced.multipliers(np.zeros(0), dual, {}), slope, x, [])


def larger_values(match: LargerMatch, answer: Answer) -> dict[int, Any]:
    """By the ids of the variables."""
    values = {}
    for variable in match.statements.variables:
        block = match.coordinates.blocks[variable.id]
        values[variable.id] = block.unpack(answer.x[block.span]).reshape(variable.shape)
    for variable, terms, offset, factor in match.statements.epigraphs:
        total = sum(np.sum(weights * evaluate(expr, values)).real for expr, weights in terms)
        values[variable.id] = np.full(variable.shape, (total + offset) / factor)
    return values


def larger_duals(
    problem: cp.Problem, match: LargerMatch, answer: Answer, values: dict[int, Any]
) -> dict[int, Any]:
    """By the ids of the constraints."""
    frames = (Block(each.shape, HERMITIAN, each.is_complex()) for each in match.statements.cones)
    pairs = zip(frames, answer.multipliers.cones, strict=True)
    multipliers = answer.multipliers._replace(cones=[frame.unpack(Z) for frame, Z in pairs])
    duals = _tie_duals(match, answer, values) if match.ties else {}
    for constraint in problem.constraints:
        if constraint.id in duals:
            continue
        dual = match.statements.duals[constraint.id](multipliers)
        if type(constraint) is PSD and constraint.expr.is_complex():
            dual = dual * complex_dual_scale()
        if type(constraint) is SOC:
            vector = np.ravel(evaluate(constraint.args[1], values))
            dual = np.ravel(dual) * np.append(1, -vector / (norm(vector) or 1))
        elif not constraint.shape and cp.quad_over_lin in constraint.atoms():
            dual = np.reshape(dual, 1)  # as CVXPY has it
        duals[constraint.id] = dual
    return duals


def _tie_duals(match: LargerMatch, answer: Answer, values: dict[int, Any]) -> dict[int, Any]:
    """A tie takes up the part of the Lagrangian's gradient that would break the symmetry."""
    space, coordinates = lay_out(match.statements.variables, [])
    model, y = assemble(match.statements, space, coordinates), answer.multipliers
    blocks = coordinates.blocks
    x = np.concatenate(
        [block.pack(values[key].reshape(block.shape)) for key, block in blocks.items()]
    )
    gradient = model.misfit.adjoint(2 * answer.slope * (model.misfit(x) - model.misfit.target))
    gradient += model.linear + model.rows.matrix.T @ y.rows
    for cone, Z in zip(model.cones, y.cones, strict=True):
        gradient -= cone.map.adjoint(Z)
    for number, norms in enumerate(model.norms):
        term = Lengths(number, norms)
        gradient += term.adjoint(term.resized(term.argument(x), term.weight + y.norms[number]))
    duals = {}
    for constraint, variable, kind, factor in match.ties:
        G = blocks[variable.id].unpack(gradient[blocks[variable.id].span])
        duals[constraint.id] = (kind * adjoint(G) - G) / (4 * factor)
    return duals
