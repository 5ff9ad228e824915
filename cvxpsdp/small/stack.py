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
from cvxpsdp.small.routes import methods_for, solve_fits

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
        others = (each for each in structure.parameters if each.id not in self._ids)
        self._fixed = {each.id: constant(each)[None] for each in others}
        self._variables, size = problem.variables(), structure.space.size
        self._defined = {
            variable: compile_value(value)
            for _, variable, value, _ in reversed(structure.written.definitions)
        }
        entries = self._model.entries // (size if self._model.has_fixed_maps else 1)
        entries += size * (2 * size if size <= 100 else 20)
        self.chunk_length = min(max(_CHUNK_ENTRIES // entries, 8), _LONGEST_CHUNK)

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
