"""Mehrotra's predictor–corrector method with Nesterov–Todd scaling, on a stack of programs.

All members take each step in the same NumPy calls, and leave as they finish. One that breaks down
turns to NaNs, which reach no other.
"""

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.conic import ZERO
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.interior.cones import SCALINGS, Scaling
from cvxpsdp.solvers.interior.newton import Newton
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.spectral import DECOMPOSITIONS
from cvxpsdp.solvers.interior.stacked_systems import times, transposed_times

#: The kinds of cone that it takes.
KINDS = frozenset((ZERO, *SCALINGS))
#: Several times what a solvable program needs.
MAX_ITERS = 80
# A member whose steps shrink to this part of the way has stalled, as infeasible ones do.
_STALLED = 1e-6
# Residuals that have shrunk this much more than the gap leave both s and z inside their cones.
# A program with no interior never gets there, so only so many steps are spent on it.
_NEGLIGIBLE, _MOST_HELD = 0.01, 3
# The start's penalty on Kx + d, where the quadratic holds all unknowns: the answer is then near the
# quadratic's own minimiser, and the penalty need only fix what a singular one leaves free.
_FAINT = 1e-6


#: For each iterate of a lone member: the time, and what gives its x and z.
Trail = list[tuple[float, Callable[[], tuple[Array, Array]]]]


class Reached(NamedTuple):
    """The last finite iterate of each member, and whether it met the method's own test.

    z is for the rows of `Arranged.K`; `Arranged.multipliers` gives those of the whole program.
    """

    x: Array
    z: Array
    iterations: Array
    is_solved: Array


@np.errstate(all="ignore")
def solve_stack(
    whole: Arranged,
    tol: float,
    noise: Any = 0.0,
    max_iters: int = MAX_ITERS,
    trail: Trail | None = None,
) -> Reached:
    """Solve each program to a gap of tol·|objective| + noise.

    Nothing is proven: a certificate must judge the answers.
    """
    method, count = InteriorPoint(whole), len(whole.q)
    members, noise = np.arange(count), np.broadcast_to(noise, count)
    x, z = np.zeros(whole.q.shape), np.zeros(whole.d.shape)
    (iterations, held), is_solved = np.zeros((2, count), int), np.zeros(count, bool)
    for k in range(max_iters + 1):
        if trail is not None:
            trail.append((time.perf_counter(), copy.copy(method).point))
        is_close = method.is_close(tol, noise[members])
        held[members] += is_close
        is_feasible = method.remainder <= _NEGLIGIBLE * method.progress
        is_met = is_close & (is_feasible | (held[members] > _MOST_HELD))
        is_over = is_met | method.has_stalled | (k == max_iters)
        if is_over.any():
            done = members[is_over]
            x[done], z[done] = method.x[is_over], method.multipliers(is_over)
            iterations[done], is_solved[done] = k, is_met[is_over]
            if is_over.all():
                break
            members, is_close = members[~is_over], is_close[~is_over]
            method.keep(~is_over)
        method.step(is_close)
    return Reached(x, z, iterations, is_solved)


class InteriorPoint:
    """The iteration, for the members that are still in it. Call it with NumPy's warnings off.

    Attributes
    ----------
    remainder
        The part of the start's residuals that is left.
    """

    x: Array
    _scalings: list[Scaling]
    _point: Array
    _residual: Array
    _gradient: Array

    def __init__(self, program: Arranged) -> None:
        self.program, self._newton = program, Newton(program)
        self._spans = [span for _, span in program.groups]
        self._start()
        self._degree = max(sum(scaling.degree for scaling in self._scalings), 1)
        self.remainder, self.has_stalled = np.ones(len(self.x)), np.zeros(len(self.x), bool)
        self._measure()
        self._first = np.vecdot(self._point, self._point)

    @property
    @np.errstate(invalid="ignore")  # with no cones there is none
    def progress(self) -> Array:
        """The part of the start's complementarity that is left."""
        return np.asarray(np.vecdot(self._point, self._point) / self._first)

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        self.program = self.program.only(members)
        self._newton.keep(members)
        self._scalings = [scaling.only(members) for scaling in self._scalings]
        for name in ("x", "remainder", "has_stalled", "_first", "_point", "_residual", "_gradient"):
            setattr(self, name, getattr(self, name)[members])

    def multipliers(self, members: Any = slice(None)) -> Array:
        """Those of the cones, which lie strictly inside."""
        parts = [scaling.only(members) for scaling in self._scalings]
        return np.hstack([self._point[members, :0], *(each.unscale(each.point) for each in parts)])

    def point(self) -> tuple[Array, Array]:
        """x and those multipliers."""
        return self.x, self.multipliers()

    def is_close(self, tol: float, noise: Array) -> Array:
        """Whose gap is small enough."""
        program, point = self.program, self._point
        value = np.vecdot(self.x, self._gradient + program.q) / 2 + program.constant
        gap = np.vecdot(point, point) + np.abs(np.vecdot(point, self._residual))
        return np.asarray(gap <= tol * np.abs(value) + noise)

    def step(self, is_held: Any = False) -> None:
        """One iteration. A member that cannot take it stays where it is, and has stalled.

        One that `is_held` keeps its gap, which allows a full step, and that removes its residuals.
        """
        point, count = self._point, len(self.x)
        self._newton.factor(self._scalings, count)
        _, ds = self._direction(-self._residual)
        dz, values = -point - ds, self._spectrum(ds)
        reach = 1 / np.maximum(np.maximum(-values.min(axis=1), 1 + values.max(axis=1)), 1)[:, None]
        gap = np.vecdot(point, point)
        predicted = np.vecdot(point + reach * ds, point + reach * dz)
        share = np.where(is_held, 1, np.minimum(predicted / gap, 1) ** 2)
        target, ds = (share * gap / self._degree)[:, None], ds * ~np.reshape(is_held, (-1, 1))

        h = self._each(lambda scaling, a, b: scaling.correction(a, b, target), ds, dz)
        dx, ds = self._direction(h - self._residual)
        dz = h - point - ds
        least = np.minimum(self._spectrum(ds).min(axis=1), self._spectrum(dz).min(axis=1))
        reach = 1 / np.maximum(-least, 0.5)
        length = np.minimum(1, (0.9 + 0.09 * np.minimum(reach, 1)) * reach)[:, None]

        moved = self._moved(point + length * ds, point + length * dz)
        total = dx.sum(axis=1) + sum(scaling.point.sum(axis=1) for scaling in moved)
        self.has_stalled = ~(np.isfinite(total) & (length[:, 0] > _STALLED))
        if (stuck := self.has_stalled).any():
            dx[stuck] = length[stuck] = 0
            for new, old in zip(moved, self._scalings, strict=True):
                new.put(stuck, old)
        self.x, self._scalings = self.x + length * dx, moved
        self.remainder = self.remainder * (1 - length[:, 0])
        self._measure()

    def _start(self) -> None:
        """From the minimiser of the objective plus a penalty on Kx + d, split into s − z.

        Rows are put in the units of the root of the objective, in which s and z are alike.
        """
        program, count = self.program, len(self.program.q)
        is_held = program.curvature.all(axis=1, keepdims=True)
        weight = np.where(is_held, _FAINT, 1.0) ** 0.5
        factors = program.row_factors() * weight * np.ones((count, 1))
        self._scalings = [
            SCALINGS[rows.kind].diagonal_of(rows, factors[:, span]) for rows, span in program.groups
        ]
        self.x = np.zeros(program.q.shape)
        if program.equalities is not None:
            self.x += program.equalities.repair(program.e)
        self._measure()
        self._newton.factor(self._scalings, count)
        dx, w = self._direction(-self._residual - self._point)
        self.x, w = self.x + dx, (w + self._point) / weight

        # The pair is central, with s∘z = spread². These factors gave the fewest iterations.
        outside = np.linalg.norm(self._spectrum(w).clip(max=0), axis=1, keepdims=True)
        largest = np.abs(w).max(axis=1, keepdims=True, initial=0)
        spread = np.where(
            is_held,
            np.maximum(0.15 * outside, 1e-3 * program.level),
            0.3 * np.maximum(largest, program.level),
        )

        def softened(scaling: Scaling, v: Array) -> Array:
            parts = DECOMPOSITIONS[scaling.rows.kind](scaling.rows, v)
            return parts.rebuilt(np.hypot(parts.values, 2 * spread))

        modulus = self._each(softened, w)
        self._scalings = self._moved((modulus + w) / 2 * weight, (modulus - w) / 2 / weight)

    def _measure(self) -> None:
        """λ, the scaled primal residual T(Kx + d) − λ, and the objective's gradient."""
        program = self.program
        self._point = np.hstack([program.d[:, :0], *(each.point for each in self._scalings)])
        self._residual = self._scaled(times(program.K, self.x) + program.d) - self._point
        self._gradient = times(program.P, self.x) + program.q

    def _direction(self, v: Array) -> tuple[Array, Array]:
        """dx and the scaled ds, where the new scaled multiplier is to be v − TK·dx."""
        K = self.program.K
        pull = transposed_times(K, self._each(lambda scaling, part: scaling.unscale(part), v))
        dx = self._newton.solve(pull - self._gradient)
        return dx, self._scaled(times(K, dx)) + self._residual

    def _each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        pairs = zip(self._scalings, self._spans, strict=True)
        parts = [function(scaling, *(v[:, span] for v in vectors)) for scaling, span in pairs]
        return parts[0] if len(parts) == 1 else np.hstack([vectors[0][:, :0], *parts])

    def _scaled(self, s: Array) -> Array:
        return self._each(lambda scaling, part: scaling.scale(part), s)

    def _spectrum(self, v: Array) -> Array:
        pairs = zip(self._scalings, self._spans, strict=True)
        parts = [scaling.spectrum(v[:, span]) for scaling, span in pairs]
        return np.hstack(parts) if parts else np.zeros((len(v), 1))

    def _moved(self, s: Array, z: Array) -> list[Scaling]:
        pairs = zip(self._scalings, self._spans, strict=True)
        return [scaling.moved(s[:, span], z[:, span]) for scaling, span in pairs]
