"""The largest modulus: norm_inf, max(abs(E)), and the largest norm of a column or a row."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind, spelling
from cvxpsdp.expressions.sums import is_euclidean_norm
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.terms.function import Reading, as_moduli, as_runs, each_entry
from cvxpsdp.terms.norms.largest import Largest
from cvxpsdp.terms.spectra import Moduli


class LargestModulus(Largest):
    """max σ, for σ that cannot be negative."""

    name = "norm_inf"
    floor = 0.0

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        inner = atom.args[0]
        is_of_moduli = kind(inner) == "abs" or (is_euclidean_norm(inner) and atom.size == 1)
        if not (kind(atom) == "norm_inf" or (kind(atom) == "max" and is_of_moduli)):
            return None
        if not (is_of_moduli or inner.is_affine()) or not (found := as_moduli(inner)):
            return None
        (E, moduli), is_by_column = found, as_runs(atom)[0] is not inner
        spelled = f"max({spelling(inner)}(.))" if kind(atom) == "max" else ""
        spectrum = Moduli(inner.size // atom.size * moduli.width, moduli.width)
        return each_entry(cls(spectrum, spelled=spelled), E.T if is_by_column else E, atom)

    def radius(self, level: Array) -> Array:
        return level

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.broadcast_to(weight**2 / y.shape[-1], y.shape), False

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        return super().restated(argument, level) + super().restated(-argument, level)

    @property
    def is_restatable(self) -> bool:
        return isinstance(self.spectrum, Moduli) and self.spectrum.width == 1
