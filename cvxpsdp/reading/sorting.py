"""Sort the objective and the constraints of a problem by what they say. No data is read here."""

import itertools
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.affine import Affine, Coordinates
from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import (
    EQUALITIES,
    INEQUALITIES,
    PSD,
    SOC,
    Inequality,
    is_plain,
    spelling,
)
from cvxpsdp.expressions.trees import curved_atoms, is_zero, nodes, replaced, summands
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.space import HERMITIAN
from cvxpsdp.numerics.linalg import Array, hermitian_part, is_psd
from cvxpsdp.reading.definitions import Schur, at_most_zero, find_definitions, find_schur
from cvxpsdp.reading.statements import Use
from cvxpsdp.reading.variables import (
    check_attributes,
    declared_bounds,
    find_ties,
    is_declared_hermitian,
    lay_out,
)
from cvxpsdp.terms import registry
from cvxpsdp.terms.function import Reading

# More norms than these are a loss for each sample, and no least-squares fit.
_MOST_MISFITS = 32


class Convex(NamedTuple):
    """expr ≤ 0, where `expr` is linear in x and in these atoms."""

    key: int
    expr: cp.Expression
    uses: list[Use]


class Restated(NamedTuple):
    """The same as a convex constraint, whose `rows` have these `weights` on the runs."""

    constraints: list[cp.Constraint]
    rows: Array
    weights: Array


class Sorted:
    """A *key* is the id of a constraint, or None for what a variable is declared with.

    Attributes
    ----------
    objective, costs
        What is minimised, and its curved atoms.
    rows, cones, convex
        Linear constraints, with whether each is an equality; PSD expressions; the others.
    definitions, ties
        The constraints that the layout of x meets by itself.
    stand_ins, restated
        For some constraints, by id, what was read in their place.
    variables, untied
        Those that have a block, and a layout for all, with no ties and no definitions.
    """

    def __init__(self, problem: cp.Problem) -> None:
        _check(problem)
        self.rows: list[tuple[int | None, cp.Expression, bool]] = []
        self.cones: list[tuple[int | None, cp.Expression]] = []
        self.convex: list[Convex] = []
        self.stand_ins: dict[int, cp.Constraint | Schur] = {}
        self.restated: dict[int, Restated] = {}
        self._numbers = {each.id: k for k, each in reversed(list(enumerate(problem.constraints)))}
        self._all = {each.id: each for each in problem.variables()}
        self._readings: dict[int, Reading] = {}

        written = [problem.constraints[k] for k in sorted(self._numbers.values())]
        constraints = [self._stand_in(each) for each in written]
        equalities = [each for each in constraints if type(each) in EQUALITIES]
        self.ties = find_ties(
            equalities, list(self._all.values()), lay_out(self._all.values(), {})[1]
        )
        self._psd = self._psd_variables(constraints)
        is_maximised = isinstance(problem.objective, cp.Maximize)
        objective = problem.objective.expr
        self.objective = self._simplified(-objective if is_maximised else objective)
        constraints = [self._simplified(c) if type(c) in INEQUALITIES else c for c in constraints]

        self.definitions = find_definitions(self.objective, constraints, set(self.ties.kinds))
        self._values = {each.variable.id: each.value for each in self.definitions}
        atoms = curved_atoms(self.objective)
        for each in self.definitions:
            atoms |= {k: (atom, True) for k, (atom, _) in curved_atoms(each.value).items()}
        self.cones += [(None, v) for v in problem.variables() if v.attributes["PSD"]]
        self.costs = [self._use(*each, "Its objective") for each in atoms.values()]
        spent = self.ties.spent | {each.constraint.id for each in self.definitions}
        for each in constraints:
            if each.id not in spent:
                self._add(each, f"Constraint {self._numbers[each.id]} ({type(each).__name__})")

        self.variables = [v for v in self._all.values() if v.id not in self._values]
        for variable in self.variables:
            self.rows += [(None, expr, False) for expr in declared_bounds(variable)]
        self.space, coordinates = lay_out(self.variables, self.ties.kinds)
        self.coordinates = coordinates._replace(definitions=self._values)
        self.untied = lay_out(self._all.values(), {})[1]
        functions = [use.reading.function for use in self.uses]
        has_schur = any(isinstance(each, Schur) for each in self.stand_ins.values())
        if not (self.cones or has_schur or any(each.frame for each in functions)):
            raise UnsupportedModelError("Nothing in it is constrained to be positive semidefinite.")
        if not functions:
            raise UnsupportedModelError(
                "It has no least-squares term or other loss, and is a plain semidefinite program."
            )

    @property
    def uses(self) -> list[Use]:
        """Of all curved atoms that are not restated."""
        return self.costs + [use for each in self.convex for use in each.uses]

    @property
    def is_least_squares(self) -> bool:
        """Whether it has a squared or a Frobenius misfit, and no other loss."""
        functions = [use.reading.function for use in self.uses]
        norms = sum(use.reading.is_norm for use in self.uses)
        has_misfit = any(each.is_square for each in functions) or 0 < norms <= _MOST_MISFITS
        return has_misfit and not any(each.is_loss for each in functions)

    def _stand_in(self, constraint: cp.Constraint) -> cp.Constraint:
        """A sum of squares or a norm in a cone, as an inequality with the same id."""
        if type(constraint) is SOC and constraint.args[0].size == 1:
            bound, vector = constraint.args
            inequality = cp.pnorm(cp.vec(vector, order="F"), 2) <= bound
            self.stand_ins[constraint.id] = inequality
        elif type(constraint) is PSD and (schur := find_schur(constraint)):
            self.stand_ins[constraint.id], inequality = schur, schur.inequality
        else:
            return constraint
        return Inequality(*inequality.args, constr_id=constraint.id)

    def _psd_variables(self, constraints: list[cp.Constraint]) -> set[int]:
        found = {key for key, each in self._all.items() if each.attributes["PSD"]}
        for constraint in constraints:
            terms = summands(constraint.expr) if type(constraint) is PSD else []
            varying = [(expr, factor) for expr, factor in terms if not expr.is_constant()]
            if len(varying) != 1 or constraint.parameters() or constraint.expr.ndim != 2:
                continue
            (V, factor), shift = varying[0], np.zeros(constraint.shape)
            if isinstance(V, cp.Variable) and V.shape == shift.shape and factor > 0:
                shift = sum((f * constant(each) for each, f in terms if each is not V), shift)
                is_hermitian = is_declared_hermitian(V) or self.ties.kinds.get(V.id) == HERMITIAN
                if is_hermitian and (not shift.any() or is_psd(-hermitian_part(shift))):
                    found.add(V.id)
        return found

    def _simplified(self, node: Any) -> Any:
        def is_semidefinite(M: cp.Expression) -> bool:
            terms = [each for each in summands(M) if not is_zero(each[0])]
            return all(
                isinstance(V, cp.Variable) and V.id in self._psd and f >= 0 for V, f in terms
            )

        atoms = curved_atoms(getattr(node, "expr", node)).values()
        found = {id(atom): registry.simplified(atom, is_semidefinite) for atom, _ in atoms}
        return replaced(node, {key: new for key, new in found.items() if new is not None})

    def _use(self, atom: cp.Expression, varies: bool, where: str, rows: Array | None = None) -> Use:
        if id(atom) not in self._readings:
            is_flat = all(each.ndim <= 2 and each.size for each in (atom, *atom.args))
            if not is_flat or (reading := registry.recognise(atom)) is None:
                raise UnsupportedModelError(
                    f"{where} has a term in {spelling(atom)} that is not of a form that we handle."
                )
            self._readings[id(atom)] = reading
            for each in reading.requires:
                self._add(each, where)
        reading = self._readings[id(atom)]
        is_fixed = not (varies or callable(reading.factor))
        return Use(atom, reading, np.zeros(atom.size, int) if rows is None else rows, is_fixed)

    def _add(self, constraint: cp.Constraint, where: str) -> None:
        what, key = type(constraint), constraint.id
        if what in EQUALITIES:
            self.rows.append((key, constraint.expr, True))
        elif what is PSD and constraint.expr.ndim == 2 and not constraint.expr.is_constant():
            self.cones.append((key, constraint.expr))
        elif what not in INEQUALITIES or constraint.expr.is_complex():
            raise UnsupportedModelError(f"{where} is not of a form that we handle.")
        elif atoms := curved_atoms(expr := at_most_zero(constraint)):
            self._add_convex(key, expr, list(atoms.values()), where)
        else:
            self.rows.append((key, expr, False))

    def _add_convex(
        self, key: int, expr: cp.Expression, atoms: list[tuple[cp.Expression, bool]], where: str
    ) -> None:
        uses = [self._use(*each, where) for each in atoms]
        first = uses[0].reading
        may_restate = len(uses) == 1 and uses[0].has_fixed_weight and first.function.is_restatable
        if expr.size > 1 or may_restate:
            weights = _weights(expr, [use.atom for use in uses])
            uses = [use._replace(rows=_rows(W, expr)) for use, W in zip(uses, weights, strict=True)]
            if may_restate and self._restate(key, expr, uses[0], weights[0], where):
                return
        self.convex.append(Convex(key, expr, uses))

    def _restate(self, key: int, expr: cp.Expression, use: Use, W: Any, where: str) -> bool:
        """As linear or semidefinite constraints, if each row bounds one run of the atom."""
        atom, reading = use.atom, use.reading
        assert not callable(reading.factor)
        rows = use.rows[reading.entry]
        weights = np.ravel(W[rows, reading.entry]) * reading.factor * reading.function.sign
        if not (W.nnz == len(rows) == len(set(rows.tolist())) == expr.size and weights.min() > 0):
            return False
        rest = replaced(expr, {id(atom): cp.Constant(np.zeros(atom.shape))})
        if rest.is_constant() and not rest.parameters():
            level = cp.Constant(constant(rest).ravel()[rows] / -weights)
        else:
            level = cp.multiply(-1 / weights, cp.vec(rest, order="C")[rows])
        constraints = reading.function.restated(reading.argument, level)
        self.restated[key] = Restated(constraints, rows, weights)
        for each in constraints:
            self._add(each, where)
        return True


def _check(problem: cp.Problem) -> None:
    everything = list(
        nodes([problem.objective.expr, *(a for c in problem.constraints for a in c.args)])
    )
    for node in everything:
        if not is_plain(node):
            raise UnsupportedModelError(f"It uses {spelling(node)}, which we cannot read.")
    is_declared = any(each.attributes["PSD"] for each in problem.variables())
    has_atom = any(type(node) in (cp.log_det, cp.lambda_max) for node in everything)
    if not (is_declared or has_atom or any(type(each) is PSD for each in problem.constraints)):
        raise UnsupportedModelError("Nothing in it is constrained to be positive semidefinite.")
    if not problem.is_dcp():
        raise UnsupportedModelError("It does not follow the DCP rules.")
    for variable in problem.variables():
        check_attributes(variable)


def _weights(expr: cp.Expression, atoms: list[cp.Expression]) -> list[Any]:
    """For each atom, the sparse matrix from its entries to those of the expression."""
    space, coordinates = lay_out(expr.variables(), {})
    starts = (space.size + np.cumsum([0, *(atom.size for atom in atoms)])).tolist()
    columns = {id(atom): start for atom, start in zip(atoms, starts, strict=False)}
    M = Affine.of([expr]).explicit(Coordinates(coordinates.blocks, starts[-1], None, columns))[0]
    return [scipy.sparse.csr_array(M[:, start:stop]) for start, stop in itertools.pairwise(starts)]


def _rows(W: Any, expr: cp.Expression) -> Array:
    """The row of each entry of an atom. One that has no weight at present is guessed."""
    rows = np.arange(W.shape[1]) * (W.shape[1] == expr.size)
    i, j = W.nonzero()
    rows[j] = i
    return rows
