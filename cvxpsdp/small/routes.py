"""Solve a stack of small models by the cheapest means that gives each member a certificate.

Members whose unconstrained minimiser is feasible are done at once. The splitting gets the others,
and the interior-point method what that leaves. For a lone member with extra variables or too little
data, Clarabel does that faster, and takes exponential and power cones too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.conic import SECOND_ORDER, ZERO, ConeRows, ConicProgram
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.stacks import put
from cvxpsdp.small.certificate.feasibility import Constraints
from cvxpsdp.small.certificate.judgement import Verdicts, judge, noise
from cvxpsdp.small.fits import Fits
from cvxpsdp.small.lockstep import NEWTON_ROWS, SMOOTH_ROWS, Start
from cvxpsdp.small.shortening import shortened
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interior.method import KINDS, Reached, Trail, solve_stack
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.stacked_systems import times

SPLITTING, INTERIOR, CLARABEL = "AN-ADMM", "AN-IPM", "CLARABEL"
#: Below this tolerance it takes the general route's care to get a certificate.
LEAST_TOL = 1e-12
# What a method needs beyond this, it needs for a model that has no solution.
_MOST_ITERS = {SPLITTING: 60, INTERIOR: 40, CLARABEL: 40}
# Measured: the general route is faster than an interior-point method beyond so many unknowns, for
# one member and for a stack; and than Clarabel beyond so many rows.
_FEW_UNKNOWNS, STACKED_UNKNOWNS, _CLARABEL_ROWS = 45, 100, 300
# With more extra variables than this, a stack takes fewer interior-point steps than Newton steps.
_FEW_EXTRAS = 2
# Only a gap far below tol brings Clarabel's multipliers to rest. It may break down on the way.
_CLARABEL_FIRST = 1e-3


class Solved(NamedTuple):
    """The verdicts, and the last method that ran.

    Attributes
    ----------
    point
        Of a lone member, from that method's x and z to those that are judged.
    steps
        Of the splitting, in all its attempts.
    """

    verdicts: Verdicts
    iterations: Array
    method: str
    point: Callable[[Array, Array], tuple[Array, Array]]
    start: Start | None
    steps: int


def methods_for(fits: Fits, has_fixed_maps: bool, is_alone: bool) -> list[str]:
    """Those that are likely to be faster than the general route, in the order to try them."""
    program, size = fits.matrices.program, fits.matrices.size
    unknowns, kinds = fits.linear.shape[1], {cones.kind for cones, _ in program.groups}
    rows = sum(shortened(cones, unknowns).size for cones, _ in program.groups)
    has_extras, has_barriers = unknowns > size, any(c.rows is not None for c in fits.curved)
    if has_barriers:
        return [SPLITTING] * (rows <= (SMOOTH_ROWS if size <= _FEW_UNKNOWNS else NEWTON_ROWS))
    if not has_extras:
        may_split = rows <= NEWTON_ROWS or has_fixed_maps or size <= STACKED_UNKNOWNS
        is_small = (
            size <= _FEW_UNKNOWNS and rows <= NEWTON_ROWS if is_alone else size <= STACKED_UNKNOWNS
        )
        is_flat = is_alone and not fits.matrices.is_definite.all()
        return [SPLITTING] * may_split + ([CLARABEL] * 2 if is_flat else [INTERIOR]) * is_small
    # Where nothing is curved, as in an l1 misfit, Newton's method wanders from vertex to vertex.
    is_curved = SECOND_ORDER in kinds or fits.offset.size > 0
    most = NEWTON_ROWS if is_alone and size <= _FEW_UNKNOWNS else SMOOTH_ROWS
    is_smooth = is_curved and (is_alone or unknowns - size <= _FEW_EXTRAS)
    first = [SPLITTING] * (kinds <= KINDS and is_smooth and rows <= most)
    if is_alone:
        return first + [CLARABEL] * 2 * (size <= _FEW_UNKNOWNS and rows <= _CLARABEL_ROWS)
    return first + [INTERIOR] * (kinds <= KINDS and unknowns <= 3 * STACKED_UNKNOWNS)


@np.errstate(all="ignore")
def solve_fits(
    fits: Fits,
    constraints: Constraints,
    methods: list[str],
    tol: float,
    max_iters: int | None = None,
    trail: Trail | None = None,
    start: Start | None = None,
) -> Solved:
    """Each method gets the members that have no certificate yet.

    For a lone member, `trail` is filled with the last method's iterates, and `start` is from an
    earlier solve. If that leads nowhere, the first method is tried again without it.
    """
    origin, count, name = fits.origin(), len(fits.d), methods[0]
    whole, iterations = fits.around(origin), np.zeros(count, int)
    verdicts = _at_origin(fits, constraints, whole, origin, tol)
    is_sound, last = np.isfinite(whole.constant + whole.d.sum(axis=1)), None
    point: Any = None
    steps = 0
    for attempt, method in enumerate(methods[: start is not None] + methods):
        if not (is_open := is_sound & ~verdicts.is_certified).any():
            break
        part = fits.only(is_open)
        program = whole if part is fits else whole.only(is_open)
        short, warm = part.matrices.shortening.of(program), None if attempt else start
        is_again = method == name and point is not None
        goal = tol * (_CLARABEL_FIRST if method == CLARABEL and not is_again else 0.5)
        limit = _MOST_ITERS[method] if max_iters is None else max_iters
        arguments = short, goal, noise(part, np.abs(program.constant)) / 2, limit, trail
        if trail:
            trail.clear()
        if method == SPLITTING:
            is_mendable = constraints.is_mendable and not fits.curved
            lockstep = part.matrices.lockstep(short, is_mendable, warm is not None)
            is_sound[is_open] &= lockstep.is_determined
            if not (lockstep.suits and is_sound[is_open].any()):
                continue
            found = lockstep.solve(*arguments, warm, part.barriers())
        else:
            found = (solve_stack if method == INTERIOR else _clarabel)(*arguments)
        if trail is not None:
            last = Start(short.q, short.d, times(short.K, found.x) + short.d, found.z)
        point, name = functools.partial(_restored, part, program, origin[is_open]), method
        x, z = point(found.x, found.z)
        put(verdicts, is_open, judge(part, constraints, x, z, tol))
        iterations[is_open] = found.iterations
        steps += int(found.iterations.max()) * (method == SPLITTING)
    return Solved(verdicts, iterations, name, point, last, steps)


def _at_origin(
    fits: Fits, constraints: Constraints, program: Arranged, origin: Array, tol: float
) -> Verdicts:
    """Those of the members whose unconstrained minimiser is feasible; NaNs for the others."""
    z = np.zeros((len(origin), fits.d.shape[1] + fits.e.shape[1]))
    value, bound, gap, violation = np.full((4, len(z)), np.nan)
    verdicts = Verdicts(origin.copy(), z, value, bound, gap, violation, np.zeros(len(z), bool))
    if not fits.curved and fits.matrices.is_definite.any():
        is_inside = constraints.is_inside(program.d) & fits.matrices.is_definite
        if is_inside.any():
            part = fits.only(is_inside)
            put(verdicts, is_inside, judge(part, constraints, origin[is_inside], 0 * part.d, tol))
    return verdicts


def _restored(
    fits: Fits, program: Arranged, origin: Array, x: Array, z: Array
) -> tuple[Array, Array]:
    return origin + x, fits.matrices.shortening.lifted(program, z)


def _clarabel(
    program: Arranged, tol: float, noise: Array, max_iters: int, trail: Trail | None
) -> Reached:
    """With no trail. Its tolerances are absolute, so all is in units of the answer."""
    factors, cones = program.row_factors()[0], [rows for rows, _ in program.groups]
    units, level = program.units[0], program.level.item()
    K, d = program.K * units * factors[:, None], program.d[0] * factors
    if program.equalities is not None:
        across = program.equalities.across * units
        across = across[across.any(axis=1)]
        K, d = np.vstack([K, across]), np.concatenate([d, np.zeros(len(across))])
        cones.append(ConeRows(ZERO, len(across)))
    P, q = program.P * units * units[:, None], program.q[0] * units / level
    settings = {"tol_gap_abs": tol / 2, "tol_gap_rel": tol / 2, "max_iter": max_iters}
    # Its completion of a multiplier with a chordal pattern need not be inside the cone.
    settings["chordal_decomposition_enable"] = False
    found = backends.solve_program(CLARABEL, ConicProgram(P, q, K, d / level, cones), settings)
    x, z = found.x * units * level, found.z[: len(factors)] * factors * level
    return Reached(x[None], z[None], np.array([found.iterations]), np.array([True]))
