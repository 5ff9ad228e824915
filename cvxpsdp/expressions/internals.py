"""All that we use of CVXPY beyond its public interface, so that a new release breaks one file."""

import functools
import inspect
import re
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms import PSD_ATOMS, SOC_ATOMS
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import Problem, SolverStats
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines

__all__ = [
    "PSD",
    "PSD_ATOMS",
    "SOC",
    "AffAtom",
    "Atom",
    "Hstack",
    "Inequality",
    "NonNeg",
    "Problem",
    "Reduction",
    "Solution",
    "Vstack",
    "index",
]

_VERSION = tuple(map(int, re.findall(r"\d+", cp.__version__)[:3]))

#: Whether Variable(PSD=True, complex=True) is a Hermitian PSD matrix.
HAS_COMPLEX_PSD = _VERSION >= (1, 9, 4)

#: The arguments that Problem.solve takes by position, which differ between versions.
SOLVE_ARGUMENTS = tuple(inspect.signature(Problem._solve).parameters)[1:-1]

EQUALITIES = (Equality, Zero)
INEQUALITIES = (Inequality, NonNeg)

_POWER = type(cp.square(cp.Variable()))
_NORM = type(cp.pnorm(cp.Variable(2)))

# By exact type: a subclass may mean something else, as multiply does under MulExpression.
_KINDS: dict[type, str] = {
    AddExpression: "add",
    NegExpression: "negate",
    multiply: "multiply",
    DivExpression: "divide",
    MulExpression: "matmul",
    Sum: "sum",
    type(cp.trace(cp.Variable((2, 2)))): "trace",
    cp.conj: "conj",
    cp.real: "real",
    cp.imag: "imag",
    diag_vec: "pad",
    diag_mat: "diagonal",
    **dict.fromkeys(Wrap.__subclasses__(), "permute"),
    **dict.fromkeys((reshape, transpose), "permute"),
    **dict.fromkeys((index, special_index, Promote, broadcast_to, upper_tri), "select"),
    **dict.fromkeys((Hstack, Vstack, Concatenate), "stack"),
    cp.quad_over_lin: "quad_over_lin",
    cp.QuadForm: "quad_form",
    cp.abs: "abs",
    type(cp.huber(cp.Variable())): "huber",
    cp.norm1: "norm1",
    cp.norm_inf: "norm_inf",
    cp.max: "max",
    cp.min: "min",
    cp.normNuc: "nuclear",
    cp.lambda_max: "lambda_max",
    cp.sigma_max: "sigma_max",
    # Since 1.9 these are two classes each, of which one approximates irrational exponents.
    **{cls: "power" for cls in _POWER.__mro__ if cls.__name__.lower().startswith("power")},
    **dict.fromkeys((_NORM, Pnorm), "pnorm"),
}


def kind(expr: cp.Expression) -> str | None:
    """What the top node of an expression does, or None if we do not know its type."""
    return _KINDS.get(type(expr))


def is_plain(node: Any) -> bool:
    """Whether this is a leaf or an atom, and not a transform, which holds a problem of its own."""
    return isinstance(node, Leaf | Atom)


def spelling(atom: Any) -> str:
    """The function that a user calls to get this atom."""
    name = type(atom).__name__.removesuffix("Approx")
    if kind(atom) == "power" and atom.p.is_constant() and atom.p.value is not None:
        return {0.5: "sqrt", 2: "square", -1: "inv_pos"}.get(float(atom.p.value), "power")
    if kind(atom) == "pnorm":
        return "norm"
    snake = re.sub(r"(?<=[a-z])([A-Z])", r"_\1", name).lower()
    return {"partial_problem": "partial_optimize"}.get(snake, snake if name[0].isupper() else name)


def stacked_blocks(expr: cp.Expression) -> list[list[cp.Expression]]:
    """The rows of blocks of a `bmat`; none for any other expression."""
    is_blocks = type(expr) is Vstack and all(type(row) is Hstack for row in expr.args)
    is_blocks = is_blocks and all(each.ndim == 2 for row in expr.args for each in row.args)
    return [row.args for row in expr.args] if is_blocks else []


def has_boxed_dual(constraint: cp.Constraint) -> bool:
    """Whether CVXPY gives this scalar constraint a dual of the shape (1,)."""
    is_scalar = type(constraint) in INEQUALITIES and not constraint.shape
    if not is_scalar or constraint.expr.is_affine():
        return False
    return not {cp.quad_over_lin, cp.QuadForm}.isdisjoint(constraint.atoms())


@functools.cache
def complex_dual_scale() -> float:
    """CVXPY's multiplier of a complex cone, over the true one: some versions halve it."""
    H = cp.Variable((2, 2), hermitian=True)
    cone = H >> 0
    Problem(cp.Minimize(cp.real(cp.trace(H))), [cone]).solve(cp.SCS)
    return round(2 * float(cone.dual_value[0, 0].real)) / 2


def deliver(problem: cp.Problem, solution: Solution, solver: str, compilation_time: float) -> None:
    """Fill in a problem's value, status, statistics, and primal and dual values.

    Unlike `Problem.unpack_results`, this does not warn, nor evaluate the objective, which can take
    far more memory than the solve. It also skips the check on setting `Variable.value`, whose
    absolute tolerance rejects large PSD matrices.
    """
    has_point = solution.status in cp.settings.SOLUTION_PRESENT
    for variable in problem.variables():
        variable.save_value(solution.primal_vars[variable.id] if has_point else None)
    for constraint in problem.constraints:
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._value = None if solution.opt_val is None else np.float64(solution.opt_val)
    problem._status, problem._solution = solution.status, solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)
    problem._compilation_time = compilation_time
    problem._solve_time = problem.solver_stats.solve_time


def reserve_ids(largest: int) -> None:
    """Keep CVXPY from giving new nodes the ids of unpickled ones, as a fresh process would."""
    ID_COUNTER.count = max(ID_COUNTER.count, largest + 1)


def installed_solvers() -> list[str]:
    """As `cvxpy.installed_solvers`, which takes longer than a small solve to look them up again."""
    return list(defines.INSTALLED_SOLVERS)


def default_solver(problem: cp.Problem) -> str:
    """The name of the solver that CVXPY would pick, found without compiling."""
    return str(problem._construct_chain(ignore_dpp=True).solver.name())


def enforce_dpp(problem: cp.Problem, solver: Any, ignore_dpp: bool) -> None:
    """Raise what CVXPY would for ``enforce_dpp=True``. Its rules depend on the solver."""
    if ignore_dpp:
        problem.get_problem_data(solver, enforce_dpp=True, ignore_dpp=True)
    if not problem.is_dpp():
        problem._construct_chain(solver=solver, enforce_dpp=True)


def with_safe_squares(problem: cp.Problem) -> cp.Problem:
    """The same problem, clear of a fault in CVXPY before 1.9.3.

    Those versions return a wrong optimum if the objective squares a bare symmetric variable, as
    a ridge does. Squaring its negative is safe.
    """

    def mended(node: Any) -> Any:
        if not isinstance(node, cp.Expression) or node.is_affine():
            return node
        args = [mended(arg) for arg in node.args]
        is_square = kind(node) == "quad_over_lin" or (kind(node) == "power" and node.p.value == 2)
        if is_square and isinstance(args[0], cp.Variable) and args[0].is_symmetric():
            args[0] = -args[0] if args[0].size > 1 else args[0]
        return with_args(node, args)

    if _VERSION >= (1, 9, 3):
        return problem
    objective = with_args(problem.objective, [mended(problem.objective.expr)])
    return problem if objective is problem.objective else Problem(objective, problem.constraints)


def with_args(node: Any, args: list[Any]) -> Any:
    """A node with these arguments: itself, if it has them. A constraint keeps its id."""
    is_same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if is_same else node.copy(args)


def without_solver_handles(state: dict[str, Any]) -> dict[str, Any]:
    """A problem's attributes without the live solver objects, which cannot be pickled."""
    return {**state, "_solver_cache": {}}


def register_semidefinite_atom(atom: type) -> None:
    """Teach CVXPY an atom whose `expand` gives a sum of squares, under affine and PSD constraints.

    It is not entered as a quadratic atom, because CVXPY takes those to need no cone.
    """
    Dcp2Cone().cone_canon_methods[atom] = _canonicalize
    PSD_ATOMS.append(atom)
    SOC_ATOMS.append(atom)


def _canonicalize(expr: Any, args: list[cp.Expression], **context: Any) -> Any:
    squares, constraints = expr.expand(*args)
    # CVXPY does not canonicalise what a canonicaliser returns.
    value, auxiliary = Dcp2Cone(**context).canonicalize_tree(squares, False)
    return value, constraints + auxiliary
