"""Units in which a model's entries are all about 1, so that ranks and margins mean something."""

import numpy as np

from cvxpsdp.linear.argument import Argument, Strip, end_to_end
from cvxpsdp.linear.maps import Map, Part, Products
from cvxpsdp.linear.sampled import Sampled
from cvxpsdp.linear.space import GENERAL, Block, Space
from cvxpsdp.numerics.linalg import Array, adjoint, row_norms, svd

# A size is left alone while it is within this factor of what the data suggests.
_BAND, _ROUNDS = 4.0, 12
# A column grows if its share of the rows' squared lengths is less than this part of the largest.
_LEAST_SHARE = 0.03
# Singular values of data, and constants, are rounding below this part of the largest.
_RANK_CUT = 5e-14


class Squared:
    """The matrix of the squares of a map's entries, or about that."""

    def __init__(self, each: Map) -> None:
        self._parts: list[Part] = []
        self._samples = [s.absolute(2) for s in each.samples] if isinstance(each, Sampled) else []
        if isinstance(each, Products):
            for part in each.parts:
                left, right = (np.abs(side) ** 2 for side in part.sides())
                self._parts.append(part._replace(left=left, right=right))
            weights = np.ones(each.grid) if each.weights is None else each.weights**2
            self._weights, self._width, self._size = weights, 1 + each.is_complex, each.shape[1]
        else:
            self._rows = (each.others if isinstance(each, Sampled) else each).matrix() ** 2

    def __call__(self, scale: Array) -> Array:
        """The squared length of each row, with columns of this scale."""

        def entries(part: Part) -> Array:
            return np.abs(part._replace(left=None, right=None).of(scale)) ** 2

        if self._parts:
            total = sum(part.left @ entries(part) @ part.right for part in self._parts)
            return np.repeat(total * self._weights, self._width)
        return sum((each(entries(each.part)) for each in self._samples), self._rows @ scale**2)

    def adjoint(self, weights: Array) -> Array:
        """The squared length of each column, with these weights on the rows."""
        found = [(each.part, each.pulled_back(weights)) for each in self._samples]
        if self._parts:
            Y = weights.reshape(*self._weights.shape, -1).mean(axis=2) * self._weights
            found = [(part, part.sides()[0].T @ Y @ part.sides()[1].T) for part in self._parts]
        total = np.zeros(self._size) if self._parts else weights @ self._rows
        for part, squares in found:
            total[part.block.span] += part.spread(squares)
        return total


class Units:
    """A size for each row and column of each block, such that x/scale is about 1.

    The rows of a residual should be as large as their constants, and no variable should be lost
    beside the others. Each group of residuals sets only the sizes that earlier groups left open.
    """

    def __init__(self, space: Space, groups: list[list[Strip]]) -> None:
        self._blocks = [block for block in space.blocks if block.size]
        self.sides = {b: (np.ones(b.shape[0]), np.ones(b.shape[1])) for b in space.blocks}
        self.scale, is_open = np.ones(space.size), np.ones(space.size, bool)
        for group in groups:
            if not (group and is_open.any()):
                continue
            squares = [(each.remember(Squared), _squares(target)) for each, target in group]
            for _ in range(_ROUNDS):
                change, is_seen = self._suggestion(squares)
                if not sum(self._move(block, change, is_seen & is_open) for block in self._blocks):
                    break
            for block in self._blocks if any(c.any() for _, c in squares) else ():
                is_open[block.span] &= ~_settled(block, is_seen[block.span])

    def lengths(self, argument: Argument) -> Array:
        """Of the rows of an argument's linear part."""
        squares = end_to_end([each.remember(Squared)(self.scale) for each in argument.maps])
        return np.sqrt(squares if argument.placement is None else argument.placement**2 @ squares)

    def _suggestion(self, squares: list[tuple[Squared, Array]]) -> tuple[Array, Array]:
        """The logarithm of a factor for each coordinate, and whether it is in any row."""
        share, above, below = np.zeros((3, len(self.scale)))
        for squared, constants in squares:
            rows = squared(self.scale)
            inverse = np.divide(1, rows, np.zeros(len(rows)), where=rows > 0)
            share += squared.adjoint(inverse)
            if constants.any():
                # Odds, since they heed no constant more than another, however far off it is.
                weights = inverse * (constants > 0) / (rows + constants + (rows == 0))
                above += squared.adjoint(weights * constants)
                below += squared.adjoint(weights * rows)
        is_seen, has_level = share > 0, (above > 0) & (below > 0)
        level = np.log(np.where(has_level, above, 1)) - np.log(np.where(has_level, below, 1))
        share = np.where(is_seen, share * self.scale**2, 1)
        lack = np.log(_LEAST_SHARE * share.max(where=is_seen, initial=1e-300) / share).clip(0)
        return (level + lack) / 2, is_seen

    def _move(self, block: Block, change: Array, is_used: Array) -> bool:
        """Follow the change as far as sizes of rows and columns can. Say if that is far."""
        if not (own := is_used[block.span]).any():
            return False
        seen = block.gather(own * 1.0) == 1
        wanted = np.where(seen, block.gather(change[block.span]), 0)
        left = wanted.sum(axis=1) / seen.sum(axis=1).clip(1)
        if block.kind == GENERAL:
            right = ((wanted - left[:, None]) * seen).sum(axis=0) / seen.sum(axis=0).clip(1)
        else:
            left = right = np.where(seen.diagonal(), wanted.diagonal(), left) / 2
        if np.abs(left).max() + np.abs(right).max() <= np.log(_BAND):
            return False
        # A row that is in no residual goes with the others.
        left, right = (
            np.where(is_in, side, side[is_in].mean())
            for side, is_in in ((left, seen.any(axis=1)), (right, seen.any(axis=0)))
        )
        a, b = self.sides[block]
        self.sides[block] = a, b = a * np.exp(left), b * np.exp(right)
        self.scale[block.span] = block.spread(np.outer(a, b))
        return True


def _squares(constants: Array) -> Array:
    return constants**2 * (np.abs(constants) > _RANK_CUT * np.abs(constants).max(initial=0))


def _settled(block: Block, is_seen: Array) -> Array:
    """The coordinates whose row and column both hold one that is seen."""
    seen = block.gather(is_seen * 1.0) == 1
    return block.spread(np.outer(seen.any(axis=1), seen.any(axis=0)))


class Whitened:
    """Products in balanced units, recombined so that their stacked sides are orthonormal.

    They vanish where the given ones do, and the condition number of the data is gone.
    """

    def __init__(self, product: Products, units: Units) -> None:
        self._product, lefts, rights = product, [], []
        for part in product.parts:
            (left, right), (a, b) = (
                part.sides(),
                units.sides[part.block][:: 1 - 2 * part.transposed],
            )
            lefts.append(left * a)
            rights.append(adjoint(right) * b)
        # Rows may be in any units. A column of compressed data that is tiny is only rounding.
        lengths = row_norms(np.hstack(lefts))
        lengths[lengths == 0] = 1
        lefts, self._left = _orthonormal([left / lengths[:, None] for left in lefts])
        self._left, (rights, self._right) = self._left / lengths, _orthonormal(rights)
        parts = [
            part._replace(left=left, right=adjoint(right))
            for part, left, right in zip(product.parts, lefts, rights, strict=True)
        ]
        grid = len(self._left), len(self._right)
        self.map = Products(parts, None, grid, product.is_complex, product.shape[1])

    @classmethod
    def of(cls, each: Map, units: Units) -> "Whitened | None":
        """None for any other map, and where weights or a real part stand in the way."""
        if not isinstance(each, Products) or each.weights is not None:
            return None
        sides = (side for part in each.parts for side in part.sides())
        is_mixed = not each.is_complex and any(map(np.iscomplexobj, sides))
        return None if is_mixed else each.remember(cls, units)

    def back(self, y: Array) -> Array:
        """From the multipliers of our rows to those of the given ones."""
        return self._product.flat(adjoint(self._left) @ self.map.as_grid(y) @ self._right)


def _orthonormal(sides: list[Array]) -> tuple[list[Array], Array]:
    """W·side for each, and W, such that side by side they have orthonormal rows."""
    M = np.hstack(sides)
    U, sigma, Vh = svd(M)
    rank = max(int((sigma > _RANK_CUT * sigma[0]).sum()), 1)
    W = adjoint(U[:, :rank]) / np.where(sigma > 0, sigma, np.inf)[:rank, None]
    ends = np.cumsum([side.shape[1] for side in sides[:-1]])
    return np.split(Vh[:rank] * (sigma[0] > 0), ends, axis=1), W
