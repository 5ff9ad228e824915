"""The reduction for larger models: each PSDP term keeps as many columns as its data has rank."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.modeling.internals import INEQUALITIES, PSD, Reduction, Solution, with_args
from cvxpsdp.modeling.reading.functionals import is_linear
from cvxpsdp.modeling.reading.product_reader import ProductReader
from cvxpsdp.modeling.reading.products import Residual, side_by_side
from cvxpsdp.modeling.reading.sums import Squares, as_squares, is_euclidean_norm, read_sum, square
from cvxpsdp.numerics.compression import compress
from cvxpsdp.numerics.linalg import adjoint, norm, square_norm
from cvxpsdp.numerics.spectrum import SVDCache, numerical_rank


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
    again after changing them. `PSDPProblem` does so on each solve.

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
        if not problem.is_dcp():
            return problem, Shrinkage(())
        rewriter = _Rewriter(problem, self._cache)
        objective = rewriter.rebuilt(problem.objective)
        # A copy of a constraint keeps its id, and so its place among the dual values.
        constraints = [
            rewriter.rebuilt(each) if type(each) in INEQUALITIES else each
            for each in problem.constraints
        ]
        is_smaller = any(after < before for before, after in rewriter.columns)
        smaller = cp.Problem(objective, constraints) if is_smaller else problem
        return smaller, Shrinkage(tuple(rewriter.columns))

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


class _Rewriter:
    """One pass over a problem. Whatever does not change comes back as the same object."""

    def __init__(self, problem: cp.Problem, cache: SVDCache) -> None:
        self.columns: list[tuple[int, int]] = []
        self._cache, self._reader = cache, ProductReader()
        cones = [each for each in problem.constraints if type(each) is PSD]
        self._semidefinite = {v.id for v in problem.variables() if v.attributes["PSD"]}
        self._semidefinite |= {v.id for cone in cones for v in cone.variables()}

    def rebuilt(self, node: Any) -> Any:
        """A node with its arguments rewritten."""
        return with_args(node, [self._rewrite(arg) for arg in node.args])

    def _rewrite(self, expr: Any) -> Any:
        if not isinstance(expr, cp.Expression) or expr.is_affine():
            return expr
        if expr.size > 1 or expr.is_complex():
            return self.rebuilt(expr)

        # Terms in the same unknowns shrink together: alone, each may be a single column.
        groups = defaultdict(list)
        for term in read_sum(expr)[0]:
            found = self._residual(as_squares(term))
            if found is not None:
                groups[found[0], frozenset(found[1].blocks)].append((term.expr, found[1]))
        shrunk = []
        settled: dict[int, cp.Expression] = {}
        for (sign, _), members in groups.items():
            smaller = self._shrink(side_by_side([residual for _, residual in members]))
            if smaller is not None:
                shrunk.append(sign * (cp.sum_squares(smaller[0]) + smaller[1]))
            for atom, _ in members:
                settled[id(atom)] = atom if smaller is None else cp.Constant(np.zeros(atom.shape))
        return sum(shrunk, self._substituted(expr, settled))

    def _substituted(self, expr: cp.Expression, settled: dict[int, cp.Expression]) -> cp.Expression:
        """A sum of terms with the settled ones replaced, and the insides of the rest rewritten."""
        if id(expr) in settled or expr.is_affine():
            return settled.get(id(expr), expr)
        if is_linear(expr):
            return with_args(expr, [self._substituted(arg, settled) for arg in expr.args])
        if is_euclidean_norm(expr) and expr.size == 1:
            found = self._residual(square(expr, np.ones(())))
            smaller = None if found is None else self._shrink(found[1])
            if smaller is not None:
                entries = cp.hstack([cp.vec(smaller[0], order="F"), np.sqrt([smaller[1]])])
                return cp.reshape(cp.norm(entries), expr.shape, order="F")
        return self.rebuilt(expr)

    def _residual(self, squares: Squares | None) -> tuple[float, Residual] | None:
        """The sign of a sum of squares and its residual, if it is a PSDP term."""
        if squares is None:
            return None
        affine, weights = squares
        sign = 1.0 if weights.min() >= 0 else -1.0
        has_cone = any(v.id in self._semidefinite for v in affine.variables())
        if not has_cone or not (sign * weights).min() >= 0:
            return None
        residual = self._reader.in_any_order(affine, np.asarray(sign * weights))
        return None if residual is None else (sign, residual)

    def _shrink(self, residual: Residual) -> tuple[cp.Expression, float] | None:
        """An expression of fewer columns, and what its squared norm lacks."""
        first, *others = residual.blocks.values()
        X = np.vstack([first, *others]) if others else first
        shape = X.shape
        try:
            X, C = compress(X, residual.C)
        except ValueError:
            return None  # not finite, which is for CVXPY to report
        lengths = np.linalg.norm(X, axis=1, keepdims=True)
        if not np.isfinite(norm(lengths) + norm(C)):
            return None
        # Unknowns come in any units, so no row may be too small to count towards the rank.
        balanced = X / np.where(lengths > 0, lengths, 1)
        _, sigma, Vh = self._cache.svd(balanced)
        rank = max(numerical_rank(sigma, shape), 1)
        self.columns.append((shape[1], rank))
        if rank >= shape[1]:
            return None
        # Any basis of the row space will do, and this one leaves half of XV zero.
        V = adjoint(Vh[:rank])
        Q, R = np.linalg.qr(adjoint(X @ V))
        V, XV = V @ Q, adjoint(R)
        smaller, start = C @ V, 0
        rest = square_norm(C - smaller @ adjoint(V))
        for operand in residual.blocks:
            matrix = operand.expr
            if matrix.ndim != 2:
                matrix = cp.reshape(matrix, replace(operand, transposed=False).shape, order="C")
            smaller = operand.of(matrix) @ XV[start : start + operand.shape[1]] + smaller
            start += operand.shape[1]
        return smaller, rest
