"""A bound where the quadratic cannot take up the gradient r that the multipliers z leave.

For z inside the dual cones, let B be such that z + Bᵀv is inside too whenever ‖v‖ ≤ 0.7: it comes
from the Hessian of the cones' barrier. With (τH + KᵀBᵀBK)δ = r, moving z by BᵀBKδ and x by −τδ
makes the gradient vanish. If λ² = rᵀδ, then ‖BKδ‖ ≤ λ, and the Lagrangian falls by at most
λ‖Bs‖ + τλ²/2 on the way, where s is the slack. On a cone with a barrier of weight w, s − w·z⁻¹
takes the place of s, and the barrier's conjugate adds at most w‖v‖²/(2 − 2‖v‖) for that cone's v.

Multipliers that are strictly inside and leave no gradient also show that the good points form a
bounded set, and so that the infimum is attained.
"""

import numpy as np

from cvxpsdp.linear.conic import EXPONENTIAL, NONNEGATIVE, SECOND_ORDER, ConeRows
from cvxpsdp.numerics.linalg import EPS, Array, triangle
from cvxpsdp.small.fits import Fits
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.spectral import eigenvalue_rows
from cvxpsdp.solvers.interior.stacked_systems import each, times, transposed_times

_REACH = 0.7
# From further off than this, a few damped moves would not be enough.
_HOPELESS = 10.0
# The gradient is taken to be off by this part of its terms. A direction that only rounding holds
# then gives λ > 1.
_ROUNDING = 32 * EPS


def corrected_fall(
    fits: Fits, residual: Array, gradient: Array, z: Array, slack: Array, allowance: Array
) -> tuple[Array, Array]:
    """The fall, or infinity; and then a shorter move of z, after which another try may succeed.

    Of the `allowance`, which is τ, less than a quarter is spent.
    """
    L, program, count = fits.matrices.L, fits.matrices.program, len(z)
    rows = np.concatenate([program.K + np.zeros((count, 1, 1)), slack[..., None]], axis=2)
    rows = _all_scaled(program, z, rows)
    if (barriers := fits.barriers()) is not None:
        own = eigenvalue_rows(program.groups)
        rows[:, own, -1] -= barriers[:, own]
    reach = np.linalg.norm(rows[..., -1], axis=1)
    A = np.concatenate(
        [rows[..., :-1], np.sqrt(2 * allowance)[:, None, None] * fits.matrices.short_L], axis=1
    )

    sizes = np.linalg.norm(A, axis=1)
    noise = sizes + np.abs(fits.linear) + transposed_times(np.abs(program.K), np.abs(z))
    noise += 2 * transposed_times(np.abs(L), np.abs(residual))
    if (equalities := program.equalities) is not None:
        along, across = equalities.along, equalities.across
        weights = times(np.abs(along), noise)
        noise = noise + transposed_times(np.abs(across), weights)
        A = np.concatenate([A - A @ along.mT @ across, weights[..., None] * across], axis=1)
    if A.shape[1] < A.shape[2]:
        return np.full(count, np.inf), z * np.nan
    inverse = each(np.linalg.inv, triangle(A))
    half = transposed_times(inverse, gradient)
    doubt = _ROUNDING * np.linalg.norm(transposed_times(np.abs(inverse), noise), axis=1)
    length, move = np.linalg.norm(half, axis=1) + doubt, z * np.nan
    v = times(rows[..., :-1], times(inverse, half))
    if (is_near := (length > _REACH) & (length < _HOPELESS) & (doubt < _REACH)).any():
        identity = np.broadcast_to(np.eye(z.shape[1]), (is_near.sum(), z.shape[1], z.shape[1]))
        move[is_near] = transposed_times(_all_scaled(program, z[is_near], identity), v[is_near])
        move /= 1 + length[:, None]
    fall = length * reach + allowance * length**2 / 2
    if barriers is not None:
        bend = np.sqrt(np.vecdot(barriers * v, v)) + np.sqrt(barriers.max(axis=1)) * doubt
        fall += bend**2 / (2 * (1 - _REACH))
    return np.where(length <= _REACH, fall, np.inf), move


def _all_scaled(program: Arranged, z: Array, rows: Array) -> Array:
    parts = [rows[:, :0]]
    for cone, span in program.groups:
        own = z[:, span].reshape(len(z), cone.repeats, cone.length)
        part = _scaled(cone, own, rows[:, span].reshape(*own.shape, -1))
        parts.append(part.reshape(len(z), cone.size, -1))
    return np.concatenate(parts, axis=1)


def _scaled(cone: ConeRows, z: Array, rows: Array) -> Array:
    """B times the rows of each cone; NaN unless z is strictly inside."""
    if cone.kind == NONNEGATIVE:
        return np.asarray(np.where(z > 0, z, np.nan)[..., None] * rows)
    if cone.frame is not None:
        F = each(np.linalg.cholesky, cone.frame.unpack(z))
        return np.asarray(cone.frame.congruence(F) @ rows)
    if cone.kind == SECOND_ORDER:  # the radius times the rotation that takes (1, 0, …) to z
        tail, z = np.linalg.norm(z[..., None, 1:], axis=-1, keepdims=True), z[..., None]
        radius = np.sqrt(z[..., :1, :] - tail) * np.sqrt(z[..., :1, :] + tail)
        head = z.mT @ rows
        rotated = radius * rows + z * (head + radius * rows[..., :1, :]) / (radius + z[..., :1, :])
        rotated[..., :1, :] = head
        return np.asarray(rotated)
    return np.asarray(each(np.linalg.inv, triangle(_barrier_root(cone, z))).mT @ rows)


def _barrier_root(cone: ConeRows, z: Array) -> Array:
    """C with CᵀC the Hessian of a barrier of the dual exponential or power cone.

    Each is −Σ log ψ, over concave ψ whose Hessians have rank 1 and over two of the entries.
    """
    a, b, c = np.moveaxis(z, -1, 0)
    zero, one = np.zeros(a.shape), np.ones(a.shape)
    if cone.kind == EXPONENTIAL:
        ratio = np.log(c) - np.log(-a)
        margin = b - a * (1 + ratio)
        parts = [
            ([-ratio, one, -a / c], margin),
            ([1 / a, zero, -1 / c], np.sqrt(margin) / np.sqrt(-a)),
            ([one, zero, zero], a),
            ([zero, zero, one], c),
        ]
    else:
        share, rest = cone.exponent, 1 - cone.exponent
        mean, parts = (a / share) ** share * (b / rest) ** rest, []
        for sign in (1, -1):
            margin = mean + sign * c
            parts += [
                ([share * mean / a, rest * mean / b, sign * one], margin),
                ([1 / a, -1 / b, zero], np.sqrt(margin / (share * rest * mean))),
                ([one, zero, zero], a),
                ([zero, one, zero], b),
            ]
    return np.moveaxis(
        np.array([np.array(row) / divisor for row, divisor in parts]), (0, 1), (2, 3)
    )
