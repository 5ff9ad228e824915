"""Solve a stack of small models by the cheapest means that gives each member a certificate.

Members whose unconstrained minimiser is feasible are done at once. The splitting gets the others,
and the interior-point method what that leaves. A lone member with exponential or power cones goes
to Clarabel.
"""

from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.conic import ZERO, ConeRows, ConicProgram
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.stacks import put
from cvxpsdp.small.conic_rows import ConicRows
from cvxpsdp.small.feasibility import Constraints
from cvxpsdp.small.fits import Fits
from cvxpsdp.small.judgement import Verdicts, judge, noise
from cvxpsdp.small.lockstep import NEWTON_ROWS, Start
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interior.method import KINDS, Outcome, Trail, solve_stack
from cvxpsdp.solvers.interior.program import Arranged

SPLITTING, INTERIOR, CLARABEL = "AN-ADMM", "AN-IPM", "CLARABEL"
#: Below this tolerance it takes the general route's care to get a certificate.
LEAST_TOL = 1e-12
# What a method needs beyond this, it needs for a model that has no solution.
_MOST_ITERS = 40


class Solved(NamedTuple):
    """The verdicts, the last method that ran, and the programs that it was given."""

    verdicts: Verdicts
    iterations: Array
    method: str
    origin: Array
    program: Arranged


def methods_for(form: ConicRows, size: int, is_alone: bool, has_fixed_maps: bool) -> list[str]:
    """Those that are likely to be faster than the general route, in the order to try them."""
    rows = sum(cones.size for cones in form.cones[:-1])
    if any(cones.kind not in KINDS for cones in form.cones):
        return [CLARABEL] * 2 * (is_alone and rows <= TUNE["cl"])
    may_split = rows <= NEWTON_ROWS or (not form.extras and (has_fixed_maps or size <= TUNE["var"]))
    if is_alone:
        return [SPLITTING] * may_split + [INTERIOR] * (
            size <= TUNE["ip"] and rows <= TUNE["iprows"]
        )
    return [SPLITTING] * may_split + [INTERIOR] * (size <= 100 and size + form.extras <= 300)


TUNE = dict(cl=120, var=100, ip=45, iprows=100)  # noqa: C408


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

    For a lone member, `trail` is filled with the last method's iterates, as distances from the
    origin, and `start` is from an earlier solve.
    """
    origin, count, name = fits.origin(), len(fits.d), methods[0]
    whole, limit = fits.around(origin), _MOST_ITERS if max_iters is None else max_iters
    z = np.zeros((count, fits.d.shape[1] + fits.e.shape[1]))
    value, bound, gap, violation = np.full((4, count), np.nan)
    verdicts = Verdicts(origin.copy(), z, value, bound, gap, violation, np.zeros(count, bool))
    iterations = np.zeros(count, int)
    if not fits.curved:
        is_inside = constraints.is_inside(whole) & fits.matrices.is_definite
        if is_inside.any():
            part = fits.only(is_inside)
            put(verdicts, is_inside, judge(part, constraints, origin[is_inside], 0 * part.d, tol))
    is_sound = np.isfinite(whole.constant + whole.d.sum(axis=1))
    for attempt, method in enumerate(methods):
        if not (is_open := is_sound & ~verdicts.is_certified).any():
            break
        part = fits.only(is_open)
        program = whole if part is fits else whole.only(is_open)
        # A second attempt by one method goes further, which brings the multipliers to rest.
        goal = tol * (0.01 if method in methods[:attempt] else 0.5)
        arguments = program, goal, noise(part, np.abs(program.constant)) / 2, limit
        if trail:
            trail.clear()
        if method == SPLITTING:
            lockstep = part.matrices.lockstep(constraints.is_mendable, program)
            if not lockstep.suits:
                continue
            outcome = lockstep.solve(*arguments, trail, start)
        else:
            outcome = (
                solve_stack(*arguments, trail) if method == INTERIOR else _clarabel(*arguments)
            )
        x, name = origin[is_open] + outcome.x, method
        put(verdicts, is_open, judge(part, constraints, x, outcome.z, tol))
        iterations[is_open] = outcome.iterations
    return Solved(verdicts, iterations, name, origin, whole)


def _clarabel(program: Arranged, tol: float, noise: Array, max_iters: int) -> Outcome:
    """For one member. Clarabel's tolerances are absolute, so all is put in units of the answer."""
    factors, cones = program.row_factors()[0], [rows for rows, _ in program.groups]
    units, level = program.units[0], program.level.item()
    K, d = program.K * units * factors[:, None], program.d[0] * factors
    if program.equalities is not None:
        across = program.equalities.across * units
        across = across[across.any(axis=1)]
        K, d = np.vstack([K, across]), np.concatenate([d, np.zeros(len(across))])
        cones.append(ConeRows(ZERO, len(across)))
    P, q = program.P * units * units[:, None], program.q[0] * units / level
    settings = {"tol_gap_abs": tol / 10, "tol_gap_rel": tol / 10, "max_iter": max_iters, **SET}
    found = backends.solve_program(CLARABEL, ConicProgram(P, q, K, d / level, cones), settings)
    x, z = found.x * units * level, found.z[: len(factors)] * factors * level
    return Outcome(x[None], z[None], np.array([found.iterations]), np.array([True]))


SET = {"chordal_decomposition_enable": False}
