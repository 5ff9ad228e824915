"""SCS and Clarabel as back ends, through CVXPY's public interface.

Their own stopping tests decide nothing. Each answer is projected onto the cone and judged by the
same certificate as the built-in solvers', and their tolerances are tightened until it passes.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.core.equalities import row_lengths
from cvxpsdp.core.kernel import Point
from cvxpsdp.core.linalg import Array, adjoint, eigh, hermitian_part, norm, split, to_double
from cvxpsdp.core.memory import require_memory
from cvxpsdp.core.model import Model
from cvxpsdp.core.reduction import Reduced
from cvxpsdp.solvers.gradient import certify_matrix
from cvxpsdp.solvers.monitor import Monitor


class Backend(NamedTuple):
    """A conic solver's names for our options, and what to ask of it."""

    max_iters: str
    default_iters: int
    time_limit: str
    #: The least value worth asking for, by name.
    tolerances: dict[str, float]
    #: Its tolerances for successive attempts, as multiples of ours.
    attempts: tuple[float, ...]


BACKENDS = {
    "SCS": Backend(
        max_iters="max_iters",
        default_iters=100_000,
        time_limit="time_limit_secs",
        tolerances={"eps_abs": 1e-14, "eps_rel": 1e-14},
        attempts=(1, 1e-2, 1e-4),
    ),
    "CLARABEL": Backend(
        max_iters="max_iter",
        default_iters=200,
        time_limit="time_limit",
        # With a tighter tol_feas it mistakes rounding for divergence, and stops early.
        tolerances={"tol_gap_abs": 1e-15, "tol_gap_rel": 1e-15, "tol_feas": 1e-8},
        attempts=(1e-2, 1e-6),
    ),
}


# A solver that breaks down on the way to a tight tolerance may still reach a loose one.
_LAST_RESORT = 1e3


class _Formulation(NamedTuple):
    """A CVXPY problem, and how to read its matrix and half its multiplier."""

    problem: cp.Problem
    matrix: "_MatrixVariable"
    #: Gives the certified point, and the solver's own matrix in the units of the reduced model.
    judge: Callable[[Array, Array], tuple[Point, Array]]


class _MatrixVariable:
    """A real or complex matrix in real variables, with the constraint herm(matrix + shift) ⪰ 0.

    Embedding by hand keeps clear of the Hermitian duals, which differ between CVXPY versions.
    """

    def __init__(self, shift: Array, symmetric: bool = True) -> None:
        n = len(shift)
        self.real = cp.Variable((n, n), symmetric=symmetric)
        self._parts = [self.real]
        self._symmetric, self.imag = symmetric, None
        block = self.real + shift.real
        if np.iscomplexobj(shift):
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

    def weighted_squares(self, W: Array) -> cp.Expression:
        """Σ W |matrix|²."""
        return sum(cp.sum_squares(cp.multiply(np.sqrt(W), part)) for part in self._parts)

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


def check_memory(solver: str, order: int, is_complex: bool, columns: int = 0) -> None:
    """Refuse a cone of this order, with a residual of so many dense columns, if it cannot fit."""
    order *= 1 + is_complex
    # Measured: the bytes for each nonzero of the model, and for each entry of Clarabel's Hessian.
    size = 350.0 * order**2 * (columns + 8)
    if solver == "CLARABEL":
        size += 56.0 * (order * (order + 1) / 2) ** 2
    advice = 'The built-in solver="AN-ADMM" needs a small fraction of that.'
    require_memory(size, f"{solver} on a cone of order {order:,}", advice)


def is_small(reduced: Reduced) -> bool:
    """Whether Clarabel, whose time grows as n⁶, needs only seconds for an n×n cone."""
    return len(reduced.U) * (1 + np.iscomplexobj(reduced.C)) <= 60


def solve_conic(
    solver: str,
    reduced: Reduced,
    written: Model | None,
    monitor: Monitor,
    tol: float,
    options: Mapping[str, Any],
) -> float:
    """Run a back end on the kernel, or on the model as `written`, and report to the monitor.

    Returns the smallest eigenvalue of the matrix as the back end gave it, before any projection.
    """
    is_complex = np.iscomplexobj(reduced.C)
    if written is None:
        check_memory(solver, len(reduced.sigma), is_complex)
        problem, matrix, judge = _on_kernel(reduced)
    else:
        check_memory(solver, len(reduced.U), is_complex, written.X.shape[1])
        problem, matrix, judge = _as_written(written, reduced)

    backend, smallest = BACKENDS[solver], math.nan
    monitor.max_iters = options.get(backend.max_iters, monitor.max_iters)
    if options.get(backend.time_limit):
        monitor.deadline = min(monitor.deadline, time.perf_counter() + options[backend.time_limit])
    is_tuned = any(name in options for name in (*backend.tolerances, "eps"))
    for factor in (None,) if is_tuned else (*backend.attempts, _LAST_RESORT):
        if factor == _LAST_RESORT and not math.isnan(smallest):
            break
        budget = monitor.max_iters - monitor.iterations
        settings = limits(solver, budget, _remaining(monitor))
        if factor is not None:
            settings |= {name: max(factor * tol, low) for name, low in backend.tolerances.items()}
        solution = _call(problem, solver, {**options, **settings})
        if solution.status in cp.settings.SOLUTION_PRESENT:
            point, raw = judge(*matrix.read(solution))
            smallest = float(eigh(hermitian_part(raw))[0][0]) * reduced.unit_A
            if monitor.report(point, solution.attr["num_iters"]):
                break
        elif _remaining(monitor) <= 0 or solution.attr.get("num_iters", 0) >= budget:
            monitor.limited = True  # cut short before it had a point to give
            break
    if math.isnan(smallest) and not monitor.limited and reduced.model.equalities is None:
        raise cp.SolverError(f'{solver} failed ({solution.status}); try solver="AN-ADMM".')
    return smallest


def limits(solver: str, max_iters: int | None, time_limit: float | None) -> dict[str, Any]:
    """Our limits under the back end's names."""
    backend = BACKENDS[solver]
    settings: dict[str, Any] = {} if max_iters is None else {backend.max_iters: max_iters}
    if time_limit is not None and math.isfinite(time_limit):
        settings[backend.time_limit] = max(time_limit, 1e-6)  # SCS reads 0 as no limit
    return settings


def is_infeasible(reduced: Reduced, monitor: Monitor) -> bool:
    """Whether a conic solver proves that no matrix of the cone satisfies the equalities.

    X has no part in that question, so its conditioning cannot spoil the answer.
    """
    model, n = reduced.model, len(reduced.U)
    assert model.equalities is not None
    E, b = model.equalities
    matrix = _MatrixVariable(np.zeros((n, n), reduced.C.dtype))
    lengths = row_lengths(E)
    constraints = [matrix.dot(E) / lengths == b / lengths / (norm(b / lengths) or 1)]
    if model.nullspace is not None:
        constraints += [part == 0 for part in matrix.misfit(model.nullspace, 0 * model.nullspace)]
    solver = "CLARABEL" if is_small(reduced) else "SCS"
    problem = cp.Problem(cp.Minimize(0), matrix.constraints + constraints)
    solution = _call(problem, solver, limits(solver, None, _remaining(monitor)))
    return bool(solution.status == cp.INFEASIBLE)


def _remaining(monitor: Monitor) -> float:
    return monitor.deadline - time.perf_counter()


def _call(problem: cp.Problem, solver: str, settings: dict[str, Any]) -> Any:
    """Solve in steps, since Problem.solve would warn of inaccuracies that we judge ourselves."""
    verbose = settings.pop("verbose", False)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    return chain.invert(chain.solve_via_data(problem, data, False, verbose, settings), inverse)


def _on_kernel(reduced: Reduced) -> _Formulation:
    """In the variable (S − G) / unit, to keep the objective near 1 however small the noise."""
    kernel, equalities = reduced.kernel, reduced.kernel.equalities
    G = kernel.target
    size = max(norm(G), norm(kernel.projector.rhs) if equalities else 0.0) or 1.0
    unit = size if equalities else max(norm(kernel.projection.dual) ** 2, 1e-4 * size)
    matrix = _MatrixVariable(G / unit)
    constraints = list(matrix.constraints)
    if equalities is not None and equalities.rhs.size:
        rows = kernel.projector.basis.view(G.dtype) * np.sqrt(kernel.W).ravel()
        rhs = kernel.projector.rhs - (rows.conj() @ G.ravel()).real
        constraints.append(matrix.dot(rows) == rhs / unit)
    rho = math.exp(np.log(kernel.W).mean() / 2)

    def judge(offset: Array, Z: Array) -> tuple[Point, Array]:
        S = hermitian_part(G + unit * offset)
        primal, dual = split(S - unit * Z / rho)
        A11 = S / np.sqrt(np.outer(reduced.sigma, reduced.sigma))
        return kernel.assess(primal, dual * math.sqrt(rho))[0], A11

    problem = cp.Problem(cp.Minimize(matrix.weighted_squares(kernel.W)), constraints)
    return _Formulation(problem, matrix, judge)


def _as_written(model: Model, reduced: Reduced) -> _Formulation:
    """In the user's own units and coordinates, with every column of the data."""
    n = len(model.X)
    X, B = to_double(np.asarray(model.X)), to_double(np.asarray(model.B))
    if model.weights is not None:
        X, B = X * np.sqrt(to_double(model.weights)), B * np.sqrt(to_double(model.weights))
    zero = np.zeros((n, n), reduced.C.dtype)
    lower = reduced.shift(zero, 1)
    matrix = _MatrixVariable(-lower, model.symmetric)
    objective = sum(map(cp.sum_squares, matrix.misfit(X, B)))
    if model.ridge:
        center = zero if model.center is None else model.center
        objective += model.ridge * sum(map(cp.sum_squares, matrix.misfit(np.eye(n), center)))
    if model.linear is not None:
        objective += matrix.dot(model.linear.ravel())
    constraints = list(matrix.constraints)
    if model.nullspace is not None:
        constraints += [p == 0 for p in matrix.misfit(model.nullspace, lower @ model.nullspace)]
    if model.equalities is not None:
        constraints.append(matrix.dot(model.equalities[0]) == model.equalities[1])
    weight = float(reduced.sigma[0] ** 2)

    def judge(A: Array, Z: Array) -> tuple[Point, Array]:
        M = (A - lower) / reduced.unit_A - Z * (reduced.unit_A / reduced.unit_f / weight)
        if model.nullspace is not None and reduced.basis is not None:
            P = reduced.basis @ adjoint(reduced.basis)
            M = P @ M @ P
        return certify_matrix(reduced, M, weight), A / reduced.unit_A

    return _Formulation(cp.Problem(cp.Minimize(objective), constraints), matrix, judge)
