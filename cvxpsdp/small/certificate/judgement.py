"""The certificate of each member of a stack, on the model as read.

Nothing here trusts a solver or a compression: the objective, the constraints and the gradient of
the Lagrangian are evaluated on the data, at the point that the user gets.
"""

from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.linalg import EPS, EXACT_FIT, TINY, Array
from cvxpsdp.numerics.stacks import put
from cvxpsdp.small.certificate.correction import corrected_fall
from cvxpsdp.small.certificate.feasibility import Constraints
from cvxpsdp.small.fits import Fits
from cvxpsdp.solvers.interior.stacked_systems import substitute, times, transposed_times
from cvxpsdp.terms.interface import Sizes

# Multipliers that are too far from stationary for a proof are moved towards it at most so often.
_MOVES = 5


class Verdicts(NamedTuple):
    """A row for each member. z is for the cones, and then for the equalities.

    A member that is certified also attains its infimum.
    """

    x: Array
    z: Array
    value: Array
    bound: Array
    gap: Array
    violation: Array
    is_certified: Array


def noise(fits: Fits, squares: Array) -> Array:
    """The rounding error of a misfit of this size."""
    data = np.sqrt(np.vecdot(fits.offset, fits.offset))
    return np.asarray(8 * EPS * np.sqrt(squares) * data + (EXACT_FIT * data) ** 2)


def judge(
    fits: Fits, constraints: Constraints, x: Array, z: Array, tol: float, moves: int = _MOVES
) -> Verdicts:
    """Mend the points and judge them. The multipliers z of the cones must be in the dual cones."""
    matrices, program, size = fits.matrices, fits.matrices.program, fits.matrices.size
    x, violation = constraints.mended(fits, x)
    residual, gradient = fits.quadratic(x)
    squares, slack = np.vecdot(residual, residual), times(program.K, x) + fits.d
    linear = fits.linear * x
    own = linear[:, :size].sum(axis=1)
    value, magnitude = squares + own, squares + np.abs(own)
    excess = np.vecdot(z, slack)
    if fits.curved:
        costs, sizes, conjugates, misses = _curved(fits, x[:, :size], z, constraints)
        value, magnitude = value + costs, magnitude + sizes
        excess += costs + conjugates - linear[:, size:].sum(axis=1)
        violation = np.maximum(violation, misses)
    excess = np.abs(excess)

    gradient += fits.linear - transposed_times(program.K, z)
    both = z.copy()
    if (equalities := program.equalities) is not None:
        own, gradient = equalities.multipliers(gradient), equalities.reduced(gradient)
        excess += np.abs(np.vecdot(own, times(program.E, x) + fits.e))
        both = np.hstack([z, own])
    rounding = noise(fits, squares) + 8 * EPS * (magnitude + np.abs(linear[:, :size]).sum(axis=1))
    half = substitute(matrices.R, gradient, transposed=True)
    fall = np.vecdot(half, half) / 2
    move = None
    if size < x.shape[1] or not matrices.is_definite.all():
        is_open = np.broadcast_to(~matrices.is_definite | (size < x.shape[1]), len(x))
        parts = residual, gradient, z, slack, tol * magnitude + rounding
        move = z * np.nan
        fall[is_open], move[is_open] = corrected_fall(
            fits.only(is_open), *(part[is_open] for part in parts)
        )
    excess += fall
    gap = np.maximum(excess - rounding, 0) / (magnitude + TINY)
    is_certified = (gap <= tol) & (violation <= tol) & np.isfinite(value)
    verdicts = Verdicts(x, both, value, value - excess, gap, violation, is_certified)
    if moves and move is not None and (again := np.abs(move).sum(axis=1) > 0).any():
        better = judge(fits.only(again), constraints, x[again], (z + move)[again], tol, moves - 1)
        put(verdicts, again, better)
    return verdicts


def _curved(fits: Fits, x: Array, z: Array, constraints: Constraints) -> Array:
    """Of the curved terms: the cost, its size, the barriers' conjugates, and the violation."""
    total, size, conjugates, violation = figures = np.zeros((4, len(x)))
    for term, M, offset, weight, rows in fits.curved:
        t = times(M, x) + offset
        is_finite = np.isfinite(t).all(axis=1)
        t[~is_finite], violation[~is_finite] = 0, np.inf
        if weight is not None:
            values = term.function.values(t.reshape(*weight.shape, -1))
            cost = np.where(weight != 0, weight * values, 0).sum(axis=1)
            total += cost
            # A logarithm passes through 0, but a relative change in t always costs ⟨z, t⟩.
            size += np.maximum(np.abs(cost), 0 if rows is None else np.vecdot(z[:, rows], t))
        if rows is not None and weight is not None:
            y = np.nan_to_num(-z[:, rows]).reshape(*weight.shape, -1)
            own = term.function.conjugates(y, np.where(weight > 0, weight, 1)[..., None])
            conjugates += np.where(weight != 0, own, 0).sum(axis=1)
        elif term.has_constraint:
            sizes = times(np.abs(M), constraints.scale(x)) + np.abs(offset)
            for k in np.flatnonzero(is_finite):
                own = term.violation(t[k], Sizes(sizes[k], 8 * EPS * sizes[k]))
                violation[k] = np.maximum(violation[k], own)
    return figures
