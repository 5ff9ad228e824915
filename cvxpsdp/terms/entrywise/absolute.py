"""Absolute values, of real or of complex entries: abs and norm1."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.functionals import spread
from cvxpsdp.expressions.internals import kind
from cvxpsdp.numerics.linalg import Array, row_norms
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, as_moduli


class Absolute(Function):
    """Σ σ."""

    name = "abs"
    is_modulus = True

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) not in ("abs", "norm1") or not (found := as_moduli(atom.args[0])):
            return None
        entry = np.arange(atom.size)
        entry = entry if kind(atom) == "abs" else spread(entry, atom).ravel()
        return Reading(cls(found[1]), found[0], entry)

    def measure(self, sigma: Array) -> Array:
        return sigma.sum(axis=-1)

    def shrink(self, sigma: Array, step: Array) -> Array:
        return np.maximum(sigma - step, 0)

    def admissible(self, y: Array, weight: Array) -> Array:
        sigma, rebuild = self.spectrum.split(y)
        return rebuild(np.minimum(sigma, weight))

    def radius(self, level: Array) -> Array:
        return level

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling = form.new(row_norms(form.size_of(runs)))
        self.spectrum.bound(form, runs, ceiling)
        return ceiling

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        entries = cp.vec(argument, order="C")
        return [entries <= level, -entries <= level]

    @property
    def is_restatable(self) -> bool:
        return self.spectrum.length == 1 and self.is_modulus
