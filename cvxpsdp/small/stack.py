"""Many members of one small model, solved together."""

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.reading.structure import Structure
from cvxpsdp.results.status import OPTIMAL
from cvxpsdp.small.binder import at, compile_value
from cvxpsdp.small.model import SmallModel
from cvxpsdp.small.routes import STACKED_UNKNOWNS, methods_for, solve_fits

# Enough numbers in the arrays of a chunk to hide the cost of a NumPy call, yet few for the cache.
_CHUNK_ENTRIES, _LONGEST_CHUNK = 2**20, 2000


class StackedModel:
    """Raises UnsupportedModelError if the problem is not one for stacks.

    Attributes
    ----------
    chunk_length
        How many members to give it at a time.
    """

    def __init__(self, problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
        self._structure = structure = Structure(problem)
        if any(isinstance(each, cp.CallbackParam) for each in structure.parameters):
            raise UnsupportedModelError("The value of a Parameter comes from a callback.")
        self._model, self._ids = SmallModel(structure), [each.id for each in parameters]
        is_shared = self._model.has_fixed_maps and all(
            use.has_fixed_weight for use in structure.written.uses
        )
        if self._model.size > STACKED_UNKNOWNS and not is_shared:
            raise UnsupportedModelError("Its members' matrices are too large to gain by a stack.")
        others = (each for each in structure.parameters if each.id not in self._ids)
        self._fixed = {each.id: constant(each)[None] for each in others}
        self._variables = problem.variables()
        self._defined = {
            variable: compile_value(value)
            for _, variable, value, _ in reversed(structure.written.definitions)
        }
        self.chunk_length = min(max(_CHUNK_ENTRIES // self._model.entries, 1), _LONGEST_CHUNK)

    @np.errstate(all="ignore")
    def solve(self, chunks: list[Array], records: Array, tol: float, max_iters: int | None) -> None:
        """Fill in the records of the members that get a certificate."""
        model, values = self._model, self._fixed | dict(zip(self._ids, chunks, strict=True))
        try:
            bound = model.bind(values, len(records))
        except UnsupportedModelError:
            return
        fits, form = bound.fits, bound.form
        if not (methods := methods_for(fits, fits.matrices.R.ndim == 2, is_alone=False)):
            return
        verdicts = solve_fits(fits, form.constraints, methods, tol, max_iters).verdicts
        for variable in self._structure.written.variables:
            block = self._structure.coordinates.blocks[variable.id]
            values[variable.id] = block.unpack(verdicts.x[:, block.span]).reshape(
                -1, *variable.shape
            )
        for variable, value in self._defined.items():
            values[variable.id] = at(value, values).reshape(-1, *variable.shape)
        for k, variable in enumerate(self._variables):
            own = values[variable.id]
            records[str(k)] = own if variable.is_complex() else own.real
        records["objective"] = records["infimum"] = bound.reported(verdicts.value)
        records["lower_bound"] = bound.reported(np.minimum(verdicts.bound, verdicts.value))
        records["gap"], records["violation"] = verdicts.gap, verdicts.violation
        records["certified"] = records["attained"] = verdicts.is_certified
        records["status"][verdicts.is_certified & np.isfinite(records["objective"])] = OPTIMAL
