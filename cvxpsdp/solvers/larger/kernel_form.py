"""A fit of one matrix under equalities, scaled for the conic back ends as the pure problem is."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.maps import Congruence, dense
from cvxpsdp.model.terms import Cones
from cvxpsdp.numerics.linalg import Array, norm, svd
from cvxpsdp.numerics.spectrum import numerical_rank
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.larger.formulations import embedding


class KernelForm:
    """In the basis where the misfit is diagonal, about its minimiser, with orthonormal equalities.

    A congruence by the fourth root of that diagonal leaves the root of the condition number.
    """

    @staticmethod
    def suits(certificate: Certificate) -> bool:
        """Whether the model is of this kind, with data of full rank."""
        reduced, scalars = certificate.reduced, certificate.reduced.scalars
        blocks = reduced.model.space.blocks
        if [cone.block for cone in reduced.cones.values()] != blocks or len(blocks) > 1:
            return False
        if reduced.norms or reduced.faces or blocks[0] not in certificate.bases.of:
            return False
        parts = [certificate.bases.diagonal(each, 1.0) for each in reduced.misfit.maps]
        is_diagonal = all(is_exact for _, is_exact in parts) and np.all(sum(d for d, _ in parts))
        is_few = 0 < len(scalars) * blocks[0].size <= 5e6
        return bool(is_diagonal and is_few and scalars.is_fixed.all())

    def __init__(self, certificate: Certificate, solver: str) -> None:
        reduced, bases, scalars = (
            certificate.reduced,
            certificate.bases,
            certificate.reduced.scalars,
        )
        term = certificate.terms[-1]
        assert isinstance(term, Cones)
        ((block, basis),), (sign,) = bases.of.items(), (c.sign for c in term.members.values())
        order, (i, j) = block.real_order, block.entries
        backends.check_memory(solver, [order], nonzeros=len(scalars) * block.size)

        curvature = sum(bases.diagonal(each, 1.0)[0] for each in reduced.misfit.maps)
        assert isinstance(curvature, np.ndarray)
        t = curvature[block.diagonal] ** -0.25
        scale, slope = t[i] * t[j], certificate.quadratic(np.zeros(block.size))[1]
        center = bases.pull(slope) / (-2 * curvature)
        rows = bases.pull(dense(scalars.matrix()))
        lengths = np.linalg.norm(rows / np.sqrt(curvature), axis=1)
        U, sigma, Vh = svd(rows / np.sqrt(curvature) / lengths[:, None])
        rank = numerical_rank(sigma, rows.shape)
        mixing = U[:, :rank] / sigma[:rank] / lengths[:, None]
        rhs = (scalars.lower - rows @ center) @ mixing
        unit = max(norm(center / scale), norm(rhs)) or 1.0

        x, weights = cp.Variable(block.size), np.sqrt(curvature) * scale
        turn = Congruence(term.map, block, basis.inverse)
        shift = (sign * center + turn.image(term.offset)) / scale / unit
        E = embedding(block)
        cone = cp.reshape(E @ (sign * x + shift), (order, order), order="C") >> 0
        equalities = (Vh[:rank] * weights) @ x == rhs / unit
        objective = cp.Minimize(cp.sum_squares(cp.multiply(weights, x)))
        self.problem = cp.Problem(objective, [cone, equalities])

        def read(solution: Any) -> tuple[Array, list[Array]]:
            y, Z = (np.ravel(solution.dual_vars[each.id]) for each in (equalities, cone))
            point = bases.push(center + unit * scale * np.ravel(solution.primal_vars[x.id]))
            return point, [unit * mixing @ y, turn.pulled_back(-unit * (E.T @ Z) / scale)]

        self.read = read
