"""Recognise one problem again and again: compile it once, and bind it whenever it has changed."""

import contextlib
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import Solution
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.model import Composite
from cvxpsdp.model.pure_problem import short_pure_problem
from cvxpsdp.model.reduction import Reduction, reduce_composite
from cvxpsdp.numerics.linalg import square_norm
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.reading.duals import dual_values, variable_values
from cvxpsdp.reading.pure import Pure
from cvxpsdp.reading.slots import Versions
from cvxpsdp.reading.structure import Structure
from cvxpsdp.results.larger import Answer, CompositeDetails
from cvxpsdp.results.result import PSDPResult


@dataclass(frozen=True)
class Match:
    """A recognised model, and what is needed to hand its answer back.

    Attributes
    ----------
    pure
        If the problem is the pure one as it is written.
    behind
        The reduction of the model as read, if `model` is the pure problem that is left of it.
    """

    model: Composite | Model
    structure: Structure
    pure: Pure | None = None
    behind: Reduction | None = None

    @property
    def certifies_conic(self) -> bool:
        """Whether a named conic solver gets our certificate unasked, and not only with `tol`.

        So it does where all that is added to a least-squares fit of one PSD matrix is equalities.
        """
        written = self.structure.written
        if self.pure or not (Pure.suits(self.structure) and written.rows):
            return bool(self.pure)
        model = self.behind.model if self.behind else self.model
        assert isinstance(model, Composite)
        is_squared = model.squared is not None or bool(self.structure.squares)
        return is_squared and all(cone.block and cone.sign > 0 for cone in model.cones.values())

    def solution(self, problem: cp.Problem, result: PSDPResult) -> Solution:
        """The values of the variables and of all duals, with the solver's statistics."""
        stats = {"solve_time": result.solve_time, "num_iters": result.iterations}
        value = result.objective * (-1 if isinstance(problem.objective, cp.Maximize) else 1)
        if self.pure:
            assert isinstance(self.model, Model)
            variable = self.pure.variable
            A = np.array(result.A, dtype=complex if variable.is_complex() else float)
            y = self.pure.multipliers(self.model, A, result.dual) if problem.constraints else []
            values = {variable.id: A}
        elif (answer := self._answer(result)) is None:
            return Solution(result.status, value, {}, {}, stats)
        else:
            values, y = variable_values(self.structure, answer.x), answer.multipliers
        duals = dual_values(problem.constraints, self.structure, y, values)
        return Solution(result.status, value, values, duals, stats)

    def _answer(self, result: PSDPResult) -> Answer | None:
        if isinstance(result._details, CompositeDetails):
            return result._details.answer
        assert self.behind is not None
        (cone,), x = self.behind.cones.values(), np.zeros(self.behind.model.space.size)
        assert cone.block is not None
        x[cone.block.span] = cone.block.pack(result.A)
        value = square_norm(self.behind.misfit.at(x)) + self.behind.constant
        slope = self.behind.model.outer.slope(value) or 1.0
        return Answer.of(self.behind, x, [cone.frame.pack(result.dual) / -cone.sign / slope], value)


class Recogniser:
    """The way from a CVXPY problem to the built-in solvers."""

    def __init__(self) -> None:
        self._svds = SVDCache()
        self._structure: Structure | None = None
        self._pure: Pure | None = None
        #: What was last found, with the rcond and the versions that it was found for.
        self._kept: tuple[Any, tuple[Match, Any]] | None = None

    def structure(self, problem: cp.Problem) -> Structure:
        """The compiled problem. Raises UnsupportedModelError."""
        if self._structure is None:
            structure = Structure(problem)
            self._structure, self._pure = (
                structure,
                Pure(structure) if Pure.suits(structure) else None,
            )
        return self._structure

    def recognise(self, problem: cp.Problem, rcond: float | None = None) -> tuple[Match, Any]:
        """The problem as data, and its reduction. Raises UnsupportedModelError."""
        structure = self.structure(problem)
        key = rcond, structure.versions()
        if self._kept is None or self._kept[0] != key:
            self._kept = None
            self._kept = key, self._read(structure, *key)
        return self._kept[1]

    def _read(
        self, structure: Structure, rcond: float | None, versions: Versions
    ) -> tuple[Match, Any]:
        if self._pure is not None:
            with contextlib.suppress(UnsupportedModelError):
                pure = self._pure.model(versions)
                return Match(pure, structure, self._pure), reduce_model(pure, rcond, self._svds)
        reduced = reduce_composite(structure.bind(versions), rcond)
        if (short := short_pure_problem(reduced)) is None:
            return Match(reduced.model, structure), reduced
        return Match(short, structure, behind=reduced), reduce_model(short, rcond)
