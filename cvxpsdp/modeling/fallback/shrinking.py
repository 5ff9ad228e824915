"""The reduction for larger models: each sum of squares keeps as many measurements as its rank."""

from typing import NamedTuple

import cvxpy as cp

from cvxpsdp.expressions.internals import Reduction, Solution
from cvxpsdp.modeling.fallback.footprint import cones
from cvxpsdp.modeling.fallback.residuals import TallReader, WideReader
from cvxpsdp.modeling.fallback.rewriting import Rewriter
from cvxpsdp.modeling.fallback.shrunk_terms import ShrunkTerm
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.numerics.threads import threads_for


class Shrinkage(NamedTuple):
    """What `PSDPReduction.apply` did.

    Attributes
    ----------
    columns
        Of each PSDP term, before and after.
    rows
        The same for each tall sum of squares.
    """

    columns: tuple[tuple[int, int], ...] = ()
    rows: tuple[tuple[int, int], ...] = ()


class PSDPReduction(Reduction):
    """Shrink the data of a model, so that any solver is faster on it.

    `PSDPProblem` does this by itself. Many measurements are replaced by as many as the data has
    rank, and the answer stays the same.

    A term ‖AX − B‖ in a semidefinite variable A, squared or not, in the objective or in an
    inequality, becomes ‖AXV − BV‖ and a constant, where V spans the row space of X. The same goes
    for several unknowns, as in ‖A₁X₁ + A₂X₂ + b1ᵀ − B‖, and for sums of terms in the same unknowns.

    In a semidefinite model, any other sum of squares ‖Mx − b‖² of an affine expression is
    compressed likewise, to as many rows as M has rank, if M is tall and dense enough to gain by it.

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
        """Whether it is DCP, and has a tall sum of squares or any PSDP term, wide or not.

        Parameters
        ----------
        problem : cvxpy.Problem

        Returns
        -------
        bool
        """
        return any(self.apply(problem)[1])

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
        with threads_for(*(each.shape for each in problem.variables())):
            return shrink(problem, self._cache)[:2]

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


def shrink(
    problem: cp.Problem, svds: SVDCache, is_live: bool = False
) -> tuple[cp.Problem, Shrinkage, list[ShrunkTerm]]:
    """The smaller problem, what was done, and the new terms, in the order to refill them in.

    If `is_live`, those follow the problem's Parameters; otherwise they take their current values.
    """
    semidefinite = {variable.id for cone in cones(problem) for variable in cone.variables()}
    if not semidefinite or not problem.is_dcp():
        return problem, Shrinkage(), []
    is_live = is_live and bool(problem.parameters())
    wide = Rewriter(WideReader, semidefinite, svds, is_live)
    tall = Rewriter(TallReader, {variable.id for variable in problem.variables()}, svds, is_live)
    # Columns go first, since that needs no row written out, and may still leave a tall term.
    smaller = tall.smaller(wide.smaller(problem))
    return smaller, Shrinkage(tuple(wide.sizes), tuple(tall.sizes)), wide.terms + tall.terms
