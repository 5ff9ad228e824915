"""A norm of many rows is that of a triangle and one more entry, which is all a solver needs."""

import numpy as np

from cvxpsdp.linear.conic import SECOND_ORDER, ConeRows
from cvxpsdp.numerics.linalg import TINY, Array, without_rounding
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.stacked_systems import times, transposed_times


def shortened(cones: ConeRows, unknowns: int) -> ConeRows:
    """The cones that a solver gets in place of these."""
    is_long = cones.kind == SECOND_ORDER and cones.length > unknowns + 2
    return cones._replace(length=unknowns + 2) if is_long else cones


class Shortening:
    """For programs with these matrices. The certificate does not rely on it."""

    def __init__(self, program: Arranged) -> None:
        K, size, start = program.K, program.K.shape[-1], 0
        self._groups: list[tuple[ConeRows, slice]] = []
        #: For each long cone, the rows of its vector, and a basis Q for them.
        self._bases: list[tuple[slice, Array]] = []
        for cones, span in program.groups:
            short = shortened(cones, size)
            self._groups.append((short, slice(start, start := start + short.size)))
            for head in range(span.start, span.stop, cones.length) if short != cones else ():
                tail = slice(head + 1, head + cones.length)
                self._bases.append((tail, np.linalg.qr(K[..., tail, :])[0]))
        parts, start = [], 0
        for tail, Q in self._bases:
            M = K[..., tail, :]
            R = without_rounding(Q.mT @ M, 8 * np.linalg.norm(M, axis=-2, keepdims=True))
            parts += [K[..., start : tail.start, :], R, 0 * R[..., :1, :]]
            start = tail.stop
        self._K = np.concatenate([*parts, K[..., start:, :]], axis=-2) if parts else K

    def of(self, program: Arranged) -> Arranged:
        """The shorter programs."""
        if not self._bases:
            return program
        d, parts, start = program.d, [], 0
        for tail, Q in self._bases:
            inside, rest = _split(Q, d[:, tail])
            parts += [d[:, start : tail.start], inside, np.linalg.norm(rest, axis=1, keepdims=True)]
            start = tail.stop
        d = np.hstack([*parts, d[:, start:]])
        short = program.with_vectors(program.q, d, program.e, program.constant)
        short.K, short.groups = self._K, self._groups
        return short

    def lifted(self, program: Arranged, z: Array) -> Array:
        """The multipliers of these programs, from those of the shorter ones."""
        for tail, Q in self._bases:
            rest, last = _split(Q, program.d[:, tail])[1], tail.start + Q.shape[-1]
            rest *= z[:, last, None] / (np.linalg.norm(rest, axis=1, keepdims=True) + TINY)
            own = times(Q, z[:, tail.start : last]) + rest
            z = np.hstack([z[:, : tail.start], own, z[:, last + 1 :]])
        return z


def _split(Q: Array, v: Array) -> tuple[Array, Array]:
    """Its coordinates in Q, and the rest, which is projected twice so that it is orthogonal."""
    inside = transposed_times(Q, v)
    rest = v - times(Q, inside)
    return inside, rest - times(Q, transposed_times(Q, rest))
