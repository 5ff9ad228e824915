"""A larger model as a CVXPY problem in one real vector, for the conic back ends."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.maps import Map, Products, Squares, scale_rows
from cvxpsdp.linear.space import Block
from cvxpsdp.model.terms import Cones, Lengths, Piecewise
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.solvers import backends

#: From the duals of a solution, by id, to the multiplier of a term.
_Reader = Callable[[dict[int, Any]], Array]


class Formulation:
    """In the variable x/scale, with each row and each cone's diagonal of about unit size.

    Parameters
    ----------
    scale
        None leaves the model in the user's units.
    misfit
        In place of the reduced model's.
    """

    def __init__(
        self,
        certificate: Certificate,
        solver: str,
        scale: Array | None,
        has_objective: bool = True,
        misfit: Squares | None = None,
        unit: float = 1.0,
    ) -> None:
        reduced, self._is_scaled, self._unit = certificate.reduced, scale is not None, unit
        misfit = misfit or reduced.misfit
        maps = [M for each in (misfit, *reduced.all_squares[1:]) for M in each.maps]
        orders = [cone.frame.real_order for cone in reduced.cones.values()]
        nonzeros = (
            sum(each.nonzeros() for each in maps) * has_objective + reduced.scalars.general.size
        )
        backends.check_memory(solver, orders, nonzeros=nonzeros)

        self._scale = np.ones(reduced.model.space.size) if scale is None else scale
        self._x, self._has_objective = cp.Variable(len(self._scale)), has_objective
        self._costs: list[Any] = [(reduced.model.linear * self._scale / unit) @ self._x]
        self._constraints: list[cp.Constraint] = []
        if misfit.maps and has_objective:
            self._costs.append(cp.sum_squares(self._residual(misfit, unit**-0.5)))
        self._readers: list[_Reader] = []
        for term in certificate.terms:
            if isinstance(term, Piecewise):
                self._readers.append(self._add_scalars(term))
            elif isinstance(term, Cones):
                self._readers.append(self._add_cones(term))
            elif isinstance(term, Lengths):
                self._readers.append(self._add_norms(term))
        objective = cp.Minimize(sum(self._costs) if has_objective else 0)
        self.problem = cp.Problem(objective, self._constraints)

    def read(self, solution: Any) -> tuple[Array, list[Array]]:
        """x, and a multiplier for each term."""
        x = np.ravel(solution.primal_vars[self._x.id]) * self._scale
        return x, [self._unit * read(solution.dual_vars) for read in self._readers]

    def _product(self, M: Any, factors: Array) -> cp.Expression:
        return scale_rows(scipy.sparse.csr_array(M).multiply(self._scale), factors) @ self._x

    def _residual(self, squares: Squares, factor: float) -> cp.Expression:
        M = scipy.sparse.vstack([_sparse(each) for each in squares.maps])
        return self._product(M, np.full(M.shape[0], factor)) - factor * squares.target

    def _inverse(self, sizes: Array) -> Array:
        return 1 / np.where((sizes > 0) & self._is_scaled, sizes, 1)

    def _require(self, constraint: cp.Constraint) -> _Reader:
        self._constraints.append(constraint)
        return lambda duals: np.ravel(duals[constraint.id])

    def _add_scalars(self, term: Piecewise) -> _Reader:
        scalars, readers = term.scalars, []
        M = scipy.sparse.csr_array(scalars.matrix())
        factors, is_fixed = self._inverse(scalars.magnitudes(self._scale)), scalars.is_fixed

        def rows(is_chosen: Array, constant: Array) -> tuple[Array, cp.Expression]:
            k = np.flatnonzero(is_chosen)
            return k, self._product(M[k], factors[k]) - factors[k] * constant[k]

        if is_fixed.any():
            k, t = rows(is_fixed, scalars.lower)
            readers.append((k, 1, self._require(t == 0)))
        for sign, bound in ((1, scalars.upper), (-1, scalars.lower)):
            if (is_bounded := np.isfinite(bound) & ~is_fixed).any():
                k, t = rows(is_bounded, bound)
                readers.append((k, sign, self._require(sign * t <= 0)))
        if scalars.weight.any() and self._has_objective:
            k, t = rows(scalars.weight > 0, scalars.center)
            size = cp.Variable(len(k))
            self._costs.append((scalars.weight[k] / factors[k] / self._unit) @ size)
            readers += [(k, sign, self._require(sign * t <= size)) for sign in (1, -1)]

        def read(duals: dict[int, Any]) -> Array:
            y = np.zeros(len(scalars))
            for k, sign, each in readers:
                y[k] += sign * each(duals)
            return y * factors

        return read

    def _add_cones(self, term: Cones) -> _Reader:
        frame, (i, j), readers = term.frame, term.frame.entries, []
        to_real, order = embedding(frame), frame.real_order
        for cone in term.members.values():
            M = scipy.sparse.csr_array(cone.map.matrix())
            root = np.sqrt(self._inverse((abs(M) @ self._scale + abs(cone.offset))[frame.diagonal]))
            E = to_real.multiply(root[i] * root[j]).tocsr()
            entries = self._product(E @ M, np.ones(order**2)) + E @ cone.offset
            readers.append((E, self._add_cone(entries, order, term.null, root)))
        return lambda duals: np.concatenate([E.T @ read(duals) for E, read in readers])

    def _add_cone(
        self, entries: cp.Expression, order: int, null: Array | None, root: Array
    ) -> _Reader:
        """A face is stated too, or multipliers and proofs of infeasibility may not exist."""
        C = cp.reshape(entries, (order, order), order="C")
        inside = self._require(C >> 0)
        if null is None:
            return lambda duals: -inside(duals)
        Q = np.linalg.qr(null / root[:, None])[0]
        Q = Q if len(Q) == order else np.vstack([Q.real, Q.imag])
        off = self._require(cp.vec(C @ Q, order="C") == 0)
        return lambda duals: (off(duals).reshape(order, -1) @ Q.T).ravel() - inside(duals)

    def _add_norms(self, term: Lengths) -> _Reader:
        count, is_bounded = len(term.weight), np.isfinite(term.radius)
        if not (self._has_objective or is_bounded.any()):
            return lambda duals: np.zeros(term.size)
        size = norm(term.radius[is_bounded]) or norm(term.squares.target)
        factor = self._inverse(np.array(size or norm(term.squares(self._scale)))).item()
        t = cp.Variable(term.size)
        read = self._require(self._residual(term.squares, factor) == t)
        lengths = cp.norm(cp.reshape(t, (count, term.size // count), order="C"), axis=1)
        self._costs.append((term.weight / factor / self._unit) @ lengths)
        if (k := np.flatnonzero(is_bounded)).size:
            self._require(lengths[k] <= factor * term.radius[k])
        return lambda duals: factor * read(duals)


def embedding(frame: Block) -> Any:
    """From coordinates to the entries of a real symmetric matrix with the same eigenvalues."""
    basis, n = frame.basis(), frame.shape[0]
    if not frame.is_complex:
        return basis
    real = 2 * np.arange(n * n).reshape(n, n)
    slots = np.block([[real, real.T + 1], [real + 1, real]])
    return basis[slots.ravel()]


def _sparse(each: Map) -> Any:
    """A map's matrix, without the zeros that an identity on one side of a product leaves."""
    if not isinstance(each, Products):
        return scipy.sparse.csr_array(each.matrix())
    total = scipy.sparse.csr_array((each.grid[0] * each.grid[1], each.shape[1]))
    for part in each.parts:
        block, (left, right) = part.block, part.sides()
        entries = block.basis() @ scipy.sparse.eye_array(block.size, each.shape[1], k=block.start)
        entries = entries[::2] + 1j * entries[1::2] if block.is_complex else entries
        if part.transposed:
            entries = entries[np.arange(entries.shape[0]).reshape(block.shape).T.ravel()]
        sides = map(scipy.sparse.csr_array, (left, right.T))
        total = total + scipy.sparse.kron(*sides, format="csr") @ entries
    total = total if each.weights is None else scale_rows(total, each.weights.ravel())
    if not each.is_complex:
        return total.real
    order = np.arange(each.shape[0]).reshape(2, -1).T.ravel()
    return scipy.sparse.vstack([total.real, total.imag], format="csr")[order]
