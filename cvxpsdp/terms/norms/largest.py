"""The largest entry: max and min."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind
from cvxpsdp.numerics.linalg import TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, as_runs, each_entry
from cvxpsdp.terms.spectra import Entries


class Largest(Function):
    """max σ. Its multipliers lie in a simplex."""

    name = "max"
    floor = -math.inf

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) not in ("max", "min"):
            return None
        (inner, length), sign = as_runs(atom), 1.0 if kind(atom) == "max" else -1.0
        reading = each_entry(cls(Entries(length)), inner if sign > 0 else -inner, atom)
        return reading and reading._replace(factor=sign)

    def measure(self, sigma: Array) -> Array:
        return sigma.max(axis=-1)

    def shrink(self, sigma: Array, step: Array) -> Array:
        """Clip at the level above which the σ, each over its step, add up to 1."""
        longest = step.max(axis=-1, keepdims=True)
        if step.shape[-1] == 1:
            sums, counts = np.cumsum(-np.sort(-sigma), axis=-1), np.arange(1, sigma.shape[-1] + 1)
        else:
            order, shares = np.argsort(-sigma), (longest + TINY) / (step + TINY)
            sums, counts = (
                np.take_along_axis(a, order, -1).cumsum(-1) for a in (sigma * shares, shares)
            )
        level = ((sums - longest) / counts).max(axis=-1, keepdims=True)
        return np.minimum(sigma, np.maximum(level, self.floor))

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool] | None:
        return None

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling = form.new(form.size_of(runs).max(axis=1))
        self.spectrum.bound(form, runs, ceiling)
        return ceiling

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        runs = cp.reshape(argument, (level.size, self.spectrum.length), order="C")
        return [runs <= cp.reshape(level, (level.size, 1), order="C")]

    @property
    def is_restatable(self) -> bool:
        return True
