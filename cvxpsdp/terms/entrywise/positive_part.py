"""The hinge: pos, neg, and the maximum or minimum of two expressions."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, each_entry
from cvxpsdp.terms.spectra import Entries

# How readily a multiplier at its upper edge moves, beside one in the middle.
_AT_EDGE = 1e-3


class PositivePart(Function):
    """max(σ, 0)."""

    name = "pos"
    slopes = 0.0, 1.0

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if type(atom) not in (cp.maximum, cp.minimum) or len(atom.args) != 2:
            return None
        inner, zero = sorted(atom.args, key=lambda arg: arg.is_constant())
        if not zero.is_constant() or zero.parameters() or constant(zero).any():
            return None
        is_turned = type(atom) is cp.minimum
        reading = each_entry(cls(Entries(1)), -inner if is_turned else inner, atom)
        is_whole = reading and inner.shape == atom.shape
        return reading._replace(factor=-1.0 if is_turned else 1.0) if reading and is_whole else None

    @classmethod
    def simplified(
        cls, atom: cp.Expression, is_psd: Callable[[cp.Expression], bool]
    ) -> cp.Expression | None:
        if type(atom) not in (cp.maximum, cp.minimum) or len(atom.args) != 2 or cls.recognise(atom):
            return None
        a, b = sorted(atom.args, key=lambda arg: arg.is_constant())
        if not (a.is_affine() and b.is_affine()):
            return None
        if b.is_constant() and not np.isfinite(constant(b)).all():
            return None
        return b + cp.pos(a - b) if type(atom) is cp.maximum else b - cp.pos(b - a)

    def measure(self, sigma: Array) -> Array:
        return np.maximum(sigma[..., 0], 0)

    def shrink(self, sigma: Array, step: Array) -> Array:
        return sigma - self.admissible(sigma, step)

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.minimum(np.maximum(y, 0), weight)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        """Mostly at the kinks. Shrinking gives a little room at the weight, and none at 0."""
        return np.abs(y) * np.maximum(weight - y, _AT_EDGE * y), False

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling = form.new(form.size_of(runs)[:, 0])
        form.nonnegative(ceiling)
        self.spectrum.bound(form, runs, ceiling)
        return ceiling
