"""The directions in which a model's variables can grow at no cost, and the model without them.

Far along such a direction, the constraints that it leads away from no longer bind. Dropping them
keeps the infimum, if some point is strictly feasible, and what is left attains it.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpsdp.attainment.cones import Cones
from cvxpsdp.attainment.lifted import Lifted
from cvxpsdp.attainment.search import Means, Pair, Search
from cvxpsdp.attainment.units import Units
from cvxpsdp.linear.argument import Strip
from cvxpsdp.linear.conic import EXPONENTIAL, POWER
from cvxpsdp.linear.maps import Explicit
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.terms.conic_form import ConicForm, Form
from cvxpsdp.terms.interface import Applied, Term
from cvxpsdp.terms.kinds.intervals import Intervals
from cvxpsdp.terms.kinds.semidefinite import PartlySemidefinite

#: An entry that a direction moves by less than this part of its largest is not moved at all.
STILL = 1e-9


class Step(NamedTuple):
    """A direction, as a vector w of the system, and the cones before and after it is relaxed."""

    w: Array
    before: Cones
    after: Cones


class Recession:
    """Of a reduced model. Each step is a direction of the model that the earlier ones have left.

    Attributes
    ----------
    lengths
        For each term, the size of each entry of its argument in balanced units.
    cones
        What is left of the system's.
    proof
        That no direction is left; None until that is shown.
    is_unbounded
        Whether the objective falls without end along the last step.
    fades, has_curved_limits
        Whether a cost that was relaxed never reaches its limit, and whether any term that
        was relaxed has no formula for the length of a step.
    """

    def __init__(self, reduced: Reduction) -> None:
        self.reduced, self.units = reduced, _units(reduced)
        self.lengths = [self.units.lengths(each.argument) for each in reduced.terms]
        linear = reduced.model.linear
        self.is_traded = bool(linear.any())
        self.forms = self._forms()
        if not self.is_traded and any(form.cost.any() for form in self.forms):
            self.is_traded = True
            self.forms = self._forms()
        self.system = Lifted(
            self.units,
            reduced.misfit,
            reduced.terms,
            self.forms,
            linear=linear if self.is_traded else None,
        )
        self.cones = self.first_cones = self._with_faces(self.system.cones)
        self.steps: list[Step] = []
        self.proof: Pair | None = None
        self.is_unbounded = self.fades = self.has_curved_limits = False

    def explore(self, means: Means) -> bool:
        """Take steps until none is left or the objective falls. False if a search fails."""
        if any(cone.kind in (EXPONENTIAL, POWER) for form in self.forms for cone in form.cones):
            return False
        search = Search(self.system.rows, means)
        while pair := search.pair(self.cones):
            before, self.cones = self.cones, self.cones.relaxed(*pair)
            if self.cones.degree < before.degree:
                w = pair.cones.parts(pair.v)[0]
                self.steps.append(Step(w, before, self.cones))
                pairs = zip(self.reduced.terms, self.moves(w), strict=True)
                self.is_unbounded = any(each.term.falls(move) for each, move in pairs)
                self.is_unbounded |= (
                    self.is_traded and self.system.size - 1 not in self.cones.signed
                )
            if pair.cones is before:
                self.proof = pair
            if self.proof or self.is_unbounded:
                return True
        return False

    @cached_property
    def matrices(self) -> list[int]:
        """After exploring: the numbers of the relaxed corners that are a term's own matrices."""
        first, last = self.first_cones.corners, self.cones.corners
        spans = zip(self.reduced.terms, self.system.corners, strict=True)
        own = (k for each, span in spans if each.term.frame for k in range(span.start, span.stop))
        return [k for k in own if last[k].kept.size < first[k].kept.size]

    def direction(self, w: Array) -> Array:
        """The x of a vector of the system."""
        return w[: len(self.units.scale)] * self.units.scale

    def moves(self, w: Array) -> list[Array]:
        """How each term's argument changes along it, with exact zeros."""
        x, least = self.direction(w), STILL * np.abs(w).max()
        moves = (each.argument(x) for each in self.reduced.terms)
        return [t * (np.abs(t) > least * own) for t, own in zip(moves, self.lengths, strict=True)]

    def relaxed(self) -> Reduction | None:
        """The model that is left; None if it is unbounded, or a term has no form for that."""
        if self.is_unbounded:
            return None
        reduced, terms = self.reduced, [each.term for each in self.reduced.terms]
        cones = dict(reduced.cones)
        for k, member in enumerate(self.system.members):
            if (left := self.cones.within(member.place).degree) == self.first_cones.within(
                member.place
            ).degree:
                continue
            term: Term | None = terms[k]
            assert term is not None
            if term.frame:
                term = self._partly(k, term)
                for own, number in enumerate(
                    reduced.sources[k].numbers, self.system.corners[k].start
                ):
                    if own in self.matrices:
                        del cones[number]
            elif left or term.has_cost or not member.is_slack.all():
                for step in self.steps:
                    term = term and term.relaxed(self.moves(step.w)[k])
            else:
                term = Intervals(np.full(term.size, -np.inf), np.full(term.size, np.inf))
            if term is None:
                return None
            is_plain = not self.forms[k].on_extra.shape[1] and not terms[k].has_cost
            self.has_curved_limits |= not (is_plain or k == 0 < len(reduced.scalars))
            signs = np.sign(sum(self.moves(step.w)[k] for step in self.steps))
            self.fades |= terms[k].has_cost and terms[k].cost(signs) > term.cost(signs)
            terms[k] = term
        scalars = copy.copy(reduced.scalars)
        if len(scalars) and (own := terms[0].as_intervals()):
            scalars.term, scalars.lower, scalars.upper = own, own.lower, own.upper
        pairs = zip(terms, reduced.terms, strict=True)
        applied = [old if term is old.term else Applied(term, old.pieces) for term, old in pairs]
        return replace(reduced, terms=applied, scalars=scalars, cones=cones)

    def roots(self, k: int) -> Array:
        """For each matrix of a term with a frame, the factors on its rows that balance it."""
        member, frame = self.system.members[k], self.reduced.terms[k].term.frame
        assert frame is not None
        factors = member.form.on_t.sum(axis=1)[member.is_slack]
        return np.sqrt(factors.reshape(-1, frame.size)[:, frame.diagonal])

    def _partly(self, k: int, term: Term) -> Term:
        corners, roots = self.cones.corners[self.system.corners[k]], self.roots(k)
        width = max(each.kept.shape[1] for each in corners)
        kept = [np.pad(each.kept, ((0, 0), (0, width - each.kept.shape[1]))) for each in corners]
        return PartlySemidefinite(term, np.array(kept) * roots[..., None], roots)

    def _forms(self) -> list[ConicForm]:
        forms = []
        for each, lengths in zip(self.reduced.terms, self.lengths, strict=True):
            each.term.recede(form := Form(each.term.size, lengths, True), self.is_traded)
            forms.append(form.finished())
        return forms

    def _with_faces(self, cones: Cones) -> Cones:
        corners = list(cones.corners)
        for k, each in enumerate(self.reduced.terms):
            if each.term.null is not None:
                own = self.system.corners[k].start
                null = np.linalg.qr(each.term.null / self.roots(k).T)[0]
                corners[own] = corners[own].without(null)
        return replace(cones, corners=corners)


def _units(reduced: Reduction) -> Units:
    """The misfit has the first say, then the other costs, and then the constraints."""
    costs: list[Strip] = []
    constraints: list[Strip] = []
    for k, each in enumerate(reduced.terms):
        if k == 0 and len(reduced.scalars):
            constraints += reduced.scalars.typical.strips
        else:
            (costs if each.term.has_cost and not each.cone else constraints).extend(
                each.argument.strips
            )
    if (linear := reduced.model.linear).any():
        # Against log det, a linear cost comes to rest at the weight times the order.
        level = sum(each.term.barrier * each.term.order for each in reduced.terms)
        costs.append(Strip(Explicit(linear[None]), np.full(1, level)))
    return Units(reduced.model.space, [reduced.misfit.strips, costs, constraints])
