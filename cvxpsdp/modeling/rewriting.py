"""Find the sums of squares in a problem, and put smaller ones in their place."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.modeling.internals import INEQUALITIES, Problem, kind, with_args
from cvxpsdp.modeling.reading.constants import constant, constant_side
from cvxpsdp.modeling.reading.functionals import is_linear
from cvxpsdp.modeling.reading.products import Residual
from cvxpsdp.modeling.reading.sums import (
    Squares,
    Summand,
    as_squares,
    is_euclidean_norm,
    read_sum,
    square,
)
from cvxpsdp.modeling.residuals import Reader
from cvxpsdp.modeling.shrunk_terms import ShrunkTerm, narrowed
from cvxpsdp.numerics.spectrum import SVDCache

#: Finds some terms again, with their weights at the current values of the Parameters.
_Source = Callable[[], list[Squares | None]]


class _Member(NamedTuple):
    """A term of a sum, with the Parameters in it and in its weight."""

    atom: cp.Expression
    squares: Squares
    parameters: list[cp.Parameter]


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
        factors = _parameters_of_weights(expr) if self._is_live else {}
        settled: dict[int, cp.Expression] = {}
        # Terms in the same unknowns shrink together: alone, each may be a single measurement.
        # Those of fixed data keep apart from the rest, so that they are read only once.
        groups: dict[Hashable, list[_Member]] = defaultdict(list)
        for term in read_sum(expr, sign)[0]:
            atom, squares = term.expr, as_squares(term)
            if squares is None or not _is_convex(squares) or not self._is_wanted(atom):
                continue
            outside = factors.get(id(atom), [])
            parameters = [*outside, *atom.parameters()] if self._is_live else []
            if outside and (alone := self._under_its_weight(atom)) is not None:
                settled[id(atom)] = alone
            elif (unknowns := self._reader.unknowns(squares)) is not None:
                groups[bool(parameters), unknowns].append(_Member(atom, squares, parameters))
        shrunk = []
        for members, residual in chain.from_iterable(map(self._read, groups.values())):
            source = partial(_terms_of, expr, sign, [member.atom for member in members])
            parameters = [each for member in members for each in member.parameters]
            smaller = self._shrink(residual, source, parameters)
            if smaller is not None:
                shrunk.append(smaller if sign > 0 else -smaller)
            for atom, _, _ in members:
                settled[id(atom)] = atom if smaller is None else cp.Constant(np.zeros(atom.shape))
        return sum(shrunk, self._substituted(expr, settled))

    def _read(self, group: list[_Member]) -> list[tuple[list[_Member], Residual | None]]:
        """Terms as one residual, or else each alone: a ridge must not spoil a tall term."""
        residual = self._reader.residual([member.squares for member in group])
        if residual is not None or len(group) == 1:
            return [(group, residual)]
        return [([member], self._reader.residual([member.squares])) for member in group]

    def _under_its_weight(self, atom: cp.Expression) -> cp.Expression | None:
        """A term of fixed data shrunk by itself, so that a new weight changes nothing in it."""
        if atom.size > 1 or atom.parameters():
            return None
        terms = [as_squares(Summand(atom, np.ones(atom.shape)))]
        residual = _residual(self._reader, terms)
        if residual is None or residual.C.shape[1] <= sum(map(len, residual.blocks.values())):
            return None
        smaller = self._shrink(residual, lambda: terms, [])
        return None if smaller is None else _shaped(smaller, atom)

    def _substituted(self, expr: cp.Expression, settled: dict[int, cp.Expression]) -> cp.Expression:
        """A sum of terms with the settled ones replaced, and the insides of the rest rewritten."""
        if id(expr) in settled or expr.is_affine():
            return settled.get(id(expr), expr)
        if is_linear(expr):
            return _folded(expr, [self._substituted(arg, settled) for arg in expr.args])
        if is_euclidean_norm(expr) and expr.size == 1 and self._is_wanted(expr):
            source = partial(_square_of, expr)
            parameters = expr.parameters() if self._is_live else []
            smaller = self._shrink(_residual(self._reader, source()), source, parameters, True)
            if smaller is not None:
                return _shaped(smaller, expr)
        return self._rebuilt(expr)

    def _is_wanted(self, expr: cp.Expression) -> bool:
        return any(variable.id in self._variables for variable in expr.variables())

    def _shrink(
        self,
        residual: Residual | None,
        source: _Source,
        parameters: list[cp.Parameter],
        is_root: bool = False,
    ) -> cp.Expression | None:
        """The squared norm of a residual, or its root, if that can be had in fewer columns."""
        if residual is None:
            return None
        before = residual.C.shape[1]
        narrow = narrowed(residual, self._svds) if before > 1 else None
        after = before if narrow is None else narrow.C.shape[1]
        self.sizes.append((before, after))
        if narrow is None or after >= before:
            return None
        reader, followed = type(self._reader), list({p.id: p for p in parameters}.values())
        term = ShrunkTerm(narrow, is_root, lambda: _residual(reader(), source()), followed)
        self.terms.append(term)
        return term.expr


def _is_convex(squares: Squares) -> bool:
    return bool(squares.affine.size and squares.weights.min() >= 0)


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
