"""Read a CVXPY problem as a larger model."""

from dataclasses import dataclass

import cvxpy as cp

from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.expressions.internals import EQUALITIES
from cvxpsdp.expressions.sums import Summand
from cvxpsdp.inputs.refusals import UnsupportedModelError, UnsupportedValueError
from cvxpsdp.model.model import Composite
from cvxpsdp.model.reduction import Reduced, is_semidefinite
from cvxpsdp.procrustes.model import Model
from cvxpsdp.reading.assembly import assemble
from cvxpsdp.reading.statements import Statements
from cvxpsdp.reading.variables import Tie, check_attributes, lay_out, read_ties

# Each norm is a copy with products of its own, which a conic solver does better for very many.
_MOST_NORMS = 32


@dataclass(frozen=True)
class LargerMatch:
    """A recognised larger model: its data, and what is needed to hand the answer back.

    Attributes
    ----------
    certifies_conic
        Whether a conic solver that is named gets our certificate unasked, and not only with `tol`.
    behind
        The reduction of the model as written, if `model` is the pure problem that is left of it.
    """

    model: Composite | Model
    statements: Statements
    coordinates: Coordinates
    ties: list[Tie]
    certifies_conic: bool
    behind: Reduced | None = None


def read_larger(problem: cp.Problem, objective: tuple[list[Summand], float]) -> LargerMatch:
    """Raises UnsupportedModelError unless every term is understood."""
    for variable in problem.variables():
        check_attributes(variable)
    ties = read_ties(problem.constraints)
    statements = Statements(problem, objective, {tie.constraint.id for tie in ties})
    if not statements.cones:
        raise UnsupportedModelError("Nothing in it is constrained to be positive semidefinite.")
    if not (statements.squares or any(not root.is_entrywise for root in statements.roots)):
        raise UnsupportedModelError("It has no least-squares term, such as ||A @ X - B||^2.")
    if len(statements.roots) > _MOST_NORMS:
        raise UnsupportedModelError(f"It has {len(statements.roots)} norms that are not squared.")
    space, coordinates = lay_out(statements.variables, ties)
    model = assemble(statements, space, coordinates)
    for variable in statements.nuclear:
        block = coordinates.blocks[variable.id]
        floors = (cone for cone in model.cones if cone.block == block and cone.sign > 0)
        if not any(is_semidefinite(block, -cone.offset) for cone in floors):
            raise UnsupportedValueError(f"It has the nuclear norm of {variable.name()}, not PSD.")
    return LargerMatch(model, statements, coordinates, ties, _has_only_equalities(problem, model))


def _has_only_equalities(problem: cp.Problem, model: Composite) -> bool:
    """Whether all that it adds to a least-squares fit of one PSD matrix is equalities."""
    is_fit = len(model.space.blocks) == 1 and not (model.norms or model.rows.weight.any())
    is_pure = is_fit and all(cone.block and cone.sign > 0 for cone in model.cones)
    has_equalities = any(type(each) in EQUALITIES for each in problem.constraints)
    return is_pure and has_equalities and bool((model.rows.lower == model.rows.upper).all())
