"""The unknowns of a model as one real vector x, in orthonormal coordinates.

A Hermitian matrix has a coordinate for each entry on or above its diagonal, so its symmetry needs
no constraint. A *slot* is one real number of an array in C order; a complex entry has two.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.numerics.linalg import Array, as_real

#: The kinds of block, as the sign in V = ±Vᴴ.
HERMITIAN, GENERAL, SKEW = 1, 0, -1


class Layout(NamedTuple):
    """Where the coordinates of a block sit in its array.

    Attributes
    ----------
    first, second, mirror, weight
        A coordinate is weight·(its first slot + mirror·its second).
    source, factor
        A slot is factor·x[source].
    """

    first: Array
    second: Array
    mirror: Array
    weight: Array
    source: Array
    factor: Array


def _layout(rows: int, columns: int, kind: int, is_complex: bool) -> Layout:
    width = 1 + is_complex
    slots = np.arange(rows * columns * width)
    if kind == GENERAL:
        ones = np.ones(len(slots))
        return Layout(slots, slots, ones, ones / 2, slots, ones)
    grid = slots.reshape(rows, rows, width)
    mirrors = kind * np.array([1.0, -1.0][:width])
    is_kept = np.stack([np.tri(rows, k=0 if sign > 0 else -1, dtype=bool).T for sign in mirrors], 2)
    first, second = grid[is_kept], grid.swapaxes(0, 1)[is_kept]
    mirror = np.broadcast_to(mirrors, grid.shape)[is_kept]
    is_diagonal = first == second
    index, factor = np.zeros(len(slots), int), np.zeros(len(slots))
    index[first] = index[second] = np.arange(len(first))
    factor[second] = mirror * math.sqrt(0.5)
    factor[first] = np.where(is_diagonal, 1.0, math.sqrt(0.5))
    return Layout(first, second, mirror, np.where(is_diagonal, 0.5, math.sqrt(0.5)), index, factor)


_small_layout, _large_layout = lru_cache(256)(_layout), lru_cache(1)(_layout)


@dataclass(frozen=True)
class Block:
    """One matrix of unknowns, whose coordinates begin at `start`. A vector is a column."""

    shape: tuple[int, int]
    kind: int = GENERAL
    is_complex: bool = False
    start: int = 0

    @cached_property
    def layout(self) -> Layout:
        build = _small_layout if math.prod(self.shape) <= 4096 else _large_layout
        return build(*self.shape, self.kind, self.is_complex)

    @cached_property
    def size(self) -> int:
        rows, columns = self.shape
        if self.kind == GENERAL:
            return rows * columns << self.is_complex
        return rows**2 if self.is_complex else rows * (rows + self.kind) // 2

    @cached_property
    def span(self) -> slice:
        """Its part of x."""
        return slice(self.start, self.start + self.size)

    @property
    def real_order(self) -> int:
        """Of a Hermitian block, the order of the real cone that a conic solver needs for it."""
        return self.shape[0] << self.is_complex

    @property
    def entries(self) -> tuple[Array, Array]:
        """The row and the column of each coordinate."""
        return np.divmod(self.layout.first >> self.is_complex, self.shape[1])

    @cached_property
    def diagonal(self) -> Array:
        """Of a Hermitian block, the coordinates of its diagonal, counted from `start`."""
        return np.flatnonzero(self.layout.first == self.layout.second)

    def unpack(self, coordinates: Array) -> Array:
        """The matrix with these coordinates, or a stack of matrices for rows of them."""
        layout, stack = self.layout, coordinates.shape[:-1]
        if not self.size:
            return np.zeros((*stack, *self.shape))
        slots = coordinates.take(layout.source, axis=-1)
        slots *= layout.factor
        return (slots.view(complex) if self.is_complex else slots).reshape(*stack, *self.shape)

    def pack(self, M: Array) -> Array:
        """The coordinates of the nearest matrix of this kind, for a matrix or a stack."""
        layout = self.layout
        M = as_real(M.astype(complex, copy=False)) if self.is_complex else M.real
        slots = M.reshape(*M.shape[:-2], -1)
        coordinates = slots.take(layout.second, axis=-1)
        if self.kind == SKEW or self.is_complex:
            coordinates *= layout.mirror
        coordinates += slots.take(layout.first, axis=-1)
        coordinates *= layout.weight
        return coordinates

    def pack_own(self, M: Array) -> Array:
        """The same in half the time, if M is of this kind to rounding."""
        M = as_real(M.astype(complex, copy=False)) if self.is_complex else M.real
        coordinates = M.reshape(*M.shape[:-2], -1).take(self.layout.first, axis=-1)
        coordinates *= self._doubled
        return coordinates

    @cached_property
    def _doubled(self) -> Array:
        return 2 * self.layout.weight

    def spread(self, M: Array) -> Array:
        """For a real matrix of one number an entry, the number that belongs to each coordinate."""
        first = self.layout.first
        return M.ravel().take(first >> 1 if self.is_complex else first)

    def gather(self, values: Array) -> Array:
        """The reverse of `spread`, with the lesser of two for a complex entry, and 0 for none."""
        layout = self.layout
        slots = np.where(layout.factor != 0, values[layout.source], np.inf)
        is_held = (layout.factor != 0).reshape(*self.shape, -1).any(axis=2)
        return np.where(is_held, slots.reshape(*self.shape, -1).min(axis=2), 0)

    def congruence(self, T: Array) -> Array:
        """Of a Hermitian block, the matrix that takes V to TᴴVT, for each of a stack of T."""
        (a, b), weight = self.entries, self.layout.weight
        first, second = T.conj().take(a, axis=-1), T.take(b, axis=-1)
        straight = first.take(a, axis=-2) * second.take(b, axis=-2)
        crossed = first.take(b, axis=-2) * second.take(a, axis=-2)
        if self.is_complex:
            phase = np.where(self.layout.first % 2, 1j, 1)[:, None]
            straight = ((straight * phase + crossed * phase.conj()) * phase.conj().T).real
        else:
            straight += crossed
        straight *= 2 * weight[:, None] * weight
        return straight.swapaxes(-1, -2)

    def basis(self) -> Any:
        """`unpack` as a sparse matrix, from coordinates to slots."""
        layout, count = self.layout, len(self.layout.source)
        parts = (layout.factor, layout.source, np.arange(count + 1))
        return scipy.sparse.csr_array(parts, shape=(count, self.size))


class Space:
    """Blocks laid end to end, from their shapes, kinds and fields."""

    def __init__(self, blocks: list[tuple[tuple[int, int], int, bool]]) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        for shape, kind, is_complex in blocks:
            self.blocks.append(Block(shape, kind, is_complex, self.size))
            self.size += self.blocks[-1].size
