"""Whether the model attains the infimum that its relaxed model does.

It does if a relaxed minimiser can be completed without the step inwards. It does not if linear
equations that every minimiser would meet have no solution. Each verdict is given only where the
errors that the duality gap allows cannot overturn it.
"""

import math
import operator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpsdp.attainment.approach import Approach
from cvxpsdp.attainment.bound import RelaxedCertificate
from cvxpsdp.attainment.lifted import Lifted
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.least_squares import ROUNDING, LeastSquares
from cvxpsdp.numerics.linalg import EPS, TINY, Array, gram, norm
from cvxpsdp.terms.conic_form import ConicForm, Form
from cvxpsdp.terms.interface import Applied

# Errors are estimates, so a figure must exceed its error by this factor.
_SAFETY = 10.0
# Equations that only a point this much larger than ours can meet have no solution.
_CUT = 1e-6
# Relative to its matrix, a point is sharp if its error is below the first. An eigenvalue below the
# second is then rounding, and so is a leak below the third.
_SHARP, _NO_EIGENVALUE, _NO_LEAK = 1e-4, 1e-12, 1e-9
# An entry is rigid if a change of its multiplier moves it by this part of what a free one moves.
_RIGID = 1e-2
# A null vector has its full weight if its multiplier is this part of the largest.
_FULL_WEIGHT = 0.1


class Decision:
    """For one point of the relaxed model, with a proven bound."""

    def __init__(self, certificate: RelaxedCertificate, approach: Approach, point: Point) -> None:
        self._certificate, self._approach, self._point = certificate, approach, point
        self._recession = recession = certificate.recession
        self._slacks = approach.slacks(point.x)
        self._corners = {k: recession.cones.corners[k] for k in recession.matrices}
        # A solver may have drifted far along the free directions. That adds rounding, and no scale.
        columns = (each.of(self._slacks) @ each.kept for each in self._corners.values())
        self._size = max([np.abs(each).max(initial=0) for each in columns] + [1.0])
        self._rounding = ROUNDING * np.abs(point.x / recession.units.scale).max()

        if point.is_at_floor:  # which other multipliers show than the solver's
            self._point = point = replace(point, multipliers=certificate.floor_multipliers)
        # The fit is within the root of the gap of the best one. Of all else that is an estimate.
        self._root = math.sqrt(point.excess)
        scale, maps = recession.units.scale, recession.reduced.misfit.maps
        slope = math.sqrt(max(point.tally.size, certificate.unit)) / max(norm(point.x / scale), 1)
        stiffest = max((math.sqrt((M.column_squares() * scale**2).max()) for M in maps), default=0)
        self._drift = self._root / slope + point.violation * self._size + self._rounding
        self._dual_error = self._root * (4 * stiffest + slope)

    @cached_property
    def _error(self) -> float:
        """Of the slacks, in the direction that the misfit measures least."""
        rows, misfit = self._certificate.misfit_rows, self._recession.system.misfit
        probe = np.random.default_rng(0).standard_normal(rows.size)
        return self._drift + self._root * norm(misfit.back(rows.multipliers(probe, None, 1e-3)[0]))

    @property
    def is_sharp(self) -> bool:
        return self._error <= _SHARP * self._size

    def minimiser(self, x: Array) -> Array | None:
        """One of the model, if this point of the relaxed model is clearly on the way to one."""
        zero = _SAFETY * self._error if self._corners else 0.0
        slacks = self._approach.slacks(x)
        is_singular = any((c.spectrum(slacks)[0] <= zero).any() for c in self._corners.values())
        if is_singular and not self.is_sharp:
            return None
        x, leak, _ = self._approach.completed(x, zero)
        return x if leak <= _NO_LEAK * self._size else None

    def is_refuted(self) -> bool:
        """Whether no point has our fit and rigid entries, and complements our multipliers."""
        nulls, error = {}, 0.0
        for k, corner in self._corners.items():
            values, vectors = corner.spectrum(self._duals)
            if (is_clear := values > _SAFETY * self._dual_error).any():
                # Weights keep the error of the vectors with small eigenvalues as small as the rest.
                level = max(_FULL_WEIGHT * values[-1], values[is_clear][0])
                nulls[k] = vectors[:, is_clear] * np.minimum(values[is_clear] / level, 1)
                error += self._blur(k, self._dual_error / level, self._root / math.sqrt(level))
        if nulls and self._is_inconsistent(nulls, error):
            return True
        # With no multiplier to go by, an eigenvalue must be zero, and the same at every minimiser.
        rows, zeros = self._equations(nulls)[0], {}
        for k, corner in self._corners.items() if self.is_sharp else ():
            values, vectors = corner.spectrum(self._slacks)
            null = vectors[:, np.abs(values) <= _NO_EIGENVALUE * self._size]
            trace, block = np.zeros(rows.size), self._system.cones.corners[self._numbers[k]].block
            trace[block.span] = block.pack(gram(null))
            if null.size and norm(rows.multipliers(trace)[1]) <= _CUT:
                zeros[k] = null
        return bool(zeros) and self._is_inconsistent(nulls | zeros, error + self._error)

    def mended(self) -> Array:
        """The nearest point with our fit and rigid entries whose null vectors do not leak."""
        nulls = {}
        for k, corner in self._corners.items():
            values, vectors = corner.spectrum(self._slacks)
            nulls[k] = vectors[:, values <= _SAFETY * self._error]
        rows, target = self._equations(nulls)
        return self._point.x + self._recession.direction(rows.solution(target)[0])

    def _blur(self, k: int, angle: float, reach: float) -> float:
        """What a matrix makes of this error in a null vector.

        Towards an eigenvalue λ that is at most reach/√λ, or the gap would be larger.
        """
        values, vectors = self._corners[k].spectrum(self._slacks)
        angles = np.minimum(angle, reach / np.sqrt(values.clip(TINY)))
        return norm(self._corners[k].of(self._slacks) @ vectors * angles)

    def _is_inconsistent(self, nulls: dict[int, Array], error: float) -> bool:
        """What least squares leaves is the proof, and weighs the error of each equation."""
        (rows, target), system = self._equations(nulls), self._system
        ends = [
            sum(each.shape[0] for each in own) for own in (system.misfit.ties, system.rows.maps)
        ]
        on_fit, on_terms, on_nulls = np.split(left := rows.solution(target)[1], ends)
        doubt = self._root * norm(system.misfit.back(on_fit)) + error * norm(on_nulls)
        doubt += self._rounding * norm(left)
        doubt += (self._drift + self._rigid[1]) * norm(on_terms)
        return norm(left) ** 2 > _SAFETY * (doubt + _CUT * max(norm(target), 1) * norm(left))

    def _equations(self, nulls: dict[int, Array]) -> tuple[LeastSquares, Array]:
        """For a change of the point, after which each matrix annihilates these vectors."""
        system, maps = self._system, list(self._system.rows.maps)
        targets = [np.zeros(sum(each.shape[0] for each in maps))]
        for k, null in nulls.items():
            if null.size:
                maps.append(
                    each := system.cones.corners[self._numbers[k]].times(None, null, system.size)
                )
                targets.append(each.flat(-self._corners[k].of(self._slacks) @ null))
        return LeastSquares(maps, system.size, _CUT), np.concatenate(targets)

    @cached_property
    def _duals(self) -> Array:
        """The cones' multipliers, as a vector of the system."""
        system, z = self._recession.system, np.zeros(self._recession.system.size)
        for each, member, y in zip(
            self._certificate.terms, system.members, self._point.multipliers, strict=True
        ):
            if each.term.frame:
                z[member.place] = -y / member.form.on_t.sum(axis=1)[member.is_slack]
        return z

    @cached_property
    def _system(self) -> Lifted:
        recession, forms = self._recession, self._rigid[0]
        if not recession.is_traded and all(map(operator.is_, forms, recession.forms)):
            return recession.system
        return Lifted(recession.units, recession.reduced.misfit, self._certificate.terms, forms)

    @cached_property
    def _numbers(self) -> dict[int, int]:
        """From those of the recession's corners to those of ours."""
        pairs = zip(self._recession.system.corners, self._system.corners, strict=True)
        return {
            old.start + k: new.start + k for old, new in pairs for k in range(new.stop - new.start)
        }

    @cached_property
    def _rigid(self) -> tuple[list[ConicForm], float]:
        """For each term, what is the same at all minimisers; and how far from rigid that may be."""
        recession, (x, multipliers) = self._recession, (self._point.x, self._point.multipliers)
        forms, give = list(recession.forms), 0.0
        for k, each in enumerate(self._certificate.terms):
            if each.term.frame:
                continue
            y, lengths = multipliers[k], recession.lengths[k]
            ratios = _mobility(each, x, y, lengths, _SAFETY * self._dual_error + TINY)
            is_rigid, form = ratios <= _RIGID, Form(each.term.size, lengths, True)
            give = max(give, ratios.max(where=is_rigid, initial=0))
            if is_rigid.all() and recession.system.members[k].held:
                continue
            if each.term.norm_weight and not is_rigid.any() and y.any():
                # The argument of a norm can move only along its multiplier.
                form.zero(form.t - form.new(np.full(1, norm(lengths))) * (y / norm(y)))
                give = max(give, self._dual_error / (norm(y * lengths) + TINY))
            else:
                form.zero(form.t[is_rigid])
            forms[k] = form.finished()
        return forms, give


def _mobility(each: Applied, x: Array, y: Array, lengths: Array, error: float) -> Array:
    """For each entry, how far its group moves if the multiplier is off by its error either way.

    That is 1 for a free entry, and 0 at a kink or a bound that the multiplier clearly presses on.
    """
    groups, t = each.term.groups + 1, each.argument.at(x)
    sizes = np.sqrt(np.bincount(groups, lengths**2) / np.bincount(groups).clip(1))[groups]
    sizes = np.where(sizes > 0, sizes, 1)
    step, push = (
        sizes**2 / error * np.where(groups, 1, EPS**2),
        np.copysign(sizes, y) * (lengths > 0),
    )
    high, low = (each.term.prox(t + step * y + sign * push, step) for sign in (1, -1))
    moves = np.bincount(groups, ((high - low) / (2 * sizes) * (lengths > 0)) ** 2)
    return np.sqrt(moves)[groups]
