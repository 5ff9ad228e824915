"""A basis for each block in which its matrix products act entry by entry, or nearly so.

For ‖AX − B‖² it is the eigenbasis of XXᴴ, and for ‖PAQ − B‖² one that suits both sides at once.
"""

from collections import defaultdict
from collections.abc import Iterable, MutableMapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cvxpsdp.linear.flat_directions import FlatDirections, find_flat_directions
from cvxpsdp.linear.maps import (
    Congruence,
    Entrywise,
    Explicit,
    Map,
    Part,
    Products,
    dense,
    single_entries,
)
from cvxpsdp.linear.sampled import Sampled
from cvxpsdp.linear.space import GENERAL, Block
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, norm, svd, triangle


class Basis(NamedTuple):
    """V = left·Ṽ·rightᴴ. `inverse` is a stack of one, left⁻ᴴ, which takes V to Ṽ by congruence."""

    left: Array
    right: Array
    inverse: Array
    is_unitary: bool


class Bases:
    """The change of coordinates. A block with no product keeps its own."""

    def __init__(self, maps: Iterable[Map], size: int) -> None:
        sides: dict[Block, list[tuple[Array | None, Array | None]]] = defaultdict(list)
        for each in maps:
            for part in _parts(each):
                sides[part.block].append(_sides(part, each))
        self.of = {block: _basis(block, pairs) for block, pairs in sides.items() if block.size > 1}
        self._size = size
        # Weakly, since the bases may outlive the maps of many solves.
        self._diagonals: MutableMapping[Map, tuple[Array, bool]] = WeakKeyDictionary()
        self._rows: MutableMapping[Map, Any] = WeakKeyDictionary()
        self._flat: MutableMapping[Map, list[FlatDirections]] = WeakKeyDictionary()
        #: The products whose diagonal has been asked for, in the new coordinates.
        self.products: MutableMapping[Map, Map] = WeakKeyDictionary()

    @classmethod
    def suiting(cls, maps: Iterable[Map], size: int) -> "Bases":
        """Those of an earlier solve, if that had the same products."""
        products = [each for each in maps if _parts(each)]
        return products[0].remember(_bases, *products[1:]) if products else cls([], size)

    def pull(self, gradient: Array) -> Array:
        """A gradient, or each row of a matrix, in the new coordinates."""
        out = gradient.copy()
        for block, (left, right, *_) in self.of.items():
            M = block.unpack(gradient[..., block.span])
            out[..., block.span] = block.pack(adjoint(left) @ M @ right)
        return out

    def push(self, x: Array) -> Array:
        """A point, from the new coordinates to the old. It is overwritten."""
        for block, (left, right, *_) in self.of.items():
            x[block.span] = block.pack(left @ block.unpack(x[block.span]) @ adjoint(right))
        return x

    def rows(self, each: Map) -> Any:
        """The matrix of a map in the new coordinates; sparse if it can stay so."""
        if each not in self._rows:
            M = each.matrix()
            self._rows[each] = self.pull(dense(M)) if self.turns(each) else M
        return self._rows[each]

    def flat_directions(self, each: Map) -> list[FlatDirections]:
        """Those of a map whose diagonal has been asked for, in the new coordinates."""
        if each not in self._flat and isinstance(turned := self.products.get(each), Products):
            self._flat[each] = find_flat_directions(turned)
        return self._flat.get(each, [])

    def turns(self, each: Map) -> bool:
        """Whether the map touches a block that has a new basis."""
        if not self.of:
            return False
        squares = each.column_squares()
        return any(squares[block.span].any() for block in self.of)

    def diagonal(self, each: Map, weight: Any) -> tuple[Array, bool]:
        """About the diagonal of mapᵀ·weight·map in the new coordinates, and whether that is all."""
        if isinstance(each, Congruence):  # into this basis
            assert isinstance(each.inner, Entrywise)
            return each.inner.adjoint(each.inner.weights * weight), True
        if isinstance(each, Entrywise):
            return self._turned(each.adjoint(each.weights * weight), True)
        if isinstance(each, Explicit):
            is_diagonal = single_entries(each.rows)[0].max() <= 1
            return self._turned(np.broadcast_to(weight, each.shape[0]) @ each.rows**2, is_diagonal)
        if each not in self._diagonals:
            self._diagonals[each] = self._of_products(each)
        diagonal, is_exact = self._diagonals[each]
        return np.mean(weight) * diagonal, is_exact and np.ndim(weight) == 0

    def _turned(self, diagonal: Array, is_exact: bool) -> tuple[Array, bool]:
        for block, (left, right, _, is_unitary) in self.of.items():
            own = diagonal[block.span]
            if own.any() and not (is_unitary and own.min() >= (1 - 1e-12) * own.max()):
                M = np.abs(left.T) ** 2 @ block.gather(own) @ np.abs(right) ** 2
                diagonal[block.span], is_exact = block.spread(M), False
        return diagonal, is_exact

    def _of_products(self, each: Map) -> tuple[Array, bool]:
        parts = [self._in_basis(part) for part in _parts(each)]
        if isinstance(each, Sampled):
            sampled, others = each.with_parts(parts), each.others.column_squares()
            if not self.turns(each.others):
                self.products[each] = sampled
            own = sampled.own_squares()
            return own + self._turned(others, False)[0], False
        assert isinstance(each, Products)
        turned = Products(parts, each.weights, each.grid, each.is_complex, self._size)
        self.products[each] = turned
        left, right = parts[0].sides()
        is_single = len(parts) == 1 and each.weights is None
        is_complex = parts[0].block.is_complex or any(map(np.iscomplexobj, (left, right)))
        is_exact = is_single and is_complex <= each.is_complex
        is_exact = is_exact and _is_orthogonal(left) and _is_orthogonal(right.T)
        return turned.column_squares(), is_exact

    def _in_basis(self, part: Part) -> Part:
        if (basis := self.of.get(part.block)) is None:
            return part
        left, right = part.sides()
        if part.transposed:
            left, right = left @ basis.right.conj(), basis.left.T @ right
        else:
            left, right = left @ basis.left, adjoint(basis.right) @ right
        return part._replace(left=_denoised(left), right=_denoised(right.T).T)


def _bases(*maps: Map) -> Bases:
    return Bases(maps, maps[0].shape[1])


def _parts(each: Map) -> list[Part]:
    if isinstance(each, Sampled):
        return [samples.part for samples in each.samples]
    return each.parts if isinstance(each, Products) else []


def _sides(part: Part, each: Map) -> tuple[Array | None, Array | None]:
    """L and R, scaled by the weights, such that the part costs about ‖L·V·Rᴴ‖²."""
    left, right = part.left, part.sides()[1]
    if isinstance(each, Products) and each.weights is not None:
        right = right * np.sqrt(np.mean(each.weights**2, axis=0))
    if part.transposed:
        return right.T, None if left is None else left.conj()
    return left, adjoint(right)


def _basis(block: Block, pairs: list[tuple[Array | None, Array | None]]) -> Basis:
    def stacked(sides: list[Array | None], order: int) -> Array:
        M = np.vstack([np.eye(order) if side is None else side for side in sides])
        return np.vstack([M.real, M.imag]) if np.iscomplexobj(M) > block.is_complex else M

    height, width = block.shape
    if block.kind == GENERAL and (height != width or len(pairs) == 1):
        left = _singular_vectors(stacked([L for L, _ in pairs], height))
        right = _singular_vectors(stacked([R for _, R in pairs], width))
        return Basis(left, right, left[None], True)
    pairs = [(R, L) if R is None else (L, R) for L, R in pairs]
    if all(L is None for L, _ in pairs):
        V = _singular_vectors(stacked([R for _, R in pairs], width))
        return Basis(V, V, V[None], True)
    # A generalised SVD: make the two sides one matrix with orthonormal columns, and split it again.
    L, R = (stacked(list(sides), width) for sides in zip(*pairs, strict=True))
    L, R = L / (norm(L) or 1), R / (norm(R) or 1)
    lengths = np.linalg.norm(both := np.vstack([L, R]), axis=0)
    lengths[lengths == 0] = 1
    T = triangle(np.vstack([both / lengths, 1e-7 * np.eye(width)])) * lengths
    inverse = np.linalg.inv(T)
    W = _singular_vectors(R @ inverse)
    return Basis(inverse @ W, inverse @ W, (adjoint(T) @ W)[None], False)


def _singular_vectors(M: Array) -> Array:
    """All the right ones. Long columns go first, which keeps the short ones accurate."""
    order = np.argsort(-np.linalg.norm(M, axis=0), kind="stable")
    V = adjoint(svd(M[:, order], full=len(M) < len(order))[2])
    return V[np.argsort(order)]


def _denoised(M: Array) -> Array:
    """M without the columns that are only rounding, as a matrix of lower rank has in its basis."""
    lengths = np.linalg.norm(M, axis=0)
    return M * (lengths > (max(M.shape) + 40) * EPS * lengths.max())


def _is_orthogonal(M: Array) -> bool:
    products = np.abs(adjoint(M) @ M)
    lengths = np.sqrt(products.diagonal())
    np.fill_diagonal(products, 0)
    return bool((products <= 1e-3 / len(lengths) * lengths * lengths[:, None]).all())
