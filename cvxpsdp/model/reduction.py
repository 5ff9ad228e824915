"""Make a larger model cheaper without changing its answer.

Wide and tall data is compressed, free offsets are eliminated, terms on one coordinate are merged,
cones that others imply are dropped, and a cone with no interior is replaced by its face.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cvxpsdp.linear.compression import shortened
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Part, Products, Residual, Squares, dense
from cvxpsdp.linear.space import GENERAL, Block
from cvxpsdp.model.faces import Face, complete, find_face
from cvxpsdp.model.model import Composite, Cone, Multipliers, Norms
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, is_psd, square_norm, svd
from cvxpsdp.numerics.spectrum import Spectrum, numerical_rank


class Offset(NamedTuple):
    """An eliminated block: its best value is what is left of `residual`, times `inverse`."""

    part: Part
    residual: Residual
    inverse: Array
    is_unique: bool


@dataclass(frozen=True, eq=False)
class Reduced:
    """A model that has the same x as `model`, but for the blocks in `offsets`, which stay zero.

    Attributes
    ----------
    norms, cones, faces
        By their numbers in the model; those that are left out have zero multipliers.
    pinned
        How many coordinates are held at zero: those blocks', and any that change nothing.
    columns
        For each term that was compressed, its columns or rows before and after.
    """

    model: Composite
    misfit: Squares
    scalars: Scalars
    norms: dict[int, Norms]
    cones: dict[int, Cone]
    faces: dict[int, Face]
    offsets: list[Offset]
    pinned: int
    columns: list[tuple[str, int, int]]
    rcond: float | None

    def report(self, value: float) -> float:
        """An objective value in the user's terms."""
        return self.model.outer(value)

    @property
    def all_squares(self) -> list[Squares]:
        """The misfit, and what is under each norm."""
        return [self.misfit, *(each.squares for each in self.norms.values())]

    @property
    def all_maps(self) -> list[Map]:
        """The maps of those."""
        return [each for squares in self.all_squares for each in squares.maps]

    @property
    def is_determined(self) -> bool:
        """Whether the other coordinates leave the pinned ones no freedom."""
        sizes = (each.part.block.size * each.is_unique for each in self.offsets)
        return self.pinned == sum(sizes)

    @cached_property
    def data(self) -> Part | None:
        """The product of the principal block with data on one side, if there is just one such."""
        parts = [
            part
            for squares in (self.model.misfit, *(each.squares for each in self.model.norms))
            for each in squares.maps
            if isinstance(each, Products)
            for part in each.parts
            if part.block == self.model.principal and part.right is not None
        ]
        return parts[0] if len(parts) == 1 else None

    @cached_property
    def rank(self) -> int | None:
        """The numerical rank of X; None if the model has none."""
        if self.data is None:
            block = self.model.principal
            is_entrywise = all(isinstance(each, Entrywise) for each in self.model.misfit.maps)
            return block.shape[0] if block and is_entrywise and self.model.misfit.maps else None
        X = self.data.sides()[1]
        sigma = np.linalg.svd(X, compute_uv=False)
        return Spectrum.of(sigma, X.shape, EPS, self.rcond, math.sqrt(sigma @ sigma)).rank

    def restored(self, x: Array) -> Array:
        """x with the eliminated blocks at their best values."""
        x = x.copy()
        for part, (product, target), inverse, _ in reversed(self.offsets):
            assert isinstance(product, Products)
            V = product.as_grid(target - product(x)) @ inverse
            x[part.block.span] = part.block.pack(V.T if part.transposed else V)
        return x

    def multipliers(
        self, rows: Array, cones: dict[int, Array], norms: dict[int, Array]
    ) -> Multipliers:
        """From the multipliers of our terms to those of the model's."""
        cones = dict(cones)
        for k, face in self.faces.items():
            rows, cones[k] = complete(self.cones[k], face, self.scalars, rows, cones[k])
        return Multipliers(
            self.scalars.split(rows),
            [cones.get(k, np.zeros(each.frame.size)) for k, each in enumerate(self.model.cones)],
            [norms.get(k, 0 * each.weight) for k, each in enumerate(self.model.norms)],
        )


def reduce_composite(model: Composite, rcond: float | None = None) -> Reduced:
    """Reduce a model. Singular values of the data below `rcond` times the largest are dropped."""
    size = model.space.size
    columns: list[tuple[str, int, int]] = []
    scalars = Scalars(model.rows, size)
    cones = _binding(model.cones)
    faces = {k: face for k, cone in cones.items() if (face := find_face(cone, scalars))}
    norms = {}
    for k, each in enumerate(model.norms):
        if each.weight.any() or np.isfinite(each.radius).any():
            is_one = len(each.weight) == 1
            norms[k] = (
                each._replace(squares=shortened(each.squares, rcond, columns)) if is_one else each
            )

    is_tied = (model.linear != 0) | scalars.touched(np.ones(len(scalars), bool))
    for cone in cones.values():
        is_tied |= cone.map.column_squares() > 0
    misfit, pinned = shortened(model.misfit, rcond, columns), 0
    offsets: list[Offset] = []
    if not is_tied.all():
        everything = [misfit, *(each.squares for each in norms.values())]
        (misfit, *others), pinned = _eliminate(everything, model.space.blocks, ~is_tied, offsets)
        norms = {
            k: each._replace(squares=new)
            for (k, each), new in zip(norms.items(), others, strict=True)
        }
    return Reduced(model, misfit, scalars, norms, cones, faces, offsets, pinned, columns, rcond)


def _binding(cones: list[Cone]) -> dict[int, Cone]:
    """The cones that no other implies. Of two that say the same, the later stays."""
    kept = dict(enumerate(cones))
    for k, cone in enumerate(cones):
        for j, other in kept.items():
            if j != k and cone.block and other.block == cone.block and other.sign * cone.sign > 0:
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


def _eliminate(
    everything: list[Squares], blocks: list[Block], is_free: Array, offsets: list[Offset]
) -> tuple[list[Squares], int]:
    """The sums of squares, with no direction left that free coordinates can take at no cost.

    Such coordinates are pinned at zero by a term in the first sum, which is the misfit. Their
    number is returned too.
    """
    size = everything[0].size
    lists = [list(each.residuals) for each in everything]
    places = [(own, k) for own in lists for k in range(len(own))]
    squares = [own[k].map.column_squares() for own, k in places]
    uses = sum((each > 0 for each in squares), np.zeros(size, int))
    is_pinned = is_free & (uses == 0)
    for (own, k), lengths in zip(places, squares, strict=True):
        is_own = is_free & (uses == 1) & (lengths > 0)
        each = own[k].map
        if isinstance(each, Explicit) and 0 < is_own.sum() <= 1000:
            is_pinned[_dependent(each, np.flatnonzero(is_own), lengths)] = True
        for block in blocks if isinstance(each, Products) else ():
            if is_own[block.span].all() and (found := _projected(own[k], block)):
                own[k], is_pinned[block.span] = found[0], True
                offsets.append(found[1])
    if (index := np.flatnonzero(is_pinned)).size:
        weight = math.sqrt(max((each.max() for each in squares), default=0) or 1)
        pin = Entrywise(index, np.full(len(index), weight), size)
        lists[0].append(Residual(pin, np.zeros(len(index))))
    sums = [Squares(own, size, each.rest) for own, each in zip(lists, everything, strict=True)]
    return sums, len(index)


def _dependent(rows: Explicit, columns: Array, squares: Array) -> Array:
    """Those of the columns that the others among them span."""
    M = dense(rows.rows[:, columns]) / np.sqrt(squares[columns])
    R, order = scipy.linalg.qr(M, mode="r", pivoting=True, check_finite=False)
    return columns[order[int((np.abs(R.diagonal()) > 8 * max(M.shape) * EPS).sum()) :]]


def _projected(residual: Residual, block: Block) -> tuple[Residual, Offset] | None:
    """The residual with a free block V minimised out, if it only holds V as VZ."""
    product, target = residual
    assert isinstance(product, Products)
    own = [part for part in product.parts if part.block == block]
    is_plain = product.weights is None and block.kind == GENERAL and len(own) == 1
    if not is_plain or len(product.parts) == 1 or own[0].left is not None:
        return None
    Z = own[0].sides()[1]
    if block.is_complex != product.is_complex or np.iscomplexobj(Z) > block.is_complex:
        return None
    lengths = np.linalg.norm(Z, axis=1, keepdims=True)
    U, sigma, Vh = svd(Z / lengths)
    rank = numerical_rank(sigma, Z.shape)
    U, sigma, Vh = U[:, :rank], sigma[:rank], Vh[:rank]

    def across(M: Array) -> Array:
        rest = M - (M @ adjoint(Vh)) @ Vh
        return rest * (square_norm(rest) > (8 * M.shape[1] * EPS) ** 2 * square_norm(M))

    parts = [p._replace(right=across(p.sides()[1])) for p in product.parts if p.block != block]
    smaller = Products(parts, None, product.grid, product.is_complex, product.shape[1])
    inverse = adjoint(Vh) @ (adjoint(U) / sigma[:, None] / lengths.T)
    return Residual(smaller, smaller.flat(across(product.as_grid(target)))), Offset(
        own[0], residual, inverse, rank == len(Z)
    )
