"""The reduction for larger models: each PSDP term keeps as many columns as its data has rank."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.modeling.internals import (
    INEQUALITIES,
    PSD,
    Problem,
    Reduction,
    Solution,
    kind,
    with_args,
)
from cvxpsdp.modeling.reading.constants import constant_side
from cvxpsdp.modeling.reading.functionals import is_linear
from cvxpsdp.modeling.reading.product_reader import ProductReader
from cvxpsdp.modeling.reading.products import Residual, side_by_side
from cvxpsdp.modeling.reading.sums import (
    Squares,
    Summand,
    as_squares,
    is_euclidean_norm,
    read_sum,
    square,
)
from cvxpsdp.modeling.shrunk_terms import Reading, ShrunkTerm, narrowed
from cvxpsdp.numerics.spectrum import SVDCache


class Shrinkage(NamedTuple):
    """What `PSDPReduction.apply` did: the columns of each term before and after."""

    columns: tuple[tuple[int, int], ...]


class PSDPReduction(Reduction):
    """Shrink the PSDP terms of a larger model from m columns to r, the rank of their data.

    A term ‖AX − B‖ in a semidefinite variable A, squared or not, in the objective or in an
    inequality, becomes ‖AXV − BV‖ and a constant, where V spans the row space of X. The same goes
    for several unknowns, as in ‖A₁X₁ + A₂X₂ + b1ᵀ − B‖, and for sums of terms in the same unknowns.
    The new problem has the same optimal value, and the same variables and multipliers.

    Parameters
    ----------
    problem : cvxpy.Problem, optional
        For use with ``reduce`` and ``retrieve``, as with CVXPY's own reductions.

    Notes
    -----
    Parameters in the terms that shrink are taken at their current values, so apply the reduction
    again after changing them. `PSDPProblem` follows them by itself.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxpsdp
    >>> X, B = np.random.default_rng(0).standard_normal((2, 3, 500))
    >>> A = cp.Variable((3, 3), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B) + cp.sum(cp.abs(A))))
    >>> reduction = cvxpsdp.PSDPReduction()
    >>> smaller, inverse_data = reduction.apply(problem)
    >>> _ = smaller.solve()
    >>> problem.unpack(reduction.invert(smaller.solution, inverse_data))
    >>> problem.status
    'optimal'
    """

    def __init__(self, problem: cp.Problem | None = None) -> None:
        super().__init__(problem=problem)
        self._cache = SVDCache(capacity=8)

    def accepts(self, problem: cp.Problem) -> bool:
        """Whether the problem is DCP and has a PSDP term, be it one with nothing to spare.

        Parameters
        ----------
        problem : cvxpy.Problem

        Returns
        -------
        bool
        """
        return bool(self.apply(problem)[1].columns)

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, Shrinkage]:
        """Make the smaller problem.

        Parameters
        ----------
        problem : cvxpy.Problem

        Returns
        -------
        smaller : cvxpy.Problem
            The problem itself if nothing shrinks.
        inverse_data : object
            For `invert`.
        """
        rewriter = Rewriter(problem, self._cache)
        return rewriter.smaller(), Shrinkage(tuple(rewriter.columns))

    def invert(self, solution: Solution, inverse_data: Shrinkage) -> Solution:
        """Turn a solution of the smaller problem into one of the original.

        Parameters
        ----------
        solution : cvxpy.reductions.solution.Solution
        inverse_data : object
            From `apply`.

        Returns
        -------
        cvxpy.reductions.solution.Solution
            With the same values, since both problems share their variables and constraint ids.
        """
        return solution.copy()


class Rewriter:
    """One pass over a problem. Whatever does not change comes back as the same object.

    Parameters
    ----------
    is_live
        Whether the new `terms` are to follow the problem's Parameters.
    """

    def __init__(self, problem: cp.Problem, svds: SVDCache, is_live: bool = False) -> None:
        self.columns: list[tuple[int, int]] = []
        self.terms: list[ShrunkTerm] = []
        self._problem, self._svds, self._reader = problem, svds, ProductReader()
        self._is_live = is_live and bool(problem.parameters())
        cones = [each for each in problem.constraints if type(each) is PSD]
        self._semidefinite = {v.id for v in problem.variables() if v.attributes["PSD"]}
        self._semidefinite |= {v.id for cone in cones for v in cone.variables()}

    def smaller(self) -> cp.Problem:
        """The problem itself, if nothing shrinks."""
        problem = self._problem
        if not self._semidefinite or not problem.is_dcp():
            return problem
        objective = self._rebuilt(problem.objective)
        # A copy of a constraint keeps its id, and so its place among the dual values.
        constraints = [
            self._rebuilt(each) if type(each) in INEQUALITIES else each
            for each in problem.constraints
        ]
        return Problem(objective, constraints) if self.terms else problem

    def _rebuilt(self, node: Any) -> Any:
        return with_args(node, [self._rewrite(arg) for arg in node.args])

    def _rewrite(self, expr: Any) -> Any:
        if not isinstance(expr, cp.Expression) or expr.is_affine():
            return expr
        if expr.size > 1 or expr.is_complex():
            return self._rebuilt(expr)

        sign = 1.0 if expr.is_convex() else -1.0
        factors = _parameters_of_weights(expr) if self._is_live else {}
        settled: dict[int, cp.Expression] = {}
        # Terms in the same unknowns shrink together: alone, each may be a single column.
        groups = defaultdict(list)
        for term in read_sum(expr, sign)[0]:
            atom, is_weighted = term.expr, bool(factors.get(id(term.expr)))
            squares = as_squares(term)
            if squares is None or not self._has_cone(atom):
                continue
            if is_weighted and (alone := self._under_its_weight(atom)) is not None:
                settled[id(atom)] = alone
            elif (residual := _residual(squares, self._reader)) is not None:
                groups[is_weighted, frozenset(residual.blocks)].append((atom, residual))
        shrunk = []
        for members in groups.values():
            atoms, residuals = map(list, zip(*members, strict=True))
            parameters = [p for a in atoms for p in (*a.parameters(), *factors.get(id(a), ()))]
            reading = partial(_read_squares, expr, sign, atoms)
            smaller = self._shrink(side_by_side(residuals), reading, parameters)
            if smaller is not None:
                shrunk.append(smaller if sign > 0 else -smaller)
            for atom in atoms:
                settled[id(atom)] = atom if smaller is None else cp.Constant(np.zeros(atom.shape))
        return sum(shrunk, self._substituted(expr, settled))

    def _under_its_weight(self, atom: cp.Expression) -> cp.Expression | None:
        """A term of fixed data shrunk by itself, so that a new weight changes nothing in it."""
        if atom.size > 1 or atom.parameters():
            return None
        residual = _residual(as_squares(Summand(atom, np.ones(atom.shape))), self._reader)
        if residual is None or residual.C.shape[1] <= sum(map(len, residual.blocks.values())):
            return None
        smaller = self._shrink(residual, partial(_read_squares, atom, 1.0, [atom]), [])
        return None if smaller is None else _shaped(smaller, atom)

    def _substituted(self, expr: cp.Expression, settled: dict[int, cp.Expression]) -> cp.Expression:
        """A sum of terms with the settled ones replaced, and the insides of the rest rewritten."""
        if id(expr) in settled or expr.is_affine():
            return settled.get(id(expr), expr)
        if is_linear(expr):
            return with_args(expr, [self._substituted(arg, settled) for arg in expr.args])
        if is_euclidean_norm(expr) and expr.size == 1 and self._has_cone(expr):
            reading = partial(_read_norm, expr)
            smaller = self._shrink(reading(self._reader), reading, expr.parameters(), is_root=True)
            if smaller is not None:
                return _shaped(smaller, expr)
        return self._rebuilt(expr)

    def _has_cone(self, expr: cp.Expression) -> bool:
        return any(variable.id in self._semidefinite for variable in expr.variables())

    def _shrink(
        self,
        residual: Residual | None,
        reading: Reading,
        parameters: list[cp.Parameter],
        is_root: bool = False,
    ) -> cp.Expression | None:
        """The squared norm of a residual, or its root, if that can be had in fewer columns."""
        if residual is None or (narrow := narrowed(residual, self._svds)) is None:
            return None
        before, after = residual.C.shape[1], narrow.C.shape[1]
        self.columns.append((before, after))
        if after >= before:
            return None
        followed = list({p.id: p for p in parameters}.values()) if self._is_live else []
        self.terms.append(ShrunkTerm(narrow, is_root, reading, followed))
        return self.terms[-1].expr


def _shaped(scalar: cp.Expression, like: cp.Expression) -> cp.Expression:
    return cp.reshape(scalar, like.shape, order="F") if like.shape else scalar


def _residual(squares: Squares | None, reader: ProductReader) -> Residual | None:
    if squares is None or not squares.weights.min() >= 0:
        return None
    return reader.in_any_order(squares.affine, np.asarray(squares.weights))


def _read_norm(norm: cp.Expression, reader: ProductReader) -> Residual | None:
    return _residual(square(norm, np.ones(())), reader)


def _read_squares(
    total: cp.Expression, sign: float, atoms: list[cp.Expression], reader: ProductReader
) -> Residual | None:
    """Some of the terms of sign·total, as one."""
    terms = {id(term.expr): term for term in read_sum(total, sign)[0]}
    found = [_residual(as_squares(terms[id(atom)]), reader) for atom in atoms]
    residuals = [residual for residual in found if residual is not None]
    if len(residuals) < len(found) or len({len(residual.C) for residual in residuals}) > 1:
        return None
    return side_by_side(residuals)


def _parameters_of_weights(total: cp.Expression) -> dict[int, list[cp.Parameter]]:
    """The Parameters that multiply each term of a sum, by the id of the term."""
    found: dict[int, list[cp.Parameter]] = defaultdict(list)
    pending: list[tuple[cp.Expression, list[cp.Parameter]]] = [(total, [])]
    while pending:
        expr, above = pending.pop()
        if expr.is_affine():
            continue
        if not is_linear(expr):
            found[id(expr)] += above
            continue
        if kind(expr) in ("multiply", "divide", "matmul"):
            above = above + expr.args[constant_side(expr)].parameters()
        pending += [(arg, above) for arg in expr.args]
    return found
