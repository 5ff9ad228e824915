"""Huber's loss: squares for small residuals, and absolute values for large ones."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import kind
from cvxpsdp.inputs.refusals import UnsupportedValueError
from cvxpsdp.numerics.linalg import Array, row_norms
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.entrywise.square import squared
from cvxpsdp.terms.function import Function, Reading, as_moduli


@dataclass(frozen=True)
class Huber(Function):
    """σ² up to the `knee`, and 2·knee·σ − knee² beyond."""

    knee: float = 1.0
    name = "huber"
    is_loss = True

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "huber" or atom.M.size > 1 or not (found := as_moduli(atom.args[0])):
            return None
        (inner, moduli), entry = found, np.arange(atom.size)
        if not atom.M.is_constant():
            return None
        if not atom.M.parameters():
            knee = constant(atom.M).item()
            return Reading(cls(moduli, knee), inner, entry) if 0 < knee < math.inf else None

        def factor() -> float:
            if not 0 < (knee := constant(atom.M).item()) < math.inf:
                raise UnsupportedValueError(f"It has huber with M = {knee}.")
            return float(knee**2)

        return Reading(cls(moduli), inner / atom.M, entry, factor)

    def measure(self, sigma: Array) -> Array:
        inside = np.minimum(sigma, self.knee)
        return (inside * (2 * sigma - inside))[..., 0]

    def shrink(self, sigma: Array, step: Array) -> Array:
        return np.maximum(sigma / (1 + 2 * step), sigma - 2 * self.knee * step)

    def conjugates(self, y: Array, weight: Array) -> Array:
        return (y**2 / (4 * weight)).sum(axis=-1)

    def admissible(self, y: Array, weight: Array) -> Array:
        sigma, rebuild = self.spectrum.split(y)
        return rebuild(np.minimum(sigma, 2 * self.knee * weight))

    def radius(self, level: Array) -> Array:
        return np.where(level < self.knee**2, np.sqrt(level), (level / self.knee + self.knee) / 2)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.broadcast_to((2 * self.knee * weight) ** 2, y.shape), False

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        sizes = form.size_of(runs)
        inside, beyond = form.new(np.minimum(sizes, self.knee)), form.new(row_norms(sizes))
        self.spectrum.bound(form, runs - inside, beyond)
        return squared(form, inside) + 2 * self.knee * beyond
