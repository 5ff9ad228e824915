"""From the point and the multipliers of a model to the values and duals of the user's problem."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.expressions.affine import evaluate, from_slots, gradient
from cvxpsdp.expressions.internals import EQUALITIES, PSD, SOC, complex_dual_scale, has_boxed_dual
from cvxpsdp.expressions.trees import curved_atoms
from cvxpsdp.linear.argument import spans_of
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.reading.definitions import Schur, at_most_zero
from cvxpsdp.reading.statements import Functional
from cvxpsdp.reading.structure import Structure


def variable_values(structure: Structure, x: Array) -> dict[int, Any]:
    """By the ids of the variables."""
    values = {}
    for variable in structure.written.variables:
        block = structure.coordinates.blocks[variable.id]
        values[variable.id] = block.unpack(x[block.span]).reshape(variable.shape)
    for _, variable, value, _ in reversed(structure.written.definitions):
        values[variable.id] = np.reshape(evaluate(value, values), variable.shape)
    return values


def dual_values(
    constraints: list[cp.Constraint],
    structure: Structure,
    multipliers: list[Array],
    values: dict[int, Any],
) -> dict[int, Any]:
    """By the ids of the constraints, in CVXPY's convention."""
    written = structure.written
    absorbed = (
        _absorbed(structure, multipliers, values)
        if written.definitions or written.ties.rows
        else {}
    )

    def multiplier(key: Any) -> Array:
        number, span = structure.places[key]
        return multipliers[number][span]

    def slots(constraint: cp.Constraint) -> Any:
        """Of an equality or an inequality; or the matrix of a cone."""
        key, total = constraint.id, absorbed.get(constraint.id, 0.0)
        if key in written.restated:
            parts, rows, weights = written.restated[key]
            own = (np.trace(slots(c)).real if type(c) is PSD else slots(c) for c in parts)
            per_run = sum(np.reshape(each, (len(rows), -1)).sum(axis=1) for each in own)
            return np.bincount(rows, np.maximum(per_run, 0) / weights)
        if key not in structure.places:
            return total
        if type(constraint) is PSD and key not in written.stand_ins:
            cone: Any = structure.statements[structure.places[key][0]]
            return -cone.term.frame.unpack(multiplier(key))
        is_level = key in structure.convex_keys
        return total + (-multiplier(key) if is_level else multiplier(key))

    duals = {}
    for constraint in constraints:
        dual, stand_in = slots(constraint), written.stand_ins.get(constraint.id)
        if isinstance(stand_in, Schur):
            r = np.ravel(evaluate(stand_in.r, values)) / -stand_in.c
            v = np.append(r, 1) if stand_in.is_last else np.append(1, r)
            dual = np.outer(v, v) * (np.sum(dual) / stand_in.factor)
        elif type(constraint) is SOC:
            assert stand_in is not None
            (atom,) = curved_atoms(stand_in.expr)
            key = constraint.id if constraint.id in structure.places else 0
            dual = np.append(dual, -multiplier((key, atom)))
        elif type(constraint) is PSD:
            dual = dual * complex_dual_scale() if np.iscomplexobj(dual) else dual
        else:
            dual = from_slots(np.ravel(dual), constraint)
            dual = np.reshape(dual, 1) if has_boxed_dual(constraint) else dual
        duals[constraint.id] = dual
    return duals


def lagrangian_gradient(
    structure: Structure, multipliers: list[Array], values: dict[int, Any]
) -> Array:
    """In the untied layout, without the constraints that the layout of x meets by itself."""
    functionals: list[Functional] = [(structure.written.objective, np.ones(1))]
    for statement, y in zip(structure.statements, multipliers, strict=True):
        functionals += statement.functionals(y)
    for costs in structure.squares:
        pairs = zip(
            costs.slots[0].expressions, costs.entry_weights(structure.versions()), strict=True
        )
        functionals += [(expr, 2 * weights * evaluate(expr, values)) for expr, weights in pairs]
    return _gradient(structure, functionals)


def balancing(rows: Any, slope: Array) -> Array:
    """The multipliers y of least norm for which slope + rowsᵀy is least."""
    rows = scipy.sparse.csr_array(rows)
    lengths = np.sqrt(rows.power(2) @ np.ones(rows.shape[1]))
    lengths[lengths == 0] = 1
    system = rows.T @ scipy.sparse.diags_array(1 / lengths)
    return scipy.sparse.linalg.lsqr(system, -slope, atol=1e-14, btol=1e-14, conlim=0)[0] / lengths


def _gradient(structure: Structure, functionals: list[Functional]) -> Array:
    """Curved atoms are left out, as their own terms stand for them."""
    untied = structure.written.untied
    atoms = [use.atom for use in structure.written.uses]
    wide = untied._replace(
        size=untied.size + max(atom.size for atom in atoms),
        atoms=dict.fromkeys(map(id, atoms), untied.size),
    )
    return gradient(functionals, wide)[: untied.size]


def _absorbed(
    structure: Structure, multipliers: list[Array], values: dict[int, Any]
) -> dict[int, Array]:
    """Those constraints take up what is left of the gradient, in the variables that they remove."""
    written, duals = structure.written, {}
    if not written.ties.rows and all(
        type(d.constraint) not in EQUALITIES for d in written.definitions
    ):
        # An epigraph variable is in nothing else but the objective.
        slope, blocks = (
            _gradient(structure, [(written.objective, np.ones(1))]),
            written.untied.blocks,
        )
        return {c.id: slope[blocks[v.id].span] / -factor for c, v, _, factor in written.definitions}
    slope = lagrangian_gradient(structure, multipliers, values)
    for constraint, variable, _, factor in written.definitions:
        duals[constraint.id] = y = slope[written.untied.blocks[variable.id].span] / -factor
        expr = at_most_zero(constraint)
        slope = slope + _gradient(structure, [(expr, from_slots(y, expr))])
    if written.ties.rows:
        y = balancing(
            scipy.sparse.vstack([M for _, M in written.ties.rows]),
            slope[: written.ties.rows[0][1].shape[1]],
        )
        spans = spans_of([M.shape[0] for _, M in written.ties.rows])
        duals |= {c.id: y[span] for (c, _), span in zip(written.ties.rows, spans, strict=True)}
    return duals
