"""How far the Lagrangian can fall below its value at a point where its gradient is r.

With the Hessian H of the quadratic, that is ½rᵀH⁻¹r. Where H is singular, balls that are known to
hold the minimiser supply the missing curvature, at a price.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from cvxpsdp.certificate.enclosing_balls import Ball, assumed_balls, proven_balls
from cvxpsdp.certificate.point import Fall, Point, Tally
from cvxpsdp.linear.bases import Bases
from cvxpsdp.linear.compression import well_conditioned_factor
from cvxpsdp.linear.maps import Map, Weighted, dense
from cvxpsdp.linear.systems import System, Triangular, gram_sum, spectral_system, suits_dense
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, norm, square_norm, triangle

# A matrix that counts as diagonal in its basis, or a factor with rounding, is this close to it.
_SAFETY = 1.01
# Up to this order a factorisation is the quicker proof, and up to the next an affordable one.
_QUICK, _AFFORDABLE = 300, 4000
# While the objective still moves, only every so many points get balls of their own.
_RENEWAL = 8
# Balls are priced for one size of the objective, and serve until that has moved by this factor.
_DRIFT = 30.0
# Beyond this spread of curvatures, balls may give the better bound.
_WIDE = 1e14
# A triangle of this condition number, with columns of one length, is singular to rounding.
_SINGULAR = 1e13
# Far below the part of a random vector that lies along one direction; and the products allowed.
_PROBE_ACCURACY, _MOST_FOR_PROBE = 1e-5, 1000
# A side that differs from the last by less than this part is solved for by its difference.
_NEARLY_SAME = 0.03


class InverseForm:
    """½rᵀM⁻¹r for a sum M of weighted Gram matrices.

    Attributes
    ----------
    is_exact
        Whether `estimate` is the value itself, which also shows that M is definite.
    is_singular
        Whether M has turned out to be so.
    spread
        A rough condition number.
    """

    def __init__(self, parts: list[Weighted], bases: Bases, size: int) -> None:
        self._parts, self._size, self._correction = parts, size, 1.0
        self.is_exact, self.is_singular, self.spread = False, False, 1.0
        self._last: tuple[Array, Array] | None = None
        if sum(each.most_rank for each, _ in parts) < size:
            self.is_singular = True
        elif suits_dense([each.map for each in parts], bases, size):
            self._factorise()
        else:
            self._system, bare = spectral_system(parts, bases, np.ones(size))
            self.is_exact, self.spread = self._system.is_direct and not bare, self._system.spread
            if 0 < bare <= self._system.row_count and size <= _AFFORDABLE:
                self._factorise()
            else:
                self.is_singular = bare > 0

    @cached_property
    def is_definite(self) -> bool:
        """Unless it is exact, by a solve for a random side, which fails if M is singular."""
        if self.is_exact or self.is_singular:
            return self.is_exact
        probe = np.random.default_rng(0).standard_normal(self._size)
        probe *= np.sqrt(self._system.base.diagonal)
        return self._system.solve(probe, _PROBE_ACCURACY, _MOST_FOR_PROBE)[1]

    def estimate(self, r: Array) -> float:
        """By the preconditioner alone."""
        return _SAFETY / 2 * self._correction * self._system.estimate(r)

    def value(self, r: Array) -> float:
        """The value itself; infinite if M turns out to be singular."""
        if (x := self._from_last(r, 1e-6)) is not None:
            value = _SAFETY / 2 * float(r @ x)
            self._correction *= value / (self.estimate(r) or 1) or 1
            return value
        return math.inf if self.is_singular else self.estimate(r)

    def solve(self, r: Array) -> Array | None:
        """M⁻¹r, to several digits; None if M turns out to be singular."""
        if (x := self._iterated(r, 1e-7)) is not None or self.is_singular:
            return x
        return self._system.base.push(self._system.solve(self._system.base.pull(r), 0, 0)[0])

    def _from_last(self, r: Array, accuracy: float) -> Array | None:
        """As `_iterated`. The audit asks for nearly the same r again, which needs little more."""
        if self._last is not None and not (self.is_exact or self.is_singular):
            before, x = self._last
            change, whole = self._system.estimate(r - before), self._system.estimate(r)
            if change < _NEARLY_SAME**2 * whole:
                needed = accuracy * math.sqrt(whole / (change or whole))
                rest = self._iterated(r - before, min(needed, _NEARLY_SAME))
                return None if rest is None else x + rest
        if (found := self._iterated(r, accuracy)) is not None:
            self._last = r, found
        return found

    def _iterated(self, r: Array, accuracy: float) -> Array | None:
        """M⁻¹r by conjugate gradients. If they are not the way, M is then exact or singular."""
        if self.is_exact or self.is_singular:
            return None
        if self._size > _QUICK:
            limit = min(self._size**2 // 3000, 3000)  # about the work of a factorisation
            x, is_solved = self._system.solve(self._system.base.pull(r), accuracy, limit)
            if is_solved:
                return self._system.base.push(x)
        self._factorise()
        return None

    def _factorise(self) -> None:
        R = _factor(self._parts, self._size) if self._size <= _AFFORDABLE else None
        self.is_exact, self.is_singular, self._correction = R is not None, R is None, 1.0
        if R is not None:
            self._system = System(Triangular(R))
            self.spread = self._system.spread


def _factor(parts: list[Weighted], size: int) -> Array | None:
    """A triangle R with RᵀR = M, or None if M is singular to rounding."""
    count = sum(each.shape[0] for each, _ in parts)
    matrix = gram_sum(parts, size)
    R, lengths = well_conditioned_factor(matrix, 1e11), np.sqrt(matrix.diagonal())
    if R is not None or not lengths.all() or count * size > 5e7:
        return R
    rows = np.vstack([np.sqrt(w)[..., None] * dense(each.matrix()) for each, w in parts]) / lengths
    R = triangle(rows[np.argsort(-np.linalg.norm(rows, axis=1))])
    inverse, has_failed = scipy.linalg.lapack.dtrtri(R)
    condition = math.inf if has_failed else np.linalg.norm(R, 1) * np.linalg.norm(inverse, 1)
    return R * lengths if condition < _SINGULAR else None


def _hessian(first: Map, bases: Bases, *others: Map) -> InverseForm:
    return InverseForm([Weighted(each, 2.0) for each in (first, *others)], bases, first.shape[1])


class _Enclosure:
    """H, and the balls' matrices at a price ε each."""

    def __init__(
        self, parts: list[Weighted], balls: list[Ball], price: float, bases: Bases, size: int
    ) -> None:
        self.balls, self._price = balls, price
        extra = [Weighted(M, 2 * price / b.radius**2) for b in balls for M in b.argument.maps]
        self.form = InverseForm(parts + extra, bases, size)

    def fall(self, q: float, x: Array) -> float:
        """The least of q/θ + θ·price over θ ≤ 1, as any share θ of the balls' curvature serves."""
        reaches = (1 + norm(each.at(x)) / radius for each, radius in self.balls)
        price = self._price * sum(reach**2 for reach in reaches)
        return q + price if q > price else 2 * math.sqrt(q * price)


class Curvature:
    """Chooses the best argument that a model allows. `unit` is a typical objective value.

    Attributes
    ----------
    is_thorough
        Whether balls are tried even though H is definite.
    is_hurried
        Whether time is up, so that an estimate stays one, and gives no bound.
    """

    def __init__(self, reduced: Reduction, bases: Bases, unit: float) -> None:
        self._reduced, self._bases, self._unit = reduced, bases, unit
        self._parts = [Weighted(each, 2.0) for each in reduced.misfit.maps]
        self._size, maps = reduced.model.space.size, reduced.misfit.maps
        self.form = (
            maps[0].remember(_hessian, bases, *maps[1:])
            if maps
            else InverseForm([], bases, self._size)
        )
        self._ceiling, self._level, self._length = -math.inf, 0.0, 0.0
        self._calls, self.is_thorough = 0, self.form.spread > _WIDE
        self.is_hurried = False
        self._proven: _Enclosure | None = None
        self._assumed: _Enclosure | None = None

    @property
    def is_coercive(self) -> bool:
        """After a proven bound: whether the good points are known to form a bounded set."""
        return self.form.is_definite or (self._proven is not None and self._proven.form.is_definite)

    def is_bounded(self, point: Point) -> bool:
        """Whether H or balls plainly bound the good points. Any point will do, to ask that."""
        if not self.form.is_singular:
            return self.form.is_exact
        tally = point.tally
        self._renew(
            tally if math.isfinite(tally.value) else tally._replace(value=0, size=0), point.x, True
        )
        return self._proven is not None and not self._proven.form.is_singular

    def fall(self, tally: Tally, x: Array, exactly: bool, has_balls: bool = True) -> Fall:
        """At a point x. Without `has_balls`, proven ones are not looked for."""
        form, falls, r, value = self.form, [], tally.gradient, tally.value
        if not math.isfinite(value):
            return Fall(math.inf, False, True)
        exactly = exactly and not self.is_hurried
        if not form.is_singular:
            q = form.value(r) if exactly else form.estimate(r)
            falls.append(Fall(q, exactly or form.is_exact, not (exactly or form.is_exact)))
        if not has_balls:
            self._level = max(tally.size, 1e-8 * self._unit)
        elif form.is_singular or self.is_thorough:
            self._calls += 1
            is_current = self._renew(tally, x, exactly or self._calls % _RENEWAL == 3)
            if self._proven is not None and not (form := self._proven.form).is_singular:
                q = form.value(r) if exactly else form.estimate(r)
                is_proven = is_current and (exactly or form.is_exact)
                falls.append(Fall(self._proven.fall(q, x), is_proven, not is_proven))
            elif not (falls or self._level):
                return Fall(math.inf, False, True)
        if falls and (best := min(falls)).amount < math.inf:
            return best
        length = square_norm(x)
        if self._assumed is None or not self._length / 100 <= length <= self._length * 100:
            balls, self._length = assumed_balls(self._reduced, x), length
            self._assumed = self._enclosed(balls)
        form = self._assumed.form
        q = math.inf if form.is_singular else form.estimate(r)
        return Fall(self._assumed.fall(q, x), False, False)

    def _renew(self, tally: Tally, x: Array, may_rebuild: bool) -> bool:
        """Whether the proven balls suit this value."""
        value, level = tally.value, max(tally.size, 1e-8 * self._unit)
        is_stale = not self._level / _DRIFT <= level <= self._level * _DRIFT
        if may_rebuild and (value > self._ceiling or is_stale):
            # Either the infimum is above the ceiling, and so above any bound, or the balls hold it.
            self._ceiling, self._level, self._assumed = value + 2 * level, level, None
            # Only a round ball is still diagonal in a block's basis.
            is_round = bool(self._bases.of) and self._size > _QUICK
            balls = proven_balls(self._reduced, self._ceiling, norm(x) or 1, is_round)
            self._proven = self._enclosed(balls) if balls else None
        return value <= self._ceiling

    def _enclosed(self, balls: list[Ball]) -> _Enclosure:
        return _Enclosure(self._parts, balls, 1e-2 * self._level, self._bases, self._size)
