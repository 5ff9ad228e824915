"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from cvxpsdp.numerics.linalg import Array, as_real, combine, gram, is_single
from cvxpsdp.numerics.stacks import inners


class Anderson:
    """Remembers the latest states of an iteration with the step from each, and mixes them.

    A state is one or more arrays, on which the next iterate depends affinely.

    Parameters
    ----------
    memory
        How many states are kept.
    slack
        How much longer than the last a step may come out before the memory is dropped.
    """

    def __init__(self, memory: int, slack: float = 1.0) -> None:
        self._memory, self._slack = memory, slack
        self._rings: list[Array] = []
        self._steps = np.empty((memory, 0))  # the first ring, as rows of reals
        self._products = np.zeros((memory, memory))
        self._count = 0

    def __len__(self) -> int:
        return min(self._count, self._memory)

    def forget(self) -> None:
        """Start afresh."""
        self._count = 0

    def remember(self, step: Array, *state: Array) -> bool:
        """Take a state and its step, and say whether they were kept.

        A plain step never lengthens the next. So if a mixed one did, only the state before it is
        kept, and the next step is a plain one from there.
        """
        parts = (step, *state)
        if not self._rings:
            self._rings = [np.empty((self._memory, *part.shape), part.dtype) for part in parts]
            self._steps = as_real(self._rings[0]).reshape(self._memory, -1)
        slot, last = self._count % self._memory, (self._count - 1) % self._memory
        for ring, part in zip(self._rings, parts, strict=True):
            ring[slot] = part
        self._count += 1
        k, products = min(self._count, self._memory), self._products
        row = combine(self._steps[slot], self._steps[:k].T)
        products[slot, :k] = products[:k, slot] = row
        if self._count > 2 and not row[slot] <= self._slack**2 * products[last, last]:
            for ring in self._rings:
                ring[0] = ring[last]
            products[0, 0], self._count = products[last, last], 1
            return False
        return True

    def restep(self, steps_of: Callable[..., object]) -> None:
        """After a change of metric, have `steps_of(*states, out=steps)` recompute every step."""
        k = len(self)
        steps_of(*(ring[:k] for ring in self._rings[1:]), out=self._rings[0][:k])
        self._products[:k, :k] = gram(self._steps[:k])

    def mixed(self) -> list[Array]:
        """The step and the state of the affine combination whose step is shortest."""
        k = len(self)
        if k == 1:
            return [ring[0].copy() for ring in self._rings]
        mix = _shortest(self._products[:k, :k], 1e-5 if is_single(self._rings[0]) else 1e-10)
        return [combine(mix, ring[:k]) for ring in self._rings]


class StackedAnderson:
    """`Anderson` for a stack of iterations on matrices. Each member has a memory of its own."""

    def __init__(self, memory: int, members: int) -> None:
        self._memory = memory
        self._rings: list[Array] = []
        self._counts = np.zeros(members, int)

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        self._counts = self._counts[members]
        self._rings = [ring[:, members] for ring in self._rings]

    def remember(self, step: Array, *state: Array) -> Array:
        """See `Anderson.remember`."""
        parts, everyone = (step, *state), np.arange(len(step))
        slot, last = self._counts % self._memory, (self._counts - 1) % self._memory
        self._counts += 1
        # Most members finish in a few steps, so the memory grows only as it is needed.
        if not self._rings:
            self._rings = [part[None].copy() for part in parts]
            return np.ones(len(step), bool)
        if slot.max() == len(self._rings[0]):
            self._rings = [np.concatenate([ring, ring[:1]]) for ring in self._rings]
        before = self._rings[0][last, everyone]
        is_kept = (self._counts <= 2) | (inners(step, step) <= inners(before, before))
        dropped = np.flatnonzero(~is_kept)
        for ring, part in zip(self._rings, parts, strict=True):
            ring[slot, everyone] = part
            ring[0, dropped] = ring[last[dropped], dropped]
        self._counts[dropped] = 1
        return is_kept

    def restep(self, steps_of: Callable[..., object]) -> None:
        """See `Anderson.restep`."""
        steps_of(*self._rings[1:], out=self._rings[0])

    def mixed(self) -> list[Array]:
        """See `Anderson.mixed`."""
        width, members = self._rings[0].shape[:2]
        if width == 1:
            return [ring[0].copy() for ring in self._rings]
        steps = as_real(self._rings[0]).reshape(width, members, -1).swapaxes(0, 1)
        mix = _shortest_of_each(gram(steps), 1e-10, np.arange(width) < self._counts[:, None])
        return [np.einsum("mk,kmij->mij", mix, ring) for ring in self._rings]


def _shortest(products: Array, ridge: float) -> Array:
    """The weights of the shortest affine combination of steps that have these inner products.

    For small problems this is much of an iteration, so LAPACK is called directly.
    """
    system = products.copy()
    system.ravel()[:: len(system) + 1] *= 1 + ridge
    _, mix, has_failed = scipy.linalg.lapack.dposv(system, [1.0] * len(system))
    total = sum(mix.tolist())
    return (
        _shortest_of_each(products, ridge) if has_failed or not 0 < total < 1e300 else mix / total
    )


def _shortest_of_each(products: Array, ridge: float, is_used: Array | int = 1) -> Array:
    """As `_shortest`, for a stack too, and where a step is zero or rounding has the upper hand."""
    inverse = (is_used / (np.sqrt(products.diagonal(0, -2, -1)) + 1e-100))[..., None]
    system = products * inverse * inverse.mT
    np.einsum("...ii->...i", system)[...] += ridge
    mix = (np.linalg.solve(system, inverse) * inverse)[..., 0]
    return mix / mix.sum(axis=-1, keepdims=True)
