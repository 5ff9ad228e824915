"""A larger model as a conic program."""

import numpy as np
import scipy.sparse

from cvxpsdp.linear.argument import Argument, end_to_end, spans_of
from cvxpsdp.linear.conic import ZERO, ConeRows, ConicProgram
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers import backends


class Formulation:
    """In the variables x/scale, then each term's extra ones, and then the misfit's residual.

    Parameters
    ----------
    scale
        With one, each row and each cone's diagonal is of about unit size. None leaves the model in
        the user's units.
    misfit
        In place of the reduced model's.
    unit
        Of the objective.
    """

    def __init__(
        self,
        reduced: Reduction,
        solver: str,
        scale: Array | None,
        has_objective: bool = True,
        misfit: Argument | None = None,
        unit: float = 1.0,
    ) -> None:
        size = reduced.model.space.size
        misfit = (
            (reduced.misfit if misfit is None else misfit) if has_objective else Argument([], size)
        )
        terms = [each.term if has_objective else each.term.without_cost() for each in reduced.terms]
        live = [k for k, term in enumerate(terms) if term.has_cost or term.has_constraint]
        arguments = [reduced.terms[k].argument for k in live]
        maps = [M for each in (misfit, *arguments) for M in each.maps]
        nonzeros = sum(M.nonzeros() for M in maps)
        backends.check_memory(solver, [terms[k].order for k in live], nonzeros=nonzeros)

        self._scale, self._unit = np.ones(size) if scale is None else scale, unit
        self._sizes, self._live = [term.size for term in terms], live
        self._forms = forms = [
            terms[k].conic_form(None if scale is None else t.magnitudes(scale) + np.abs(t.target))
            for k, t in zip(live, arguments, strict=True)
        ]
        pairs, count, factor = list(zip(forms, arguments, strict=True)), len(misfit), unit**-0.5
        on_x = [form.on_t @ scipy.sparse.csr_array(each.matrix()) for form, each in pairs]
        on_x.append(scipy.sparse.csr_array(misfit.matrix()) * factor)
        on_others = [*(form.on_extra for form in forms), -scipy.sparse.eye_array(count)]
        strips = scipy.sparse.vstack(on_x).multiply(self._scale), scipy.sparse.block_diag(on_others)
        constants = [form.constant - form.on_t @ each.target for form, each in pairs]
        costs = [reduced.model.linear * self._scale * has_objective, *(f.cost for f in forms)]
        q = np.append(np.concatenate(costs) / unit, np.zeros(count))
        self.program = ConicProgram(
            scipy.sparse.diags_array(2.0 * (np.arange(len(q)) >= len(q) - count)),
            q,
            scipy.sparse.hstack(strips, format="csr"),
            end_to_end([*constants, -factor * misfit.target]),
            [cones for form in forms for cones in form.cones] + [ConeRows(ZERO, count)],
        )

    def point(self, x: Array) -> Array:
        """The model's x, from the program's."""
        return x[: len(self._scale)] * self._scale

    def multipliers(self, z: Array) -> list[Array]:
        """One for each term, from the program's."""
        out, spans = (
            list(map(np.zeros, self._sizes)),
            spans_of([len(f.constant) for f in self._forms]),
        )
        for k, form, span in zip(self._live, self._forms, spans, strict=True):
            out[k] = -self._unit * (form.on_t.T @ z[span])
        return out
