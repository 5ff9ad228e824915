"""The largest modulus: norm_inf, max(abs(E)), and the largest of any norms, as in norm(E, 1)."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind, spelling
from cvxpsdp.numerics.linalg import (
    Array,
)
from cvxpsdp.terms.function import Reading, as_runs, each_entry
from cvxpsdp.terms.norms.largest import Largest
from cvxpsdp.terms.spectra import Moduli


class LargestModulus(Largest):
    """max σ, for σ that cannot be negative."""

    name = "norm_inf"
    floor = 0.0

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        inner = atom.args[0]
        requires: tuple[cp.Constraint, ...] = ()
        is_of_moduli = kind(atom) == "max" and inner.is_nonneg() and not inner.is_affine()
        if not (is_of_moduli or kind(atom) == "norm_inf"):
            return None
        if kind(inner) == "abs" or inner.is_affine():
            inner = inner if inner.is_affine() else inner.args[0]
        elif inner.is_nonneg():  # new variables bound the norms, and the largest of those is paid
            inner = cp.Variable(inner.shape)
            requires = (atom.args[0] <= inner,)
        is_by_column = as_runs(atom)[0] is not atom.args[0]
        width = 1 + inner.is_complex()
        spelled = _spelled(atom.args[0]) if kind(atom) == "max" else ""
        function = cls(Moduli(inner.size // atom.size * width, width), spelled=spelled)
        reading = each_entry(function, inner.T if is_by_column else inner, atom)
        return reading and reading._replace(requires=requires)

    def radius(self, level: Array) -> Array:
        return level

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.broadcast_to(weight**2 / y.shape[-1], y.shape), False

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        return super().restated(argument, level) + super().restated(-argument, level)

    @property
    def is_restatable(self) -> bool:
        return isinstance(self.spectrum, Moduli) and self.spectrum.width == 1


def _spelled(inner: cp.Expression) -> str:
    """CVXPY writes two of its matrix norms as the largest of some l1 norms."""
    if kind(inner) == "norm1" and inner.axis is not None:
        return "norm(., 1)" if inner.axis == 0 else 'norm(., "inf")'
    return f"max({spelling(inner)}(.))"
