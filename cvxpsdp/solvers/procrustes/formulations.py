"""The CVXPY problems that the conic back ends are given, and how to read their answers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import cvxpy as cp
import numpy as np

from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part, norm, split, to_double
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers.procrustes.gradient.descent import certify_matrix
from cvxpsdp.solvers.procrustes.splitting.penalty import first_rho

T = TypeVar("T")
# With more, compiling for Parameters is slow, and compiling afresh is little beside the solve.
_MOST_PARAMETERS = 1000


class PureFormulation(NamedTuple):
    """A CVXPY problem, and how to read its matrix and half its multiplier."""

    problem: cp.Problem
    matrix: "MatrixVariable"
    #: Gives the certified point, and the solver's own matrix in the units of the reduced model.
    judge: Callable[[Array, Array], tuple[Iterate, Array]]


class MatrixVariable:
    """A real or complex matrix in real variables, with the constraint herm(matrix + shift) ⪰ 0.

    Embedding by hand keeps clear of the Hermitian duals, which differ between CVXPY versions.
    """

    def __init__(self, shift: "Array | _Held", symmetric: bool = True) -> None:
        n = shift.shape[0]
        self.real = cp.Variable((n, n), symmetric=symmetric)
        self._parts = [self.real]
        self.imag = None
        block = self.real + shift.real
        if shift.dtype.kind == "c":
            self.imag = cp.Variable((n, n))
            self._parts.append(self.imag)
            off = self.imag + shift.imag
            block = cp.bmat([[block, -off], [off, block]])
        self.constraints = [block >> 0]
        if self.imag is not None and symmetric:
            self.constraints.append((self.imag + self.imag.T)[np.triu_indices(n)] == 0)

    def dot(self, rows: Any) -> cp.Expression:
        """Re(conj(rows) @ matrix.ravel())."""
        product = rows.real @ cp.vec(self.real, order="C")
        if self.imag is None:
            return product
        return product + rows.imag @ cp.vec(self.imag, order="C")

    def misfit(self, X: Array, B: Array) -> list[cp.Expression]:
        """The real and imaginary parts of matrix @ X − B."""
        if self.imag is None:
            return [self.real @ X - B]
        return [
            self.real @ X.real - self.imag @ X.imag - B.real,
            self.real @ X.imag + self.imag @ X.real - B.imag,
        ]

    def weighted_squares(self, factors: Any) -> cp.Expression:
        """Σ |factors∘matrix|²."""
        return sum(cp.sum_squares(cp.multiply(factors, part)) for part in self._parts)

    def read(self, solution: Any) -> tuple[Array, Array]:
        """The matrix, and half the multiplier of the cone."""
        n = self.real.shape[0]
        value = solution.primal_vars[self.real.id]
        cone = self.constraints[0]
        dual = np.reshape(solution.dual_vars[cone.id], cone.shape)
        if self.imag is not None:
            value = value + 1j * solution.primal_vars[self.imag.id]
            dual = dual[:n, :n] + dual[n:, n:] + 1j * (dual[n:, :n] - dual[:n, n:])
        return np.reshape(value, (n, n)), hermitian_part(dual) / 2


class _Held:
    """An array in real Parameters, so that a problem compiled once can be given other data."""

    def __init__(self, like: Array) -> None:
        self.shape, self.dtype = like.shape, like.dtype
        self.real, self.imag = cp.Parameter(like.shape), cp.Parameter(like.shape)

    def fill(self, array: Array) -> None:
        # The checks of setting `value` would be a twentieth of a small solve.
        self.real.save_value(array.real)
        if np.iscomplexobj(array):
            self.imag.save_value(array.imag)


def _compiled_once(build: Callable[..., T], data: list[Array], store: dict[Any, Any] | None) -> T:
    """What `build` makes of the data, taken from the store if that has it for these shapes."""
    if store is None or sum(array.size for array in data) > _MOST_PARAMETERS:
        return build(*data)
    key = (build, *((array.shape, array.dtype) for array in data))
    if key not in store:
        held = [_Held(array) for array in data]
        store[key] = held, build(*held)
    held, built = store[key]
    for each, array in zip(held, data, strict=True):
        each.fill(array)
    return cast(T, built)


def _nearest(shift: Any, factors: Any) -> tuple[cp.Problem, MatrixVariable]:
    matrix = MatrixVariable(shift)
    objective = cp.Minimize(matrix.weighted_squares(factors.real))
    return cp.Problem(objective, matrix.constraints), matrix


def on_kernel(reduced: Reduced, store: dict[Any, Any] | None = None) -> PureFormulation:
    """In the variable (S − G) / unit, to keep the objective near 1 however small the noise."""
    kernel, G = reduced.kernel, reduced.kernel.target
    unit = max(norm(kernel.projection.dual) ** 2, 1e-4 * (norm(G) or 1.0))
    data = [G / unit, np.sqrt(kernel.W)]
    rho = first_rho(kernel.W)

    def judge(offset: Array, Z: Array) -> tuple[Iterate, Array]:
        S = hermitian_part(G + unit * offset)
        primal, dual = split(S - unit * Z / rho)
        A11 = S / np.sqrt(np.outer(reduced.sigma, reduced.sigma))
        return kernel.assess(primal, dual * math.sqrt(rho))[0], A11

    return PureFormulation(*_compiled_once(_nearest, data, store), judge)


def as_written(model: Model, reduced: Reduced) -> PureFormulation:
    """In the user's own units and coordinates, with every column of the data."""
    n = len(model.X)
    X, B = to_double(np.asarray(model.X)), to_double(np.asarray(model.B))
    if model.weights is not None:
        X, B = X * np.sqrt(to_double(model.weights)), B * np.sqrt(to_double(model.weights))
    zero = np.zeros((n, n), reduced.C.dtype)
    lower = reduced.shift(zero, 1)
    matrix = MatrixVariable(-lower, model.symmetric)
    objective = sum(map(cp.sum_squares, matrix.misfit(X, B)))
    if model.ridge:
        center = zero if model.center is None else model.center
        objective += model.ridge * sum(map(cp.sum_squares, matrix.misfit(np.eye(n), center)))
    if model.linear is not None:
        objective += matrix.dot(model.linear.ravel())
    constraints = list(matrix.constraints)
    if model.nullspace is not None:
        constraints += [p == 0 for p in matrix.misfit(model.nullspace, lower @ model.nullspace)]
    weight = float(reduced.sigma[0] ** 2)

    def judge(A: Array, Z: Array) -> tuple[Iterate, Array]:
        M = (A - lower) / reduced.unit_A - Z * (reduced.unit_A / reduced.unit_f / weight)
        if model.nullspace is not None and reduced.basis is not None:
            P = reduced.basis @ adjoint(reduced.basis)
            M = P @ M @ P
        return certify_matrix(reduced, M, weight), A / reduced.unit_A

    return PureFormulation(cp.Problem(cp.Minimize(objective), constraints), matrix, judge)
