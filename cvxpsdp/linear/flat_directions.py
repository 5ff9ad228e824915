"""Flat directions of a sum of matrix products, which a preconditioner for each block would miss.

In ‖VY − WX‖ with a general matrix W, or W = J − R with J skew and R Hermitian, W can undo a change
of V as far as X explains Y. If Y came from X through the dynamics, that is all but the noise.
"""

import itertools
from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.maps import Part, Products
from cvxpsdp.linear.space import GENERAL, HERMITIAN, SKEW, Block
from cvxpsdp.numerics.linalg import Array, norm


class FlatDirections(NamedTuple):
    """The changes of one block, each with the changes of other blocks that undo most of it.

    Attributes
    ----------
    followers
        For each other block, the product of the first that gives its change.
    left_over
        The curvature of the products along each of these directions.
    """

    block: Block
    followers: dict[Block, Part]
    left_over: Array

    def curvature(self, weight: float, others: Array) -> Array:
        """With a weight on the products, and the diagonal of all other terms."""
        total = weight * self.left_over + others[self.block.span]
        for block, part in self.followers.items():
            left, right = (np.abs(side) ** 2 for side in part.sides())
            own = block.gather(others[block.span])
            total = total + part.spread(left.T @ own @ right.T) / len(self.followers)
        return total

    def add_step(self, gradient: Array, curvature: Array, out: Array) -> None:
        """Add the step along these directions that this gradient calls for."""
        slope = gradient[self.block.span].copy()
        for block, part in self.followers.items():
            slope += part.pulled_back(block.unpack(gradient[block.span]))
        step = np.zeros(len(out))
        step[self.block.span] = slope / curvature
        for block, part in self.followers.items():
            step[block.span] = block.pack(part.of(step))
        out += step


def find_flat_directions(product: Products) -> list[FlatDirections]:
    """One for each block whose product the others can take over for the most part."""
    parts, blocks = product.parts, {part.block for part in product.parts}
    is_plain = all(not p.transposed and p.block.is_complex == product.is_complex for p in parts)
    if product.weights is not None or not is_plain or len(blocks) < len(parts):
        return []
    spanning: list[tuple[Part, ...]] = [(part,) for part in parts if part.block.kind == GENERAL]
    spanning += [pair for pair in itertools.permutations(parts, 2) if _span_everything(*pair)]
    if not spanning:
        return []
    found = (_undone(part, spanning[0]) for part in parts if _is_outside(part, spanning[0]))
    return [each for each in found if each is not None]


def _is_outside(part: Part, group: tuple[Part, ...]) -> bool:
    return all(part.block != each.block for each in group)


def _span_everything(first: Part, second: Part) -> bool:
    """Whether they are the Hermitian and the skew part of one matrix, to judge by the identity."""
    kinds, shapes = zip(*((p.block.kind, p.block.shape) for p in (first, second)), strict=True)
    if kinds != (HERMITIAN, SKEW) or shapes[0] != shapes[1]:
        return False
    a, b = (M / (norm(M) or 1) for M in (np.matmul(*part.sides()) for part in (first, second)))
    return abs(np.vdot(a, b).real) > 1 - 1e-9


def _undone(part: Part, group: tuple[Part, ...]) -> FlatDirections | None:
    (left, right), followers = part.sides(), {}
    for other in group:
        L, R = other.sides()
        inner, outer = np.linalg.lstsq(L, left)[0], np.linalg.lstsq(R.T, right.T)[0].T
        followers[other.block] = Part(part.block, inner, -outer)
    rest = right - outer @ R
    if norm(rest) > 0.5 * norm(right) or norm(L @ inner - left) > 1e-6 * norm(left):
        return None
    squares = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(rest, axis=1)) ** 2
    return FlatDirections(part.block, followers, part.spread(squares))
