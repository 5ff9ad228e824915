"""A point of about the size of the solution, from which the first penalties are chosen."""

import numpy as np

from cvxpsdp.linear.argument import end_to_end
from cvxpsdp.linear.space import HERMITIAN
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, norm, square_norm
from cvxpsdp.terms.interface import Sizes

# The multiples of a ray that are tried, once the arguments along it are of size 1.
_MULTIPLES = np.logspace(-16, 16, 17)


def first_guess(reduced: Reduction) -> Array:
    """One step of steepest descent on the data; or, with none, the best of some diagonal matrices.

    Unless there is a misfit, whose basis sees to that, each coordinate is in its own unit.
    """
    misfit, pieces = reduced.misfit, [p for _, each in reduced.others for p in each.pieces]
    if (slope := misfit.adjoint(misfit.target)).any():
        return slope * (norm(slope) / norm(misfit(slope))) ** 2
    for each in (*pieces, reduced.scalars.typical):
        if (slope := each.adjoint(each.target)).any():
            step = slope / np.where(slope != 0, each.column_squares(), 1)
            return step * (slope @ step / square_norm(each(step)))
    return _along_diagonals(reduced)


@np.errstate(all="ignore")
def _along_diagonals(reduced: Reduction) -> Array:
    linear, arguments = reduced.model.linear, [each.argument for _, each in reduced.others]
    squares = sum((each.column_squares() for each in arguments), reduced.misfit.column_squares())
    ray = np.zeros(len(linear))
    for block in reduced.model.space.blocks:
        if block.kind == HERMITIAN:
            own = squares[index := block.start + block.diagonal]
            own = linear[index] ** 2 if (linear[index] > 0).all() else own
            ray[index] = np.where(own > 0, own, own.max() or 1) ** -0.5
    if not norm(image := end_to_end([each(ray) for each in arguments])):
        return np.ones(len(linear))
    ray *= np.sqrt(len(image)) / norm(image)
    paid = [(each, each.argument(ray)) for each in reduced.terms if each.term.has_cost]
    bounds = [(each, each.argument(ray)) for _, each in reduced.others if each.term.has_constraint]
    slope, curvature = linear @ ray, square_norm(reduced.misfit(ray))

    def value(a: float) -> float:
        for each, t in bounds:
            if each.term.violation(t := a * t - each.argument.target, Sizes(abs(t), 0 * t)) > 0:
                return np.inf
        costs = (each.term.cost(a * t - each.argument.target) for each, t in paid)
        return float(a * slope + a * a * curvature + sum(costs))

    values = np.array([value(a) for a in _MULTIPLES])
    best = int(values.argmin())
    is_inside = values[best] + 1e-3 * abs(values[best]) < min(values[0], values[-1])
    return ray * _MULTIPLES[best] if is_inside else ray
