"""Whether a model's costs see every direction, so that its variables cannot grow for nothing."""

from typing import Any

import numpy as np
import scipy.sparse

from cvxpsdp.certificate.curvature import InverseForm
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.maps import Entrywise, Explicit, Weighted
from cvxpsdp.numerics.linalg import Array

# A multiplier clearly pushes if it does this part of an even share of the objective's work.
_PUSH = 1e-4
# One that may grow by this factor is inside its set by more than the rounding of a proof.
_ROOM = 1 + 1e-10


def sees_everything(certificate: Certificate) -> bool:
    """Whether no direction seems to leave the arguments of the misfit and all costs as they are."""
    if not certificate.curvature.form.is_singular:
        return True
    terms = (each.term for each in certificate.terms)
    entries = [term.is_firm if np.any(term.is_firm) else term.has_cost for term in terms]
    return not _form(certificate, entries).is_singular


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
    for each, y, least in zip(
        certificate.terms, point.multipliers, certificate.floor_multipliers, strict=True
    ):
        term, is_held = each.term, each.term.is_firm
        if is_stationary and term.has_cost and not (np.any(is_held) or term.floor):
            work = np.abs(y) * each.argument.magnitudes(scale)
            is_held = work > _PUSH * point.tally.size / len(y)
        if is_traded and np.any(is_held) and not term.frame:
            error = np.abs(term.admissible(_ROOM * y) - _ROOM * y)
            is_held = is_held & is_stationary & (error <= (_ROOM - 1) / 100 * np.abs(y))
        if term.frame and not is_traded:  # a linear cost, such as a trace, may hold a whole cone
            is_held = is_held | _are_definite(
                term.frame.unpack(-least.reshape(-1, term.frame.size))
            )
        entries.append(is_held)
    return _form(certificate, entries).is_definite


def _are_definite(matrices: Array) -> bool:
    root = np.sqrt(matrices.diagonal(0, 1, 2).real.clip(0))[..., None]
    return bool(root.all() and np.linalg.eigvalsh(matrices / root / root.mT).min() > _ROOM - 1)


def _form(certificate: Certificate, entries: list[Any]) -> InverseForm:
    """It is definite if the misfit and these entries of each term determine x."""
    pairs = zip(certificate.terms, entries, strict=True)
    parts = [
        part for each, own in pairs if np.any(own) for part in each.argument.weighted(1.0 * own)
    ]
    parts += [Weighted(each, 1.0) for each in certificate.reduced.misfit.maps]
    is_open = np.ones(certificate.reduced.model.space.size, bool)
    for each, weight in parts:
        if isinstance(each, Entrywise):
            is_open &= each.adjoint(each.weights * weight) == 0
    if not is_open.all():  # other rows then determine what is left of them, as S − L does L
        mask = scipy.sparse.diags_array(1.0 * is_open)
        parts = [
            Weighted(Explicit(each.rows @ mask) if isinstance(each, Explicit) else each, weight)
            for each, weight in parts
        ]
    return InverseForm(parts, certificate.bases, len(is_open))
