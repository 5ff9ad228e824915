"""Find a point s of a subspace that lies as deep in some cones as any, and the proof of that.

The proof is a z in the dual cones that is orthogonal to the subspace. If s + z has no zero
eigenvalue, then s has the largest rank. Such pairs, as v = s − z, are fixed points of
Douglas–Rachford splitting, which finds them to rounding once it is near. A quasi-Newton method
brings it there.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from cvxpsdp.attainment.cones import Cones
from cvxpsdp.linear.conic import NONNEGATIVE, ConeRows, ConicProgram
from cvxpsdp.linear.least_squares import ROUNDING, LeastSquares
from cvxpsdp.numerics.anderson import Anderson
from cvxpsdp.numerics.linalg import Array, adjoint, norm, row_norms

# Eigenvalues are drawn towards 1, single rows towards the first of these, and all are kept above
# the second. A cone on n×n entries has far more rows than eigenvalues.
_ROW_MARGIN, _FLOOR = 0.2, 0.02
# A pair is exact if its relative step is below the first, or stalls below the second.
_EXACT, _NEARLY_EXACT = 2e-15, 1e-13
# An eigenvalue below this part of the largest entry might be an error, which can be its square.
_CLEAR = 1e-6
_MEMORY, _PATIENCE, _MOST_STEPS = 10, 8, 150
# The descent ends at this slope, and its projections are this accurate.
_FLAT, _ROUGH = 1e-3, 1e-4
# The most coordinates for an interior-point method.
_SMALL = 500
# A search ends after so many steps of conjugate gradients, about the work of a solve that fails.
_MOST_PRODUCTS = 30_000
# So many rows are looked at one by one.
_MOST_SINGLE = 2


class Pair(NamedTuple):
    """v = s − z, and the cones that it was found in."""

    v: Array
    cones: Cones


class Means(NamedTuple):
    """What a search may use: a deadline, a conic solver that gives x and z, and a hint."""

    deadline: float
    solve: Callable[[ConicProgram], tuple[Array, Array]]
    expects_none: bool = False


class Search:
    """In the null space of these rows."""

    def __init__(self, rows: LeastSquares, means: Means) -> None:
        self._rows, (self._deadline, self._solve, self._expects_none) = rows, means

    def pair(self, cones: Cones) -> Pair | None:
        """It may lie in a face of the cones, and then only s is as promised."""
        if found := self._at_once(cones):
            return found
        for face, guess in self._guesses(cones):
            found = self._settle(face, guess)
            if found and (face is cones or face.is_entered(found.v)):
                return found
        return None

    def point(self, cones: Cones) -> Array | None:
        """s, if the `strict` coordinates of the cones can be positive."""
        found = self._settle(cones, self._descend(cones, 1)[0])
        if found and (found.v[cones.strict] > 0).all():
            return cones.parts(found.v)[0]
        w = next((cones.parts(v)[0] for v in self._centre(cones)), None)
        return w if w is not None and (w[cones.strict] > 0).all() else None

    @property
    def _is_spent(self) -> bool:
        return time.perf_counter() > self._deadline or self._rows.products > _MOST_PRODUCTS

    def _guesses(self, cones: Cones) -> Iterator[tuple[Cones, Array]]:
        """The cheap and the likely first."""
        if self._expects_none:
            yield cones, self._descend(cones, -1)[0]
        if (face := self._by_single_rows(cones)).degree < cones.degree:
            yield face, self._split_identity(face)
        face = self._by_suspects(face)
        primal, is_inside = self._descend(face, 1)
        if is_likely := is_inside or face is cones:
            yield face, primal
        dual, is_inside = self._descend(cones, -1)
        yield cones, dual if is_inside else primal + dual
        if not is_likely:
            yield face, primal
        yield from ((face, v) for v in self._centre(face))
        if face is not cones:
            yield from ((cones, v) for v in self._centre(cones))
        if (face := self._by_diagonals(cones)).degree < cones.degree:
            yield (face := self._by_suspects(face)), self._descend(face, 1)[0]
            yield from ((face, v) for v in self._centre(face))

    def _centre(self, cones: Cones) -> Iterator[Array]:
        """For a small system, the guess of an interior-point method. Thin cones do not slow it.

        It finds the largest t for which an s in the cones, of trace at most 1, has s + t·identity
        in the subspace. It ends in the middle of all answers, as do its multipliers z.
        """
        size = self._rows.size
        if size > _SMALL or self._is_spent:
            return
        (R, kinds), identity = cones.written_out(size), cones.identity(size)
        basis = np.column_stack([self._rows.null_space(), -identity])
        K, q = (
            np.vstack([R @ basis, -identity @ basis, np.zeros(basis.shape[1])]),
            np.zeros(basis.shape[1]),
        )
        K[-1, -1] = q[-1] = -1
        ones = np.arange(len(K)) >= len(R)
        x, z = self._solve(ConicProgram(None, q, K, 1.0 * ones, [*kinds, ConeRows(NONNEGATIVE, 2)]))
        s, z = basis[:, :-1] @ x[:-1], z[:-2] @ R * (x[-1] < _CLEAR**1.5)
        if np.isfinite(v := s - z).all() and (least := cones.reflected(v, 0)[1]) > 0:
            yield v / least

    def _at_once(self, cones: Cones) -> Pair | None:
        """From the identity, whose two projections are often such a pair already."""
        v = self._split_identity(cones)
        return self._settle(cones, v) if cones.reflected(v, 0)[1] > _ROW_MARGIN else None

    def _split_identity(self, cones: Cones) -> Array:
        identity = cones.identity(self._rows.size)
        return 2 * self._rows.multipliers(identity)[1] - identity

    def _by_single_rows(self, cones: Cones) -> Cones:
        """The face that a row exposes by itself, as ⟨S, A⟩ ≤ 0 does at any condition of S."""
        traces = self._rows(cones.identity(self._rows.size))
        for number in np.argsort(-np.abs(traces))[:_MOST_SINGLE]:
            z = self._rows.adjoint(np.sign(traces) * (np.arange(len(traces)) == number))
            rounding = _NEARLY_EXACT * np.abs(z).max()
            if rounding and np.abs(cones.parts(-z)[0]).max() <= rounding:
                return cones.exposed(rounding * cones.identity(len(z)) - z, cones)
        return cones

    def _by_suspects(self, cones: Cones) -> Cones:
        """The face that is exposed with only those rows that the identity breaks.

        A zero on the diagonal makes a row of zeros. With signs on those, there is no pair.
        """
        wider = replace(cones, signed=cones.signed[:0], balls=[])
        identity = wider.identity(self._rows.size)
        is_broken = self._rows.adjoint(self._rows(identity))[cones.signed] > _CLEAR
        wider = replace(wider, signed=cones.signed[is_broken])
        if wider.degree == cones.degree:
            return cones
        found = self._at_once(wider) or self._settle(wider, self._descend(wider, 1)[0])
        return cones if found is None else cones.exposed(*found)

    def _by_diagonals(self, cones: Cones) -> Cones:
        """The face where zeros on the diagonal lead to others, as they do in a Hankel matrix."""
        rows, size = self._rows, self._rows.size
        while not self._is_spent:
            w = rows.multipliers(np.random.default_rng(0).standard_normal(size))[1]
            corners, zeros = [], []
            for each in cones.corners:
                is_zero = np.abs(each.of(w).diagonal()) < 100 * ROUNDING
                null = np.eye(len(is_zero))[:, is_zero & (row_norms(each.kept) > 1 - ROUNDING)]
                corners.append(each.without(null))
                zeros += [each.times(adjoint(each.kept), null, size)] if null.size else []
            if not zeros:
                break
            rows, cones = LeastSquares([*rows.maps, *zeros], size), replace(cones, corners=corners)
        return cones

    def _descend(self, cones: Cones, side: int) -> tuple[Array, bool]:
        """Bring the subspace near to the inside of the cones; for side −1, the same for z.

        Returns a guess at v, and whether it got inside.
        """
        aim = cones.identity(self._rows.size)
        aim[cones.signed] *= _ROW_MARGIN
        last: list[Any] = [None, None]

        def projected(w: Array) -> Array:
            last[0], inside = self._rows.multipliers(w, last[0], _ROUGH)
            return inside if side > 0 else w - inside

        def distance(v: Array) -> tuple[float, Array]:
            u = v - side * aim
            last[1] = outside = cones.parts(u)[side > 0]
            slope = projected(outside)
            is_done = norm(slope) <= _FLAT or self._is_spent
            return float(outside @ outside) / 2, -side * slope * (not is_done)

        start = projected(side * aim)
        options = {"maxfun": _MOST_STEPS, "ftol": 0, "gtol": 0}
        v = scipy.optimize.minimize(distance, start, jac=True, method="L-BFGS-B", options=options)
        is_inside = np.abs(last[1]).max() < max(_ROW_MARGIN / 2, _FLOOR * np.abs(v.x).max())
        return v.x - side * 2 * last[1], bool(is_inside)

    def _settle(self, cones: Cones, v: Array) -> Pair | None:
        """The fixed point, unless progress ends before."""
        memory, multipliers, length = Anderson(_MEMORY), None, _ROUGH
        record, since, v = math.inf, 0, cones.levelled(v)
        for count in range(_MOST_STEPS):
            total, least = cones.reflected(v, _FLOOR)
            error, size = 1e-3 * min(length, length**2) * self._rows.is_iterative, norm(total)
            multipliers, inside = self._rows.multipliers(total, multipliers, error)
            step = inside - (total + v) / 2
            length, before = norm(step), length
            if length < 0.5 * record:
                record, since = length, count
            if max(length, error) <= (_EXACT if count == since else _NEARLY_EXACT) * size:
                is_clear = least > _CLEAR * np.abs(total).max(initial=0)
                return Pair(v + step, cones) if is_clear else None
            if count - since > _PATIENCE or self._is_spent:
                break
            if length < 0.1 * before:  # older steps would only hold it back
                memory.forget()
            memory.remember(step, v + step)
            v = memory.mixed()[1]
        return None
