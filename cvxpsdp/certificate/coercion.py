"""Whether a model's costs see every direction, so that its variables cannot grow for nothing."""

from typing import Any

import numpy as np

from cvxpsdp.certificate.curvature import InverseForm
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.maps import Weighted

# A multiplier clearly pushes if it does this part of an even share of the objective's work.
_PUSH = 1e-4
# One that may grow by this factor is inside its set by more than the rounding of a proof.
_ROOM = 1 + 1e-10


def sees_everything(certificate: Certificate) -> bool:
    """Whether no direction leaves the arguments of the misfit and of all costs as they are."""
    terms = (each.term for each in certificate.terms)
    entries = [term.is_firm if np.any(term.is_firm) else term.has_cost for term in terms]
    return not certificate.curvature.form.is_singular or _is_definite(certificate, entries)


def is_coercive(certificate: Certificate, point: Point) -> bool:
    """Whether the multipliers of a certified point show that the good points are bounded.

    A direction that costs nothing cannot move an entry whose stationary multiplier has room.
    """
    if point.fall.is_coercive or certificate.curvature.is_coercive:
        return True
    # With a floor, no cost can fall to pay for another's growth.
    is_traded, entries = certificate.floor == -np.inf, []
    is_stationary = point.fall.is_corrected and not point.is_at_floor
    scale = certificate.feasibility.sizes(point.x).scale
    for each, y in zip(certificate.terms, point.multipliers, strict=True):
        term, is_held = each.term, each.term.is_firm
        if is_stationary and term.has_cost and not (np.any(is_held) or term.floor):
            work = np.abs(y) * each.argument.magnitudes(scale)
            is_held = work > _PUSH * point.tally.size / len(y)
        if is_traded and np.any(is_held) and not term.frame:
            error = np.abs(term.admissible(_ROOM * y) - _ROOM * y)
            is_held = is_held & is_stationary & (error <= (_ROOM - 1) / 100 * np.abs(y))
        entries.append(is_held)
    return _is_definite(certificate, entries)


def _is_definite(certificate: Certificate, entries: list[Any]) -> bool:
    """Whether the misfit and these entries of each term determine x."""
    pairs = zip(certificate.terms, entries, strict=True)
    parts = [
        part for each, own in pairs if np.any(own) for part in each.argument.weighted(1.0 * own)
    ]
    misfit = [Weighted(each, 1.0) for each in certificate.reduced.misfit.maps]
    size = certificate.reduced.model.space.size
    return bool(parts) and not InverseForm(parts + misfit, certificate.bases, size).is_singular
