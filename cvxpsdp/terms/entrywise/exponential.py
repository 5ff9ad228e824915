"""The exponential."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special

from cvxpsdp.linear.conic import EXPONENTIAL
from cvxpsdp.numerics.linalg import TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, each_entry
from cvxpsdp.terms.spectra import Entries


class Exponential(Function):
    """exp σ."""

    name = "exp"
    is_loss = True
    slopes = 0.0, math.inf

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        return each_entry(cls(Entries(1)), atom.args[0], atom) if type(atom) is cp.exp else None

    def measure(self, sigma: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(sigma[..., 0])

    def shrink(self, sigma: Array, step: Array) -> Array:
        return sigma - scipy.special.wrightomega(sigma + np.log(step + TINY)) * (step > 0)

    def conjugates(self, y: Array, weight: Array) -> Array:
        y = np.maximum(y, 0)
        return (scipy.special.xlogy(y, y / weight) - y)[..., 0]

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.maximum(y, 0) * (weight > 0)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.maximum(y, 0), True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling = form.new(np.ones(runs.shape))
        form.triples(EXPONENTIAL, runs, 1.0, ceiling)
        return ceiling.sum()
