"""How far a point is from its constraints, with each judged on its own scale."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxpsdp.certificate.epigraphs import Epigraphs
from cvxpsdp.linear.space import Block
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import EPS, TINY, Array, adjoint, gram, norm, row_norms, split
from cvxpsdp.terms.interface import Applied, Cone, Sizes

#: F for some cones on blocks, by their numbers: the matrix of such a cone is FFᴴ.
Factors = dict[int, Array]
# A row of a factor that is this much shorter than the longest may be all rounding.
_VANISHED = 1e-13


class Feasibility:
    """Makes points that meet the easy constraints exactly, and measures the others.

    Attributes
    ----------
    owners
        For each block that is bounded below, the cone that it is built from, and so meets exactly.
    """

    def __init__(self, reduced: Reduction) -> None:
        self._reduced, self._scalars = reduced, reduced.scalars
        self.owners = self.owners_of(reduced)
        self._terms = [
            each
            for each, source in zip(reduced.terms, reduced.sources, strict=True)
            if not set(source.numbers) <= self.owners.keys()
        ]
        self._is_loose = np.ones(reduced.model.space.size, bool)
        for block in self.owners.values():
            self._is_loose[block.span] = False
        self.has_loose = bool(self._is_loose.any())

        scalars, k = self._scalars, len(self._scalars.index)
        low, high = np.full((2, len(self._is_loose)), [[-np.inf], [np.inf]])
        low[scalars.index], high[scalars.index] = scalars.lower[:k], scalars.upper[:k]
        self.epigraphs = Epigraphs(reduced, self._is_loose, low)
        loose = scalars.index[self._is_loose[scalars.index]]
        self._clipped = loose, low[loose], high[loose]
        self._diagonals: dict[int, tuple[Array, Array]] = {}
        for number, block in self.owners.items():
            cone, index = reduced.cones[number], block.start + block.diagonal
            ends = [cone.sign * end[index] + cone.offset[block.diagonal] for end in (low, high)]
            if (ends[0] > 0).any() or np.isfinite(ends[1]).any():
                self._diagonals[number] = ends[0], ends[1].clip(0)

    @staticmethod
    def owners_of(reduced: Reduction) -> dict[int, Block]:
        """See `owners`."""
        first: dict[Block, int] = {}
        for k in (k for source in reduced.sources for k in source.numbers if k in reduced.cones):
            if (cone := reduced.cones[k]).block and cone.sign > 0:
                first.setdefault(cone.block, k)
        return {k: block for block, k in first.items()}

    def assembled(self, x: Array, factors: Factors) -> tuple[Array, Factors]:
        """x with the owned blocks from these factors, and whatever a scaling can mend mended."""
        x, factors = x.copy(), dict(factors)
        loose, low, high = self._clipped
        if loose.size:
            x[loose] = np.minimum(np.maximum(x[loose], low), high)
        for k, (low, high) in self._diagonals.items():
            squares = row_norms(factors[k]) ** 2
            ratios = np.minimum(np.maximum(squares, low), high) / np.where(squares > 0, squares, 1)
            factors[k] = factors[k] * np.sqrt(ratios)[:, None]
        for k, block in self.owners.items():
            x[block.span] = _from_cone(self._reduced.cones[k], block.pack_own(gram(factors[k])))
        if self._lone_row is not None:
            k, row, target = self._lone_row
            span = self.owners[k].span
            if (reached := float(row @ x[span])) * target > 0:
                x[span] *= target / reached
                factors[k] = factors[k] * np.sqrt(target / reached)
        return x, factors

    def projected(self, x: Array) -> tuple[Array, Factors]:
        """The same from any x. Each block is projected with its rows on one scale."""
        factors = {}
        for k, block in self.owners.items():
            cone = self._reduced.cones[k]
            C = block.unpack(cone.sign * x[block.span] + cone.offset)
            diagonal = np.abs(C.diagonal())
            lack = max(-np.linalg.eigvalsh(C)[0], EPS**2 * diagonal.max(), TINY)
            root = np.sqrt(diagonal + lack)[:, None]
            F = split(C / root / root.T)[0]
            if k in self._reduced.faces:
                Q = np.linalg.qr(root * self._reduced.faces[k].null)[0]
                F = F - Q @ (adjoint(Q) @ F)
            factors[k] = root * F
        return self.assembled(x, factors)

    @cached_property
    def _lone_row(self) -> tuple[int, Array, float] | None:
        """The only scalar term, if it is an equality that a multiple of one matrix can meet."""
        scalars = self._scalars
        if len(scalars) != 1 or scalars.lower[0] != scalars.upper[0] or not scalars.lower[0]:
            return None
        row = scalars.argument.adjoint(np.ones(1))
        for k, block in self.owners.items():
            is_inside = np.count_nonzero(row[block.span]) == np.count_nonzero(row)
            if is_inside and not self._reduced.cones[k].offset.any():
                return k, row[block.span], float(scalars.lower[0])
        return None

    def sizes(self, x: Array) -> Sizes:
        """Entry (i, j) of a PSD matrix has the scale √(AᵢᵢAⱼⱼ), and any other its own modulus."""
        scale, rounding = np.abs(x), np.empty(len(x))
        for block in self._reduced.model.space.blocks:
            own = scale[block.span]
            if block in self.owners.values():
                root = np.sqrt(own[block.diagonal])
                np.maximum(own, block.spread(root * root[:, None]), out=own)
                lost = np.where(root < _VANISHED * root.max(), root.max(), 0)
                rounding[block.span] = own + block.spread(
                    lost * root[:, None] + root * lost[:, None]
                )
            else:
                rounding[block.span] = np.sqrt(own * own.max(initial=0))
        return Sizes(scale, 8 * EPS * rounding)

    def violation(
        self, x: Array, terms: Sequence[Applied] | None = None, sizes: Sizes | None = None
    ) -> float:
        """The worst relative violation, beyond rounding: of these terms, or else of our own."""
        terms = [t for t in (self._terms if terms is None else terms) if t.term.has_constraint]
        if not terms:
            return 0.0
        sizes = sizes or self.sizes(x)
        return max(t.term.violation(t.argument.at(x), _sizes_of(t, sizes)) for t in terms)

    def crossing(self, x: Array | None) -> float:
        """The same for bounds on one coordinate that cross. With no x, only what is certain."""
        scalars = self._scalars
        if not scalars.crossing.any():
            return 0.0
        if x is None:
            x = np.zeros(len(self._is_loose))
            for block in self._reduced.model.space.blocks:
                if block.kind:  # entries that face each other may differ by rounding
                    x[block.span] = np.inf
                    x[block.start + block.diagonal] = 0
        else:
            x = self.sizes(x).scale
        middle = np.abs(scalars.lower[: len(scalars.index)])
        return float((scalars.crossing / (middle + x[scalars.index] + TINY)).max())

    def mended(self, x: Array, factors: Factors) -> tuple[Array, Factors]:
        """The point within its bounds, with a diagonal that grows enough to keep it PSD.

        A block that changes has no factor any more.
        """
        scalars, k = self._scalars, len(self._scalars.index)
        t, change, factors = x[scalars.index], np.zeros(len(x)), dict(factors)
        inside = np.minimum(np.maximum(t, scalars.lower[:k]), scalars.upper[:k])
        change[scalars.index] = inside - t
        x = x.copy()
        x[scalars.index] = inside
        for number, block in self.owners.items():
            if (own := change[block.span]).any():
                others = np.abs(block.unpack(own)).sum(axis=1) - np.abs(own[block.diagonal])
                x[block.start + block.diagonal] += (others - own[block.diagonal]).clip(0)
                del factors[number]
        return self.epigraphs.raised(x), factors

    def snapped(self, x: Array, factors: Factors) -> tuple[Array, Factors]:
        """The point with zeros where a row is broken by as much as its entries' own size.

        Entries that tend to zero never meet a row on their own scale until they are zero.
        """
        sizes, blamed = self.sizes(x), np.zeros(len(x))
        for each in self._terms:
            rows = each.term.blamed(each.argument.at(x), _sizes_of(each, sizes), norm(x))
            if rows.any():
                blamed += abs(each.argument.matrix()).T @ rows.astype(float)
        factors = dict(factors)
        for k, block in self.owners.items():
            lengths, (i, j) = row_norms(factors[k]), block.entries
            shorter = np.where(lengths[i] < lengths[j], i, j)[blamed[block.span] > 0]
            factors[k] = factors[k].copy()
            factors[k][shorter] = 0
        return self.assembled(np.where(blamed > 0, 0, x), factors)


def _from_cone(cone: Cone, coordinates: Array) -> Array:
    coordinates -= cone.offset
    return coordinates if cone.sign == 1 else coordinates / cone.sign


def _sizes_of(each: Applied, sizes: Sizes) -> Sizes:
    """Those of a term's argument, from those of x."""
    magnitudes, constant = each.argument.magnitudes, np.abs(each.argument.target)
    return Sizes(
        magnitudes(sizes.scale) + constant, magnitudes(sizes.rounding) + 8 * EPS * constant
    )
