"""A stack of small models as read, in dense arrays, and their compression to conic programs."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.numerics.linalg import Array, triangle
from cvxpsdp.small.lockstep import Lockstep
from cvxpsdp.small.shortening import Shortening
from cvxpsdp.solvers.interior.program import Arranged
from cvxpsdp.solvers.interior.stacked_systems import (
    cholesky,
    gram_solve,
    of_members,
    times,
    transposed_times,
)

# A Hessian with a unit diagonal counts as definite if it still is so with this much taken off.
# That is far above its rounding, so the factor of what is left proves a bound.
_MARGIN = 1e-11
# What is added to one that is not, only to find a point near which to solve.
_RIDGE = 1e-8


class Curved(NamedTuple):
    """A term that is no cone, at matrix @ x + offset.

    Attributes
    ----------
    weight
        Of each run, if it is a cost.
    rows
        If it is a logarithmic barrier, the rows of K that are its argument. Any other has extra
        variables.
    """

    term: Any
    matrix: Array
    offset: Array
    weight: Array | None
    rows: Array | None


class Matrices:
    """All that follows from L and K, which is kept for as long as they stay the same.

    Attributes
    ----------
    R
        Triangles with RᵀR ⪯ the Hessian, within the equalities, where it `is_definite` on the
        model's own `size` unknowns.
    """

    def __init__(self, L: Array, program: ConicProgram, constant: Array, size: int) -> None:
        self.L, self.size, P = L, size, L.mT @ L
        P *= 2
        self._lockstep: Lockstep | None = None
        count = max(len(M) if M.ndim > 2 else 1 for M in (L, program.K))
        first = program._replace(P=P, q=program.q[:count], d=program.d[:count])
        self.program = Arranged(first, constant[:count])
        self.R = self._factor(-_MARGIN, count)
        self.is_definite = np.isfinite(self.R[:, -1, -1])
        if not self.is_definite.all():
            self.R = np.where(self.is_definite[:, None, None], self.R, self._factor(_RIDGE, count))
        self.R = self.R[0] if count == 1 else self.R

    def _factor(self, shift: float, count: int) -> Array:
        program = self.program
        M = program.P + np.zeros((count, 1, 1))
        shifts = np.where(np.arange(M.shape[1]) < self.size, shift, 1.0)
        np.einsum("kii->ki", M)[...] += shifts / program.units**2
        return cholesky(M if program.equalities is None else program.equalities.regularised(M))

    def step(self, gradient: Array) -> Array:
        """To the minimiser of a quadratic with this gradient, within the equalities."""
        equalities = self.program.equalities
        if equalities is None:
            return -gram_solve(self.R, gradient)
        return -equalities.projected(gram_solve(self.R, equalities.reduced(gradient)))

    @cached_property
    def shortening(self) -> Shortening:
        """Of long second-order cones."""
        return Shortening(self.program)

    @cached_property
    def short_L(self) -> Array:
        """L, or a triangle with its Gram matrix if it is shared and tall."""
        is_tall = self.L.ndim == 2 and len(self.L) > 8 * self.L.shape[1]
        return triangle(self.L) if is_tall else self.L

    @property
    def is_enough(self) -> bool:
        """Whether the quadratic alone takes up any gradient, for all members."""
        return bool(self.size == self.R.shape[-1] and self.is_definite.all())

    def lockstep(self, program: Arranged, is_mendable: bool, may_be_stale: bool) -> Lockstep:
        """The splitting. Unknowns with no curvature take their units from the program's vectors."""
        if (method := self._lockstep) is None or not (may_be_stale or program.curvature.all()):
            R = self.R if self.is_enough and self.R.ndim == 2 else None
            self._lockstep = method = Lockstep(program, R, not self.is_enough, is_mendable)
        return method

    def only(self, members: Array) -> Self:
        """For some members."""
        if self.R.ndim == 2:
            return self
        part = copy.copy(self)
        part._lockstep = None
        for cached in ("shortening", "short_L"):
            vars(part).pop(cached, None)
        part.L, part.program = of_members(self.L, members), self.program.only(members)
        part.R, part.is_definite = self.R[members], self.is_definite[members]
        return part


class Fits(NamedTuple):
    """Minimise ‖Lx + offset‖² + linear·x, with Kx + d in the cones and Ex + e = 0.

    x ends with the extra variables of the `curved` terms. Vectors have a row for each member.
    """

    matrices: Matrices
    offset: Array
    linear: Array
    d: Array
    e: Array
    curved: Sequence[Curved]

    def only(self, is_kept: Array) -> "Fits":
        """Some of the members."""
        if np.count_nonzero(is_kept) == len(is_kept):
            return self
        curved = [
            Curved(
                term, of_members(M, is_kept), offset[is_kept], w if w is None else w[is_kept], rows
            )
            for term, M, offset, w, rows in self.curved
        ]
        offset, linear, d, e = (rows[is_kept] for rows in self[1:5])
        return Fits(self.matrices.only(is_kept), offset, linear, d, e, curved)

    def barriers(self) -> Array | None:
        """For each row of K, the weight of the logarithm on its cone; None if there is none."""
        found = None
        for each in self.curved:
            if each.rows is not None and each.weight is not None:
                found = np.zeros(self.d.shape) if found is None else found
                found[:, each.rows] = each.weight
        return found

    def quadratic(self, x: Array) -> tuple[Array, Array]:
        """The misfit's residual, and its gradient."""
        residual = times(self.matrices.L, x) + self.offset
        return residual, 2 * transposed_times(self.matrices.L, residual)

    def origin(self) -> Array:
        """The minimiser within the equalities; of the misfit alone, if that is not definite."""
        matrices, program = self.matrices, self.matrices.program
        is_counted = matrices.is_definite[:, None] & (np.arange(program.q.shape[1]) < matrices.size)
        linear = self.linear * is_counted
        if program.equalities is None:
            x = matrices.step(2 * transposed_times(matrices.L, self.offset) + linear)
        else:
            x = program.equalities.repair(self.e)
            x += matrices.step(self.quadratic(x)[1] + linear)
        return x + matrices.step(self.quadratic(x)[1] + linear)  # the factor was of a shifted one

    def around(self, x: Array) -> Arranged:
        """The programs in the distance from x, where little cancels in the objective."""
        (residual, gradient), program = self.quadratic(x), self.matrices.program
        value = np.vecdot(residual, residual) + np.vecdot(self.linear, x)
        d, e = times(program.K, x) + self.d, times(program.E, x) + self.e
        return program.with_vectors(gradient + self.linear, d, e, value)
