"""Find the sums of squares in a problem, and put smaller ones in their place."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant, constant_side
from cvxpsdp.expressions.functionals import is_linear
from cvxpsdp.expressions.internals import INEQUALITIES, Problem, kind, with_args
from cvxpsdp.expressions.products.residual import Residual
from cvxpsdp.expressions.sums import Squares, as_squares, is_euclidean_norm, read_sum, square
from cvxpsdp.modeling.fallback.residuals import Reader
from cvxpsdp.modeling.fallback.shrunk_terms import Following, ShrunkTerm, narrowed
from cvxpsdp.numerics.spectrum import SVDCache

# Reading a term again for new data takes CVXPY's time for a residual of about this many entries.
_FEWEST_FOLLOWED = 150

#: Finds some terms again, with their weights at the current values of the Parameters.
_Source = Callable[[], list[Squares | None]]


class _Member(NamedTuple):
    """A term of a sum, with the Parameters of its weight."""

    atom: cp.Expression
    squares: Squares
    factors: list[cp.Parameter]


class Rewriter:
    """One pass over a problem. Whatever does not change comes back as the same object.

    Parameters
    ----------
    variables
        By id. A term is looked at only if it has one of them.
    is_live
        Whether the new `terms` are to follow the problem's Parameters.

    Attributes
    ----------
    sizes
        The measurements of each term that was read, before and after.
    """

    def __init__(
        self, reader: type[Reader], variables: Container[int], svds: SVDCache, is_live: bool
    ) -> None:
        self.sizes: list[tuple[int, int]] = []
        self.terms: list[ShrunkTerm] = []
        self._reader, self._variables = reader(), variables
        self._svds, self._is_live = svds, is_live

    def smaller(self, problem: cp.Problem) -> cp.Problem:
        """The problem itself, if nothing shrinks. It must be DCP."""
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
        if expr.size != 1 or expr.is_complex():
            return self._rebuilt(expr)

        sign = 1.0 if expr.is_convex() else -1.0
        settled: dict[int, cp.Expression] = {}
        factors: dict[int, list[cp.Parameter]] = defaultdict(list)
        if self._is_live:
            expr = self._under_weights(expr, [], factors, settled)
        # Terms in the same unknowns shrink together: alone, each may be a single measurement.
        # Those that Parameters do not touch, or touch in another way, are kept apart.
        groups: dict[Hashable, list[_Member]] = defaultdict(list)
        for term in read_sum(expr, sign)[0]:
            atom, squares = term.expr, as_squares(term)
            if id(atom) in settled or not _is_convex(squares) or not self._is_wanted(atom):
                continue
            assert squares is not None
            if (unknowns := self._reader.unknowns(squares)) is not None:
                key = unknowns, bool(factors[id(atom)]), self._is_live and bool(atom.parameters())
                groups[key].append(_Member(atom, squares, factors[id(atom)]))
        shrunk = []
        for members, residual in chain.from_iterable(map(self._read, groups.values())):
            atoms = [member.atom for member in members]
            weights = [each for member in members for each in member.factors]
            smaller = self._shrink(residual, partial(_terms_of, expr, sign, atoms), atoms, weights)
            if smaller is not None:
                shrunk.append(smaller if sign > 0 else -smaller)
            for atom in atoms:
                settled[id(atom)] = atom if smaller is None else cp.Constant(np.zeros(atom.shape))
        return sum(shrunk, self._substituted(expr, settled))

    def _read(self, group: list[_Member]) -> list[tuple[list[_Member], Residual | None]]:
        """Terms as one residual, or else each alone: a ridge must not spoil a tall term."""
        residual = self._reader.residual([member.squares for member in group])
        if residual is not None or len(group) == 1:
            return [(group, residual)]
        return [([member], self._reader.residual([member.squares])) for member in group]

    def _under_weights(
        self,
        expr: cp.Expression,
        above: list[cp.Parameter],
        factors: dict[int, list[cp.Parameter]],
        settled: dict[int, cp.Expression],
    ) -> cp.Expression:
        """A sum with its weighted parts shrunk by themselves, so that a new weight costs nothing.

        Their terms go into `settled`, and the Parameters that multiply any other into `factors`.
        """
        if expr.is_affine():
            return expr
        if above and expr.size == 1 and (smaller := self._rewrite(expr)) is not expr:
            settled |= {id(term.expr): term.expr for term in read_sum(smaller)[0]}
            return smaller
        if not is_linear(expr):
            factors[id(expr)] += above
            return expr
        if kind(expr) in ("multiply", "divide", "matmul"):
            above = above + expr.args[constant_side(expr)].parameters()
        args = [self._under_weights(arg, above, factors, settled) for arg in expr.args]
        return with_args(expr, args)

    def _substituted(self, expr: cp.Expression, settled: dict[int, cp.Expression]) -> cp.Expression:
        """A sum of terms with the settled ones replaced, and the insides of the rest rewritten."""
        if id(expr) in settled or expr.is_affine():
            return settled.get(id(expr), expr)
        if is_linear(expr):
            return _folded(expr, [self._substituted(arg, settled) for arg in expr.args])
        if is_euclidean_norm(expr) and expr.size == 1 and self._is_wanted(expr):
            source = partial(_square_of, expr)
            residual = _residual(self._reader, source())
            smaller = self._shrink(residual, source, [expr], [], is_root=True)
            if smaller is not None:
                return _shaped(smaller, expr)
        return self._rebuilt(expr)

    def _is_wanted(self, expr: cp.Expression) -> bool:
        return any(variable.id in self._variables for variable in expr.variables())

    def _shrink(
        self,
        residual: Residual | None,
        source: _Source,
        atoms: list[cp.Expression],
        weights: list[cp.Parameter],
        is_root: bool = False,
    ) -> cp.Expression | None:
        """The squared norm of a residual, or its root, if that can be had in fewer columns."""
        if residual is None:
            return None
        before, following = residual.C.shape[1], self._following(source, atoms, weights)
        is_worth_it = before > 1 and (following is None or residual.C.size >= _FEWEST_FOLLOWED)
        narrow = narrowed(residual, self._svds) if is_worth_it else None
        after = before if narrow is None else narrow.C.shape[1]
        self.sizes.append((before, after))
        if narrow is None or after >= before:
            return None
        term = ShrunkTerm(narrow, is_root, following)
        self.terms.append(term)
        return term.expr

    def _following(
        self, source: _Source, atoms: list[cp.Expression], weights: list[cp.Parameter]
    ) -> Following | None:
        if not self._is_live:
            return None
        parameters = {p.id: p for p in chain(weights, *(atom.parameters() for atom in atoms))}
        reader, moves_X = type(self._reader), bool(weights) or any(map(_has_varying_factor, atoms))
        following = Following(
            [*parameters.values()], lambda: _residual(reader(), source()), moves_X
        )
        return following if parameters else None


def _is_convex(squares: Squares | None) -> bool:
    return squares is not None and bool(squares.affine.size and squares.weights.min() >= 0)


def _residual(reader: Reader, terms: list[Squares | None]) -> Residual | None:
    convex = [term for term in terms if term is not None and _is_convex(term)]
    return reader.residual(convex) if len(convex) == len(terms) else None


def _square_of(norm: cp.Expression) -> list[Squares | None]:
    return [square(norm, np.ones(()))]


def _terms_of(
    total: cp.Expression, sign: float, atoms: list[cp.Expression]
) -> list[Squares | None]:
    """Some of the terms of sign·total."""
    terms = {id(term.expr): term for term in read_sum(total, sign)[0]}
    return [as_squares(terms[id(atom)]) if id(atom) in terms else None for atom in atoms]


def _shaped(scalar: cp.Expression, like: cp.Expression) -> cp.Expression:
    return cp.reshape(scalar, like.shape, order="F") if like.shape else scalar


def _folded(expr: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """A linear node with new arguments, less the zeros that CVXPY would compile one by one."""
    if kind(expr) == "add":
        pairs = zip(args, expr.args, strict=True)
        kept = [new for new, old in pairs if new is old or not _is_zero(new)]
        if len(kept) < len(args) and any(arg.shape == expr.shape for arg in kept):
            return expr.copy(kept)
    node = with_args(expr, args)
    return cp.Constant(constant(node)) if node.is_constant() and not node.parameters() else node


def _is_zero(expr: cp.Expression) -> bool:
    return isinstance(expr, cp.Constant) and not constant(expr).any()


def _has_varying_factor(expr: cp.Expression) -> bool:
    """Whether a Parameter does more in an expression than shift it."""
    is_shifted = kind(expr) in ("add", "stack")
    return any(
        not is_shifted and arg.parameters() if arg.is_constant() else _has_varying_factor(arg)
        for arg in expr.args
    )
