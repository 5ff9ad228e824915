"""Douglas–Rachford splitting of a larger model, with Anderson acceleration.

An iteration takes each copy's proximal step, makes a point from those, and takes the linear step
from that point: the minimiser of the quadratic plus the copies' penalties. Solving for the change
keeps the error of an inexact solve in proportion to the step.
"""

import math

import numpy as np

from cvxpsdp.certificate.feasibility import Factors
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.numerics.anderson import Anderson
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.splitting.plan import Plan

_MEMORY, _RELAXATION = 8, 1.6


class Splitting:
    """The state of the iteration, begun from a point and its multipliers.

    Attributes
    ----------
    products
        How many conjugate gradients took in the last linear step.
    """

    def __init__(self, certificate: Certificate, plan: Plan, start: Point, tol: float) -> None:
        self._certificate, self.plan, self._tol = certificate, plan, tol
        self._memory, self._step = Anderson(_MEMORY), math.inf
        self._slack = 0.0
        z = plan.image(start.x) + plan.shift
        u = np.concatenate([each.load(start.multipliers) for each in plan.copies])
        if plan.held is not None:
            z[plan.spans[-1]] = 0
        self._v, self._x = z + u, start.x
        if not any(y.any() for y in start.multipliers):
            gradient = certificate.quadratic(start.x)[1]
            self._v, self._x = self._linear_step(start.x, gradient, z, u, [])[1:]

    def advance(self) -> Point:
        """One iteration, which is one eigendecomposition for each cone."""
        certificate, plan, v = self._certificate, self.plan, self._v
        pairs = list(zip(plan.copies, plan.spans, strict=True))
        z = np.concatenate([each.prox(v[span]) for each, span in pairs])
        u = v - z
        factors: Factors = {}
        for cone in plan.cones:
            factors |= cone.factors
        x, factors = certificate.feasibility.assembled(self._x, factors)
        quadratic = certificate.quadratic(x)
        multipliers = [np.zeros(len(certificate.reduced.scalars))] * len(certificate.terms)
        for each, span in pairs:
            each.store(u[span], multipliers)
        if self._step < math.inf and plan.adapt(z, u, self._step, self._slack):
            self._memory.forget()

        step, v, after = self._linear_step(x, quadratic[1], z, u, multipliers)
        is_loose = certificate.feasibility.has_loose
        if self._memory.remember(step, v, *[after] * is_loose):
            self._step = math.sqrt(step @ step)
        _, self._v, *rest = self._memory.mixed()
        self._x = rest[0] if is_loose else after
        if len(scalars := certificate.reduced.scalars):  # which rounding may leave outside
            multipliers[0] = scalars.term.admissible(multipliers[0])
        point = certificate.judge(x, factors, multipliers, self._tol, quadratic)
        self._slack = point.tally.slack if point.tally.slack < math.inf else 0.0
        return point

    def _linear_step(
        self, x: Array, gradient: Array, z: Array, u: Array, multipliers: list[Array]
    ) -> tuple[Array, Array, Array]:
        """The step, and the next v and x. The multipliers that the step itself gives are stored."""
        plan = self.plan
        step = plan.image(x) + plan.shift - z
        before = plan.system.products
        fall, after = plan.respond(x, gradient, step + u)
        self.products = plan.system.products - before
        if plan.folded is not None and multipliers:
            multipliers[0] = plan.folded_multipliers
        step -= fall
        v = z + u + _RELAXATION * step
        if plan.held is not None:
            span = plan.spans[-1]
            v[span] = u[span] + step[span]
            if multipliers:
                plan.held.store(v[span], multipliers)
        return step, v, after
