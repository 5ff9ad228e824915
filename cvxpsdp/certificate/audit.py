"""Judge a point again, on the model as read, so that no reduction has to be taken on trust.

The value, every constraint, and the Lagrangian's slack and gradient come from the user's own data.
Only the curvature that weighs that gradient is the reduced model's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpsdp.certificate.curvature import Curvature
from cvxpsdp.certificate.feasibility import Feasibility
from cvxpsdp.certificate.point import Point, Tally
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, norm

# Two routes to one figure agree if they differ by this part of the size of what was added up.
_AGREEMENT = 1e-9
# A proof of infeasibility must hold with this much room, at the sizes that the constraints suggest.
# A coordinate in a box needs none.
_RAY_MARGIN, _RAY_ROUNDING = 1e3, 1e-13


class Audit:
    """For one reduced model."""

    def __init__(self, reduced: Reduction, feasibility: Feasibility, curvature: Curvature) -> None:
        self._reduced, self._model = reduced, reduced.model
        self._feasibility, self._curvature = feasibility, curvature

    def checked(self, point: Point, noise: Callable[[Array, Tally, float, float], float]) -> Point:
        """The point with the figures of the model as read, at the values that the user gets."""
        model, x = self._model, self._reduced.restored(point.x)
        residual = model.misfit.at(x)
        squares, gradient = float(residual @ residual), model.misfit.adjoint(2 * residual)
        y = self._reduced.lifted(point.multipliers)
        tally = Tally.of(
            squares, float(model.linear @ x), gradient + model.linear, model.terms, x, y
        )

        scale = self._feasibility.sizes(x).scale
        drift = float(np.abs(tally.gradient - point.tally.gradient) @ scale)
        if point.fall.is_corrected:
            fall = point.fall._replace(amount=point.fall.amount + drift)
        else:
            fall = self._curvature.fall(
                point.tally._replace(gradient=tally.gradient), point.x, True
            )
        fall = fall if self._has_true_faces else fall._replace(amount=math.inf)
        # The floor holds what compression left over, which counts only if the two models agree.
        data, floor = norm(model.misfit.target), point.floor
        difference = drift + abs(tally.value - point.value) - point.noise
        difference = difference / _AGREEMENT - tally.size - data**2
        if not (difference <= 0 or difference <= self._work(y, scale)):
            floor = -math.inf if model.linear.any() else floor - self._reduced.constant
        violation = self._feasibility.violation(x, model.terms)
        return replace(
            point,
            tally=tally,
            fall=fall,
            floor=floor,
            noise=max(point.noise, noise(x, tally, squares, data)),
            measure=lambda: violation,
            reduced_error=point.error if violation > 0 else point.gap,
        )

    def _work(self, multipliers: list[Array], scale: Array) -> float:
        """The size of the Lagrangian's summands, which is not 0 just because the objective is."""
        pairs = zip(self._model.terms, multipliers, strict=True)
        return sum(float(np.abs(y) @ each.argument.magnitudes(scale)) for each, y in pairs)

    def is_ray(self, multipliers: list[Array], scale: Array) -> bool:
        """Whether multipliers of the model as read prove that no x meets its constraints.

        They do if their Lagrangian, with no costs, is positive and does not depend on x.
        """
        margin, size, gradient = 0.0, 0.0, np.zeros(len(scale))
        for k, (each, y) in enumerate(zip(self._model.terms, multipliers, strict=True)):
            term, target = each.term.without_cost(), each.argument.target
            y = y if k in self._reduced.faces else term.admissible(y)
            margin -= float(y @ target) + term.conjugate(y)
            size += float(np.abs(y) @ np.abs(target))
            gradient += each.argument.adjoint(y)
        reach, scalars = _RAY_MARGIN * scale, self._reduced.scalars
        ends = np.maximum(np.abs(scalars.lower), np.abs(scalars.upper))[: len(scalars.index)]
        reach[scalars.index] = np.minimum(
            reach[scalars.index], np.maximum(ends, scale[scalars.index])
        )
        doubt = float(np.abs(gradient) @ reach) + _RAY_ROUNDING * size
        has_faces = any(multipliers[k].any() for k in self._reduced.faces)
        return margin > doubt and (not has_faces or self._has_true_faces)

    @cached_property
    def _has_true_faces(self) -> bool:
        """Each face has its proof: rows that add up to ⟨exposing, C⟩ ≤ 0."""
        reduced, model = self._reduced, self._model
        for number, face in reduced.faces.items():
            y = reduced.spread(reduced.scalar_numbers, reduced.scalars.split(face.rows, False))
            for k, own in face.partners.items():
                y[k] = model.terms[k].term.admissible(own)
            y[number] = -model.cones[number].frame.pack(face.exposing)
            pairs = [(t, own) for t, own in zip(model.terms, y, strict=True) if own.any()]
            slopes = [each.argument.adjoint(own) for each, own in pairs]
            levels = [own * each.argument.target for each, own in pairs]
            level = abs(sum(each.sum() for each in levels))
            if level > _AGREEMENT * sum(np.abs(each).sum() for each in levels):
                return False
            if norm(np.sum(slopes, axis=0)) > math.sqrt(_AGREEMENT) * norm(slopes[-1]):
                return False
        return True
