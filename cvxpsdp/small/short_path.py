"""One solve of a small model with Parameters: bind, compress, solve, judge, with little Python."""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.reduction import Reduction, reduce_composite
from cvxpsdp.numerics.linalg import TINY, Array, is_psd, norm, row_norms, split
from cvxpsdp.reading.structure import Structure
from cvxpsdp.results.larger import Answer, CompositeDetails, Ending, Principal
from cvxpsdp.results.result import Bracket, PSDPResult
from cvxpsdp.results.status import OPTIMAL
from cvxpsdp.small.binder import Values
from cvxpsdp.small.certificate.judgement import judge, noise
from cvxpsdp.small.lockstep import Start
from cvxpsdp.small.model import Bound, SmallModel
from cvxpsdp.small.routes import CLARABEL, SPLITTING, Solved, methods_for, solve_fits
from cvxpsdp.solvers.driver import add_statistics
from cvxpsdp.solvers.interior.method import Trail

# The splitting is given up after so many solves in a row that it has been slow in, or has failed.
_MOST_DETOURS = 3
# So many of its steps cost as much as Clarabel does; and with logarithms, which that finds hard.
# It falls behind with the square of the number of unknowns, over the last figure.
_MOST_STEPS, _MOST_WITH_BARRIERS, _PER_SQUARE = 7, 14, 100
# From Parameters that differ by at most this part, it takes only a few steps.
_NEAR = 1e-2
# An eigenvalue this small, beside a unit diagonal, was 0 before the linear step was undone.
_NO_RANK = 1e-12


class ShortPath:
    """For one problem. Raises UnsupportedModelError if it does not suit.

    `reduced` is the general route's reduction, at some values of the Parameters.
    """

    def __init__(self, structure: Structure, reduced: Reduction) -> None:
        self._model, self._reduced = SmallModel(structure), reduced
        block, cones = reduced.model.principal, reduced.model.cones
        self._principal = [(k, c.sign) for k, c in cones.items() if block and c.block == block]
        self._start: Start | None = None
        self._form: Any = None
        self._failures = self._pause = self._detours = 0
        self._has_choice = True
        self._values: Values = {}

    def solve(self, tol: float, is_warm: bool, started: float) -> PSDPResult | None:
        """A certified result, or None to leave this solve to the general route.

        A model that keeps failing here is tried ever more rarely.
        """
        if self._pause:
            self._pause -= 1
            return None
        try:
            with np.errstate(all="ignore"):
                result = self._solve(tol, is_warm, started)
        except UnsupportedModelError:
            result = None
        self._failures = 0 if result else self._failures + 1
        self._pause = max(0, min(self._failures, 8) - 1) ** 2
        return result

    def _solve(self, tol: float, is_warm: bool, started: float) -> PSDPResult | None:
        model = self._model
        trail: Trail = []
        values = {
            p.id: constant(p)[None].astype(complex if p.is_complex() else float)
            for p in model.structure.parameters
        }
        before, self._values = self._values, values
        is_near = is_warm and all(
            norm(values[k] - own) <= _NEAR * norm(own) for k, own in before.items()
        )
        bound, methods = self._bound(values, is_near)
        fits, form = bound.fits, bound.form
        if self._form not in (None, form):  # a term has come or gone, and perhaps X with it
            self._reduced, self._start = reduce_composite(model.structure.bind()), None
        self._form = form
        if not methods:
            return None
        start = self._start if is_warm else None
        solved = solve_fits(fits, form.constraints, methods, tol, None, trail, start)
        if self._detours < _MOST_DETOURS:
            most = _MOST_STEPS if CLARABEL in methods else _MOST_WITH_BARRIERS
            most += model.size**2 // _PER_SQUARE
            is_detour = solved.steps > most or solved.method != methods[0]
            self._detours = self._detours + 1 if is_detour else self._detours * is_near
        if not (solved.verdicts.is_certified[0] and np.isfinite(bound.scale + bound.offset)[0]):
            self._start = None
            return None
        self._start = solved.start
        return self._result(bound, solved, trail, tol, started)

    def _bound(self, values: Values, is_near: bool) -> tuple[Bound, list[str]]:
        """With its methods. After detours, only a start from near by is worth the splitting."""
        model = self._model
        if self._detours >= _MOST_DETOURS and self._has_choice:
            with contextlib.suppress(UnsupportedModelError):
                bound = model.bind(values, 1, has_barriers=False)
                methods = methods_for(bound.fits, model.has_fixed_maps, is_alone=True)
                if others := [each for each in methods if each != SPLITTING]:
                    return bound, methods if is_near else others
            self._has_choice = False
        bound = model.bind(values, 1)
        return bound, methods_for(bound.fits, model.has_fixed_maps, is_alone=True)

    def _result(
        self, bound: Bound, solved: Solved, trail: Trail, tol: float, started: float
    ) -> PSDPResult:
        verdicts, squared, reduced = solved.verdicts, bound.form.squared, self._reduced
        x, value, gap = verdicts.x[0, : self._model.size], verdicts.value[0], float(verdicts.gap[0])
        figures = np.array([value, min(verdicts.bound[0], value), value + 10 * tol * abs(value)])
        objective, lower, ceiling = bound.reported(figures).tolist()
        slope = 1.0
        if squared is not None:  # 0 serves at the kink of the root, which an exact fit lies on
            is_exact = value <= noise(bound.fits, verdicts.value)[0]
            slope = 0.0 if is_exact else bound.scale[0] / (2 * np.sqrt(value))
        multipliers = bound.form.multipliers(slope * verdicts.z[0])
        if squared is not None:
            multipliers[squared] = 2 * slope * bound.fits.quadratic(verdicts.x)[0][0]
        answer = Answer(reduced.model.space.blocks, x, multipliers, slope, x, [])
        is_unique, principal = bool(bound.fits.matrices.is_definite[0]), None
        if (block := reduced.model.principal) is not None:
            # Of two cones that say the same, either may have taken the multiplier.
            dual = sum(-sign * multipliers[k] for k, sign in self._principal if sign > 0)
            principal = Principal(block, None, np.asarray(dual), is_unique)
        if reduced.rank is not None and not self._model.has_fixed_maps:
            reduced = replace(reduced, model=self._model.structure.bind())
        elapsed, iterations = time.perf_counter() - started, int(solved.iterations[0])
        ending = Ending(OPTIMAL, solved.method, [(iterations, objective, gap, elapsed)], tol, None)
        earlier = functools.partial(_earlier, bound, solved, trail[:-1], tol, started)
        bracket = Bracket(lower, objective, ceiling)
        result = PSDPResult(
            status=OPTIMAL,
            objective=objective,
            infimum=objective,
            lower_bound=lower,
            gap=gap,
            certified=True,
            violation=float(verdicts.violation[0]),
            attained=True,
            unique=is_unique or None,
            rank_X=reduced.rank,
            epsilon=1e-6 * abs(float(value)),
            solver=solved.method,
            iterations=iterations,
            solve_time=elapsed,
            _details=ShortDetails(ending, answer, principal, bracket, earlier=earlier),
        )
        add_statistics(result, 0.0)
        return result


@dataclass(frozen=True, eq=False)
class ShortDetails(CompositeDetails):
    """Judging costs more than an iteration, so earlier iterates are judged only if asked for."""

    earlier: Callable[[], list[Any]] = list

    def history(self) -> list[tuple[int, float, float, float]]:
        return self.earlier() + self.ending.history

    def factor(self) -> Array | None:
        """Without the columns that are only the solver's rounding, on the scale of A's diagonal."""
        if (A := self.matrix()) is None or not is_psd(A):
            return None
        root = np.sqrt(np.abs(A.diagonal())[:, None]) + TINY**0.25
        F = split(A / root / root.T)[0]
        return np.asarray(root * F[:, row_norms(F.T) ** 2 > _NO_RANK])

    def __reduce__(self) -> tuple[Any, ...]:
        # What is compiled holds closures.
        ending = self.ending._replace(history=self.history())
        principal = self.principal and self.principal._replace(factor=self.factor())
        return CompositeDetails, (ending, self.answer, principal, self._bracket)


@np.errstate(all="ignore")
def _earlier(bound: Bound, solved: Solved, trail: Trail, tol: float, started: float) -> list[Any]:
    rows = []
    for k, (now, point) in enumerate(trail):
        found = judge(bound.fits, bound.form.constraints, *solved.point(*point()), tol)
        rows.append((k, bound.reported(found.value).item(), found.gap.item(), now - started))
    return rows
