"""Make a larger model cheaper without changing its answer.

Wide and tall data is compressed, free offsets are eliminated, terms on one coordinate are merged,
cones that others imply are dropped, and a cone with no interior is replaced by its face.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.argument import Argument, Strip, spans_of
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Part, Products
from cvxpsdp.linear.space import Block
from cvxpsdp.linear.systems import FEW_UNKNOWNS
from cvxpsdp.model.faces import Face, complete, find_face
from cvxpsdp.model.free_variables import Offsets, find_offsets, redundant
from cvxpsdp.model.model import Composite
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.numerics.linalg import EPS, Array, is_psd
from cvxpsdp.numerics.spectrum import Spectrum
from cvxpsdp.terms.interface import Applied, Cone, Shortened
from cvxpsdp.terms.kinds.semidefinite import Semidefinite

# Cones up to this order are decomposed as a stack, since one call for each would cost the most.
_MOST_STACKED = 8


class Source(NamedTuple):
    """The model's terms that one of ours stands for, and the way to their multipliers."""

    numbers: tuple[int, ...]
    lift: Callable[[Array], Array] = np.asarray


@dataclass(eq=False)
class Reduction:
    """‖misfit‖² + constant + ⟨model.linear, x⟩ + Σ terms, on the same x as `model`.

    Attributes
    ----------
    terms, sources
        The first is that of `scalars`, if there are any. Terms of the model that are in no source
        have zero multipliers.
    scalar_numbers
        Of the model's terms that went into `scalars`.
    cones, faces
        By their numbers in the model.
    offsets
        With the strip that each was taken from. Their blocks stay zero until `restored`.
    pinned
        How many coordinates the misfit holds at zero: those blocks', and any that change nothing.
    counts
        See `Compressed`.
    """

    model: Composite
    misfit: Argument
    constant: float
    scalars: Scalars
    scalar_numbers: tuple[int, ...]
    cones: dict[int, Cone]
    rcond: float | None
    terms: list[Applied] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    faces: dict[int, Face] = field(default_factory=dict)
    offsets: list[tuple[Offsets, Strip]] = field(default_factory=list)
    pinned: int = 0
    counts: list[tuple[str, int, int]] = field(default_factory=list)

    def report(self, value: float) -> float:
        """An objective value in the user's terms."""
        return self.model.outer(value)

    @property
    def others(self) -> list[tuple[int, Applied]]:
        """The terms that are neither the scalar ones nor cones, with their numbers."""
        numbered = list(enumerate(self.terms))[bool(len(self.scalars)) :]
        return [(k, each) for k, each in numbered if each.cone is None]

    @property
    def data_maps(self) -> list[Map]:
        """The maps of the misfit, and of those terms."""
        return self.misfit.maps + [M for _, each in self.others for M in each.argument.maps]

    @property
    def is_determined(self) -> bool:
        """Whether the other coordinates leave the pinned ones no freedom."""
        unique = (part for each, _ in self.offsets if each.is_unique for part in each.parts)
        return self.pinned == sum(part.block.size for part in unique)

    @cached_property
    def data(self) -> tuple[Products, Part] | None:
        """The product of the principal block with data on one side, if there is just one such."""
        live = (each.argument for each in self.model.terms if not each.is_idle)
        found = [
            (each, part)
            for argument in (self.model.misfit, *live)
            for each in argument.maps
            if isinstance(each, Products)
            for part in each.parts
            if part.block == self.model.principal and part.right is not None
        ]
        return found[0] if len(found) == 1 else None

    @cached_property
    def rank(self) -> int | None:
        """The numerical rank of X; None if the model has none."""
        if self.data is not None:
            return self.data[0].remember(_rank, self.data[1].block, self.rcond)
        block, maps = self.model.principal, self.misfit.maps[: -1 if self.pinned else None]
        is_entrywise = maps and all(isinstance(each, Entrywise) for each in maps)
        return block.shape[0] if block and is_entrywise else None

    def restored(self, x: Array) -> Array:
        """x with the eliminated blocks at their best values."""
        x = x.copy() if self.offsets else x
        for each, strip in self.offsets:
            each.restore(strip, x)
        return x

    def lifted(
        self, multipliers: list[Array], completes: bool = False, has_costs: bool = True
    ) -> list[Array]:
        """A multiplier for each term of the model.

        That of a cone with a face is admissible only on the face, unless this `completes` it.
        Without `has_costs`, they are multipliers of the constraints alone.
        """
        out = [np.zeros(each.term.size) for each in self.model.terms]
        first = int(len(self.scalars) > 0)
        rows = multipliers[0] if first else np.zeros(0)
        for (numbers, lift), y in zip(self.sources[first:], multipliers[first:], strict=True):
            self.spread(numbers, lift(y), out)
        for k, face in self.faces.items() if completes else ():
            rows, Z, multiple = complete(self.model.cones[k], face, self.scalars, rows, -out[k])
            out[k] = -Z
            for j, y in face.partners.items():
                out[j] = out[j] + multiple * y
        return self.spread(self.scalar_numbers, self.scalars.split(rows, has_costs), out)

    def spread(
        self, numbers: tuple[int, ...], y: Array, out: list[Array] | None = None
    ) -> list[Array]:
        """Share y out among these terms of the model. The others get zeros, or stay as in `out`."""
        out = out or [np.zeros(each.term.size) for each in self.model.terms]
        for k, span in zip(numbers, spans_of([len(out[k]) for k in numbers]), strict=True):
            out[k] = y[span]
        return out


def reduce_composite(
    model: Composite, rcond: float | None = None, *, is_plain: bool = False
) -> Reduction:
    """Reduce a model. Singular values of the data below `rcond` times the largest are dropped.

    If `is_plain`, the terms are only sorted into the form that the solvers take.
    """
    size = model.space.size
    rows, others = {}, {}
    for k, each in enumerate(model.terms):
        intervals = each.term.as_intervals()
        is_listed = all(isinstance(M, Entrywise | Explicit) for M in each.argument.maps)
        if intervals and not each.is_idle and (is_listed or size <= FEW_UNKNOWNS):
            rows[k] = intervals, each.argument
        elif not (each.is_idle or each.cone):
            whole = Shortened(each, np.asarray)
            others[k] = whole if is_plain else each.term.shortened(each.pieces, rcond)
    scalars = Scalars(list(rows.values()), size)
    cones = model.cones if is_plain else _binding(model)
    reduced = Reduction(model, model.misfit, scalars.constant, scalars, tuple(rows), cones, rcond)
    if len(scalars):
        reduced.terms.append(Applied(scalars.term, [scalars.argument]))
        reduced.sources.append(Source(tuple(rows)))
    if not is_plain:
        compressed = Compressed(model.misfit, rcond)
        reduced.misfit, reduced.constant = compressed.short, reduced.constant + compressed.rest
        reduced.counts = compressed.counts + [c for each in others.values() for c in each.counts]
        bare = {k: cone for k, cone in cones.items() if not model.terms[k].term.has_cost}
        caps = {k: cone for k, cone in bare.items() if cone.sign < 0}
        for k, cone in bare.items():
            if face := find_face(cone, scalars, bare if k in caps else caps):
                reduced.faces[k] = face
        _hold_free_variables(reduced, others)
    _add_cones(reduced)
    reduced.terms += [each.applied for each in others.values()]
    reduced.sources += [Source((k,), each.lift) for k, each in others.items()]
    return reduced


def _rank(product: Products, block: Block, rcond: float | None) -> int:
    X = next(p.right for p in product.parts if p.block == block and p.right is not None)
    sigma = np.linalg.svd(X, compute_uv=False)
    return Spectrum.of(sigma, X.shape, EPS, rcond, math.sqrt(sigma @ sigma)).rank


def _binding(model: Composite) -> dict[int, Cone]:
    """The cones that have a cost, or that no other implies. Of two that agree, the later stays."""
    kept = dict(model.cones)
    for k, cone in model.cones.items():
        for j, other in kept.items() if cone.block and not model.terms[k].term.has_cost else ():
            if j != k and other.block == cone.block and other.sign * cone.sign > 0:
                slack = cone.offset / abs(cone.sign) - other.offset / abs(other.sign)
                if is_semidefinite(cone.frame, slack):
                    del kept[k]
                    break
    return kept


def is_semidefinite(frame: Block, coordinates: Array) -> bool:
    """Whether this matrix is PSD to rounding, with each row on its own scale."""
    diagonal = coordinates[frame.diagonal]
    if (diagonal < 0).any() or np.count_nonzero(coordinates) == np.count_nonzero(diagonal):
        return bool((diagonal >= 0).all())
    M, root = frame.unpack(coordinates), np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return not M[diagonal == 0].any() and is_psd(M / root / root[:, None])


def _add_cones(reduced: Reduction) -> None:
    """Those with a cost go first, so that a block is built from its barrier, and stays inside."""
    groups: dict[Any, dict[int, Cone]] = defaultdict(dict)
    for k, cone in reduced.cones.items():
        if (each := reduced.model.terms[k]).term.has_cost:
            reduced.terms.append(each)
            reduced.sources.append(Source((k,)))
        else:
            is_stacked = cone.frame.shape[0] <= _MOST_STACKED and k not in reduced.faces
            groups[cone.frame if is_stacked else k][k] = cone
    for key, members in groups.items():
        first, *rest = cones = list(members.values())
        rows = Explicit.stacked([cone.map for cone in cones]) if rest else first.map
        argument = Argument.of(rows, np.concatenate([cone.offset for cone in cones]))
        null = reduced.faces[key].null if key in reduced.faces else None
        reduced.terms.append(Applied(Semidefinite(first.frame, len(cones), null), [argument]))
        reduced.sources.append(Source(tuple(members)))


def _hold_free_variables(reduced: Reduction, others: dict[int, Shortened]) -> None:
    """Leave no direction that free coordinates can take at no cost, by pinning some at zero."""
    scalars, size = reduced.scalars, reduced.model.space.size
    is_free = (reduced.model.linear == 0) & ~scalars.touched(np.ones(len(scalars), bool))
    for cone in reduced.cones.values():
        is_free &= cone.map.column_squares() == 0
    if not is_free.any():
        return

    def all_maps() -> list[Map]:
        return reduced.misfit.maps + [M for t in others.values() for M in t.applied.argument.maps]

    before = [each.column_squares() for each in all_maps()]
    is_own = is_free & (sum((each > 0 for each in before), np.zeros(size, int)) == 1)
    reduced.misfit = _without_offsets(reduced, reduced.misfit, is_own)[0]
    for k, each in others.items():
        for number in each.lengths:
            each = others[k] = _piece_without_offsets(reduced, each, number, is_own)

    maps = all_maps()
    squares = [each.column_squares() for each in maps] if reduced.offsets else before
    if (index := np.flatnonzero(redundant(maps, squares, is_free))).size:
        own = sum(before, np.zeros(size))
        pin = Entrywise(index, np.sqrt(np.where(own > 0, own, own.max() or 1)[index]), size)
        strips = [*reduced.misfit.strips, Strip(pin, np.zeros(len(index)))]
        reduced.misfit, reduced.pinned = Argument(strips, size), len(index)


def _without_offsets(
    reduced: Reduction, argument: Argument, is_own: Array
) -> tuple[Argument, list[tuple[Offsets, slice]]]:
    strips, found = list(argument.strips), []
    for k, (strip, span) in enumerate(zip(argument.strips, argument.spans, strict=True)):
        if offsets := find_offsets(strip.map, is_own):
            strips[k] = Strip(offsets.rest, offsets.across(strip.target))
            reduced.offsets.append((offsets, strip))
            found.append((offsets, span))
    return Argument(strips, argument.size) if found else argument, found


def _piece_without_offsets(
    reduced: Reduction, short: Shortened, number: int, is_own: Array
) -> Shortened:
    pieces = list(short.applied.pieces)
    pieces[number], found = _without_offsets(reduced, pieces[number], is_own)

    def lift(y: Array) -> Array:
        y = y.copy()
        own = y[sum(map(len, pieces[:number])) :]
        for offsets, span in found:
            own[span] = offsets.across(own[span])
        return short.lift(y)

    return short._replace(applied=Applied(short.applied.term, pieces), lift=lift)
