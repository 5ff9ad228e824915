"""An affine function of x, as linear maps laid end to end."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.linear.maps import Explicit, Map, Weighted
from cvxpsdp.numerics.linalg import Array


class Strip(NamedTuple):
    """The rows map(x) − target."""

    map: Map
    target: Array


class Argument:
    """t = placement @ (the strips, end to end), for an x of this size.

    A matrix product lists its entries in an order of its own. The sparse `placement` puts them back
    in the order and with the signs of the user's expression, and keeps lengths. None leaves them.
    """

    def __init__(self, strips: list[Strip], size: int, placement: Any = None) -> None:
        self.strips, self.size, self.placement = strips, size, placement
        self.maps = [each.map for each in strips]
        self.spans = spans_of([each.shape[0] for each in self.maps])
        self.target = self._placed(end_to_end([each.target for each in strips]))

    @classmethod
    def of(cls, each: Map, offset: Array) -> "Argument":
        """each(x) + offset."""
        return cls([Strip(each, -offset)], each.shape[1])

    @classmethod
    def joined(cls, arguments: Sequence["Argument"], size: int) -> "Argument":
        """One after the other."""
        if len(arguments) == 1:
            return arguments[0]
        placement = None
        if any(each.placement is not None for each in arguments):
            own = [
                scipy.sparse.eye_array(len(each)) if each.placement is None else each.placement
                for each in arguments
            ]
            placement = scipy.sparse.csr_array(scipy.sparse.block_diag(own))
        return cls([strip for each in arguments for strip in each.strips], size, placement)

    def __len__(self) -> int:
        return len(self.target)

    def __call__(self, x: Array) -> Array:
        """The linear part."""
        return self._placed(end_to_end([each(x) for each in self.maps]))

    def at(self, x: Array) -> Array:
        """t."""
        return self(x) - self.target

    def adjoint(self, y: Array) -> Array:
        """The gradient of ⟨y, t⟩."""
        y = self.unplaced(y)
        if len(self.maps) == 1:
            return self.maps[0].adjoint(y)
        total = np.zeros(self.size)
        for each, span in zip(self.maps, self.spans, strict=True):
            total += each.adjoint(y[span])
        return total

    def unplaced(self, y: Array) -> Array:
        """From the order of t to that of the strips."""
        return y if self.placement is None else self._back @ y

    def shifted(self, offset: Array) -> "Argument":
        """The same maps, with t = offset at x = 0."""
        target = self.unplaced(-offset)
        strips = [Strip(M, target[span]) for M, span in zip(self.maps, self.spans, strict=True)]
        return Argument(strips, self.size, self.placement)

    def magnitudes(self, scale: Array) -> Array:
        """For each entry of t, the sum of the sizes of its linear summands, for x of this scale."""
        sizes = end_to_end([each.magnitudes(scale) for each in self.maps])
        return sizes if self.placement is None else abs(self.placement) @ sizes

    def weighted(self, weights: Any) -> list[Weighted]:
        """The Gram matrix with these weights on t. A map with even weights gets a number."""
        if np.ndim(weights) == 0:
            return [Weighted(each, weights) for each in self.maps]
        weights, parts = weights if self.placement is None else self._back_squares @ weights, []
        for each, span in zip(self.maps, self.spans, strict=True):
            own = weights[span]
            most = own.max(initial=0)
            is_even = own.min(initial=most, where=self._is_used[span]) >= (1 - 1e-12) * most
            parts.append(Weighted(each, float(most) if is_even else own))
        return parts

    def matrix(self) -> Any:
        """The linear part, dense or sparse."""
        if not self.maps:
            return np.zeros((0, self.size))
        return self._placed(Explicit.stacked([each.written_out() for each in self.maps]).rows)

    def column_squares(self) -> Array:
        """See `Map.column_squares`."""
        return sum((each.column_squares() for each in self.maps), np.zeros(self.size))

    def _placed(self, rows: Any) -> Any:
        return rows if self.placement is None else self.placement @ rows

    @cached_property
    def _back(self) -> Any:
        return self.placement.T.tocsr()

    @cached_property
    def _back_squares(self) -> Any:
        return self._back.multiply(self._back)

    @cached_property
    def _is_used(self) -> Array:
        """A product with a mask has rows that are no part of t."""
        return (
            np.ones(len(self), bool) if self.placement is None else np.diff(self._back.indptr) > 0
        )


def end_to_end(vectors: Sequence[Array]) -> Array:
    """Their concatenation, with no copy if there is just one."""
    return vectors[0] if len(vectors) == 1 else np.concatenate(vectors or [np.zeros(0)])


def spans_of(lengths: Sequence[int]) -> list[slice]:
    """Where vectors of these lengths lie, once they are end to end."""
    spans, start = [], 0
    for length in lengths:
        spans.append(slice(start, start := start + length))
    return spans
