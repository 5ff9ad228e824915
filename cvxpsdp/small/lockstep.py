"""Splitting in lockstep: Douglas–Rachford on the slacks of a stack of programs.

A point v splits into a slack and a multiplier, v = s − z/ρ, by one decomposition. The linear step
is one product, and v is the answer where that step returns s. With few rows this equation is solved
by Newton's method, in three to five decompositions. With many, Anderson's mixing takes about ten.

Where the quadratic is not definite, the split is smoothed to s∘z/ρ = μ. That leads to a point of
the central path, whose multipliers are strictly inside, as the certificate then needs them.
"""

import functools
import time
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.argument import spans_of
from cvxpsdp.numerics.anderson import Anderson, StackedAnderson
from cvxpsdp.numerics.linalg import EPS, TINY, Array, square_norm
from cvxpsdp.solvers.interior.method import Reached, Trail
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.spectral import (
    DECOMPOSITIONS,
    OnOneMatrix,
    OnOrthant,
    eigenvalue_rows,
)
from cvxpsdp.solvers.interior.stacked_systems import (
    each,
    is_definite,
    of_members,
    solve_each,
    substitute,
    times,
    transposed_times,
)

#: Up to this many rows a Newton step costs no more than a few plain ones.
NEWTON_ROWS = 100
#: Where mixing is of no use, it is worth its cost up to this many.
SMOOTH_ROWS = 250
# Neither is safeguarded: a member that needs more iterations is left to the next method.
# Newton's method gets fewer from a warm start, as a cold one is still to be tried.
_NEWTON_ITERS, _MIXED_ITERS = (24, 9), 60
# Mixing is slow beyond this spread of curvatures.
_ROUND = 100.0
_MEMORY, _RELAXATION = 6, 1.3
# A matrix is singular if it cannot spare this part of its diagonal.
_SINGULAR = 1e-14
# No step can be told from one of this part of v.
_ROUNDING = 32 * EPS
# The rest gave the fewest iterations. ρ for Newton's method, where the quadratic has a unit
# diagonal (sharp, and smoothed) and where it has zeros there. In that case plain steps come first,
# and one more for every so many rows, as they get cheap beside a Newton step.
_RHO, _LOOSE_RHO, _PLAIN_STEPS, _ROWS_A_STEP = (0.1, 0.05), 1.0, 4, 8
# The sum of all μ at a cold start, from the squared distance to the cones and from the objective;
# at a warm one, from the squared change in the program; and later, from the squared step.
_OF_DISTANCE, _OF_LEVEL, _OF_CHANGE, _OF_STEP = 0.1, 0.003, 1e-5, 0.3


class Start(NamedTuple):
    """The vectors q and d of a program, and the slack and the multiplier of its answer."""

    q: Array
    d: Array
    s: Array
    z: Array


class Lockstep:
    """The linear step of some programs, which serves all that have their matrices.

    Parameters
    ----------
    R
        The factor of their Hessian, if that is definite and shared.
    is_smooth
        Whether the multipliers are to be strictly inside their cones.
    is_mendable
        Whether K only picks out unknowns, and a congruence will restore the equalities. The answer
        is then the slack itself, whose gap is of second order in the step.

    Attributes
    ----------
    suits
        Whether the method is worth trying.
    is_determined
        False for the members that have a direction in which nothing changes, as an intercept that
        is given twice has. No method here can prove a bound for those.
    """

    def __init__(
        self, program: Arranged, R: Array | None, is_smooth: bool, is_mendable: bool
    ) -> None:
        self.factors, equalities = program.row_factors(), program.equalities
        self.is_smooth, self.is_mendable = is_smooth, is_mendable and not is_smooth
        K = program.K * self.factors[..., None]
        self.rho = _RHO[is_smooth] if program.curvature.all() else _LOOSE_RHO
        self.is_newton = self.suits = (
            0 < K.shape[1] <= (NEWTON_ROWS if R is not None else SMOOTH_ROWS)
        )
        if R is not None and not self.is_newton:
            root = substitute(R, equalities.reduced(K[0]) if equalities else K[0], transposed=True)
            values = np.linalg.eigvalsh(root.T @ root)
            values = values[values > 1e-10 * values[-1]]
            self.suits = bool(values.size and values[-1] <= _ROUND * values[0])
            self.rho = 0.8 / np.exp(np.log(values).mean()) if self.suits else 1.0
        self.is_determined: Any = True
        if not self.suits:
            return
        M = program.P + self.rho * (K.mT @ K)
        M = equalities.regularised(M) if equalities else M
        if is_smooth:
            self.is_determined = is_definite(M * (1 - _SINGULAR * np.eye(M.shape[1])))
            M[~self.is_determined] = np.nan
        inverse = each(np.linalg.inv, M)
        if equalities:
            inverse -= equalities.along.mT @ (equalities.across @ inverse)
            inverse -= inverse @ equalities.across.mT @ equalities.along
        to_x = inverse @ K.mT
        parts = inverse, to_x, self.rho * (K @ to_x)
        self.inverse, self.to_x, self.to_s = (M[0] if len(M) == 1 else M for M in parts)
        self._squares = np.vecdot(K, K)

    def solve(
        self,
        program: Arranged,
        tol: float,
        noise: Array,
        max_iters: int,
        trail: Trail | None,
        start: Start | None,
        barriers: Array | None,
    ) -> Reached:
        """As `solve_stack`, for programs whose equalities hold at x = 0.

        `barriers` has, for each row, the weight of the logarithm on its cone.
        """
        run, count = _Run(self, program, noise, start, barriers), len(program.q)
        limit = min(max_iters, _NEWTON_ITERS[run.is_warm] if self.is_newton else _MIXED_ITERS)
        members, x, (z, steps) = (
            np.arange(count),
            np.zeros(program.q.shape),
            np.zeros((2, *run.v.shape)),
        )
        iterations, is_solved = np.zeros(count, int), np.zeros(count, bool)
        for k in range(limit + 1):
            is_met = run.measure(tol, k == limit)
            if trail is not None:
                trail.append(
                    (time.perf_counter(), functools.partial(run.point, run.pull, run.outside))
                )
            if is_met is not None and (is_over := is_met | run.has_failed | (k == limit)).any():
                done = members[is_over]
                x[done], z[done] = run.x[is_over], run.outside[is_over]
                steps[done], iterations[done], is_solved[done] = (
                    run.step[is_over],
                    k,
                    is_met[is_over],
                )
                if len(done) == len(members):
                    break
                members = members[~is_over]
                run.keep(~is_over)
            run.advance()
        if self.is_mendable:
            x -= transposed_times(program.K, steps * self.factors / self._squares)
        return Reached(x, self.rho * self.factors * z, iterations, is_solved)


class _Run:
    """The iteration, for the members that are still in it. Rows are scaled, and z is over ρ."""

    _parts: list[OnOrthant]
    _values: Array
    _PER_MEMBER = (
        "v",
        "step",
        "_d",
        "_shift",
        "_origin",
        "_noise",
        "_mu",
        "_barriers",
        "_moduli",
        "_negatives",
    )

    def __init__(
        self,
        method: Lockstep,
        program: Arranged,
        noise: Array,
        start: Start | None,
        barriers: Array | None,
    ) -> None:
        self._method, self._program, self._noise, count = method, program, noise, len(noise)
        self._to_x, self._to_s, rho = method.to_x, method.to_s, method.rho
        self._shift = -transposed_times(method.to_x, program.q)
        self._origin = -times(method.inverse, program.q)
        self.v = self._d = program.d * method.factors
        distance = np.inf
        if start is not None:
            # It is of use if the program has moved by less than its answer lay off.
            change = square_norm((program.d - start.d) * method.factors)
            change += square_norm(transposed_times(method.to_x, program.q - start.q))
            move = (start.s - start.d) * method.factors - start.z / method.factors / rho
            if 4 * change < square_norm(move):
                self.v, distance = self.v + move, change
        self.is_warm, self._is_sharp = distance < np.inf, barriers is None and not method.is_smooth
        self._barriers = np.zeros((count, 1))
        if barriers is not None:  # one for each eigenvalue
            self._barriers = barriers[:, eigenvalue_rows(program.groups)] / rho
        self._memory: Any = None
        if method.is_newton:
            self._less = self._to_s - np.eye(self.v.shape[1])
            self._twice = self._to_s + self._less
        else:
            self._memory = Anderson(_MEMORY) if count == 1 else StackedAnderson(_MEMORY, count)
        self._cones: list[tuple[Any, Any, slice]] = [
            (DECOMPOSITIONS[rows.kind], rows, span) for rows, span in program.groups
        ]
        every = tuple(rows for rows, _ in program.groups)
        if count == 1 and barriers is None and OnOneMatrix.suits(every):
            self._cones = [(OnOneMatrix, every, slice(None))]
        self._split()
        self._own = spans_of([part.values.shape[1] for part in self._parts])
        self._degree, self._mu = self._own[-1].stop, np.zeros(count)
        if method.is_smooth and self.is_warm:
            assert start is not None
            self._mu += (
                min(_OF_CHANGE * distance or np.inf, np.vdot(start.s, start.z) / rho) / self._degree
            )
        elif method.is_smooth:
            low = np.minimum(self._values, 0)
            mu = _OF_DISTANCE * np.vecdot(low, low) + _OF_LEVEL * program.level[:, 0] ** 2 / rho
            self._mu = mu / self._degree

        if not self.is_warm and not program.curvature.all():
            for _ in range(_PLAIN_STEPS + self.v.shape[1] // _ROWS_A_STEP):
                mu = self._mu
                self.measure(0.0, False)
                self.v, self._mu = self.v + _RELAXATION * self.step, mu
                self._split()

    def point(self, pull: Array, outside: Array) -> tuple[Array, Array]:
        """x and z."""
        rho = self._method.rho
        return self._origin + rho * times(self._to_x, pull), rho * self._method.factors * outside

    def measure(self, tol: float, is_last: bool) -> Array | None:
        """Find the step, and say who is done; None if that is plainly nobody."""
        method, program, values, mu = self._method, self._program, self._values, self._mu
        if not self._is_sharp:
            product = np.maximum(self._barriers, mu[:, None] + TINY)
            self._moduli = np.sqrt(values * values + 4 * product)
            larger = (self._moduli + np.abs(values)) / 2
            self._negatives = np.where(values < 0, larger, product / larger)
        else:
            self._moduli, self._negatives = np.abs(values) + TINY, np.maximum(-values, 0)
        pairs = zip(self._parts, self._own, strict=True)
        self.outside = _joined([part.rebuilt(self._negatives[:, own]) for part, own in pairs])
        move = self.v + self.outside - self._d
        self.pull = move + self.outside
        self.step = times(self._to_s, self.pull) - move + self._shift

        # The step is the distance to the cones, and ρ times its product with z is a gap.
        lengths, sizes = np.vecdot(self.step, self.step), np.vecdot(self.v, self.v)
        close = 0.01 * tol if method.is_mendable else (0.01 * tol) ** 2
        if method.is_smooth:
            self._mu = np.minimum(mu, _OF_STEP * lengths / self._degree)
        is_far = lengths > (10 * tol if method.is_smooth else close) * sizes
        if not is_last and np.count_nonzero(is_far) == len(is_far):
            return None
        self.x = x = self._origin + method.rho * times(self._to_x, self.pull)
        value = program.constant + np.vecdot(x, times(program.P, x) / 2 + program.q)
        allowed = (tol * np.abs(value) + self._noise) / method.rho + tol * self._barriers.sum(
            axis=1
        )
        force = np.vecdot(self.outside, self.outside)
        enough = allowed / 20 if method.is_mendable else allowed**2 / force
        is_met = lengths <= np.maximum(np.fmin(enough, close * sizes), _ROUNDING**2 * sizes)
        self.has_failed = ~np.isfinite(lengths)
        if method.is_smooth:
            least = allowed / (2 * self._degree)
            is_final = (mu <= 1.5 * least) & (10 * mu > least)
            self._mu, is_met = (
                np.where(is_final, mu, np.maximum(self._mu, least)),
                is_met & is_final,
            )
        return np.asarray(is_met)

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        for name in self._PER_MEMBER:
            setattr(self, name, getattr(self, name)[members])
        self._to_x, self._to_s = of_members(self._to_x, members), of_members(self._to_s, members)
        self._program = self._program.only(members)
        if self._memory is None:
            self._less, self._twice = (of_members(M, members) for M in (self._less, self._twice))
            self._parts = [part.only(members) for part in self._parts]
        else:
            self._memory.keep(members)

    def advance(self) -> None:
        """One iteration."""
        if self._memory is None:
            # A slope of exactly 1 would make the system singular where active rows are dependent.
            negatives, moduli = self._negatives, self._moduli * (1 + 1e-12)
            triples = zip(self._parts, self._cones, self._own, strict=True)
            columns = [
                part.chained(self._twice[..., span], negatives[:, own], moduli[:, own])
                for part, (_, _, span), own in triples
            ]
            self.v = self.v + solve_each(_joined(columns) - self._less, self.step)
        else:
            self._memory.remember(self.step[:, None], self.v[:, None])
            step, v = self._memory.mixed()
            self.v = (v + _RELAXATION * step)[:, 0]
        self._split()

    def _split(self) -> None:
        self._parts = [kind(rows, self.v[:, span]) for kind, rows, span in self._cones]
        self._values = _joined([part.values for part in self._parts])


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
