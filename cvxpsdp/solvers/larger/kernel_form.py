"""A fit of one matrix under equalities, scaled for the conic back ends as the pure problem is."""

import numpy as np
import scipy.sparse

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.conic import SEMIDEFINITE, ZERO, ConeRows, ConicProgram
from cvxpsdp.linear.maps import Congruence, dense
from cvxpsdp.numerics.linalg import Array, norm, svd
from cvxpsdp.numerics.spectrum import numerical_rank
from cvxpsdp.solvers import backends

# The equalities are dense in the new basis, and may have so many entries.
_MOST_ENTRIES = 5e6


class KernelForm:
    """In the basis where the misfit is diagonal, about its minimiser, with orthonormal equalities.

    A congruence by the fourth root of that diagonal leaves the root of the condition number.
    It answers as a `Formulation` does.
    """

    @staticmethod
    def suits(certificate: Certificate) -> bool:
        """Whether the model is of this kind, with data of full rank."""
        reduced, bases = certificate.reduced, certificate.bases
        (block, *others), rows = reduced.model.space.blocks, reduced.scalars.term
        if others or [cone.block for cone in reduced.cones.values()] != [block]:
            return False
        if reduced.others or reduced.faces or any(each.term.has_cost for each in reduced.terms):
            return False
        parts = [bases.diagonal(each, 1.0) for each in reduced.misfit.maps]
        is_diagonal = all(is_exact for _, is_exact in parts) and np.all(sum(d for d, _ in parts))
        is_few = block in bases.of and 0 < rows.size * block.size <= _MOST_ENTRIES
        return bool(is_diagonal and is_few and (rows.lower == rows.upper).all())

    def __init__(self, certificate: Certificate, solver: str) -> None:
        reduced, bases = certificate.reduced, certificate.bases
        equalities, (cone,) = reduced.scalars, reduced.cones.values()
        ((block, basis),), (i, j) = bases.of.items(), cone.frame.entries
        backends.check_memory(solver, block.real_order, nonzeros=len(equalities) * block.size)

        curvature = sum(
            (bases.diagonal(each, 1.0)[0] for each in reduced.misfit.maps), np.zeros(block.size)
        )
        t, slope = curvature[block.diagonal] ** -0.25, certificate.quadratic(0 * curvature)[1]
        scale, center = t[i] * t[j], bases.pull(slope) / (-2 * curvature)
        rows = bases.pull(dense(equalities.argument.matrix()))
        lengths = np.linalg.norm(rows / np.sqrt(curvature), axis=1, keepdims=True)
        U, sigma, Vh = svd(rows / np.sqrt(curvature) / lengths)
        rank = numerical_rank(sigma, rows.shape)
        mixing = U[:, :rank] / sigma[:rank] / lengths
        rhs = (equalities.lower - rows @ center) @ mixing
        unit = max(norm(center / scale), norm(rhs)) or 1.0

        weights, turn = np.sqrt(curvature) * scale, Congruence(cone.map, block, basis.inverse)
        shift = (cone.sign * center + turn.image(cone.offset)) / scale
        on_x = cone.sign * scipy.sparse.eye_array(block.size), Vh[:rank] * weights
        self.program = ConicProgram(
            scipy.sparse.diags_array(2 * weights**2),
            np.zeros(block.size),
            scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in on_x]),
            np.append(shift, -rhs) / unit,
            [ConeRows(SEMIDEFINITE, 1, block.size, cone.frame), ConeRows(ZERO, rank)],
        )
        self._bases, self._turn, self._mixing = bases, turn, mixing
        self._center, self._scale, self._unit = center, scale, unit

    def point(self, x: Array) -> Array:
        """The model's x, from the program's."""
        return self._bases.push(self._center + self._unit * self._scale * x)

    def multipliers(self, z: Array) -> list[Array]:
        """Those of the equalities and of the cone, from the program's."""
        Z, y = np.split(-self._unit * z, [len(self._scale)])
        return [self._mixing @ y, self._turn.pulled_back(Z / self._scale)]
