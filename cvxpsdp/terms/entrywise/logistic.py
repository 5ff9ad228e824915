"""The logistic loss, log(1 + eᵗ)."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special

from cvxpsdp.linear.conic import EXPONENTIAL
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, each_entry
from cvxpsdp.terms.spectra import Entries

# Far from its root Newton's method gains 1 a step, and the root is within log(step) of the start.
_MOST_STEPS = 80


class Logistic(Function):
    """Its multipliers are probabilities, times the weight."""

    name = "logistic"
    is_loss = True
    slopes = 0.0, 1.0

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        return (
            each_entry(cls(Entries(1)), atom.args[0], atom) if type(atom) is cp.logistic else None
        )

    def measure(self, sigma: Array) -> Array:
        return np.logaddexp(0, sigma[..., 0])

    def shrink(self, sigma: Array, step: Array) -> Array:
        """From the side of the inflection at 0, Newton's method cannot overshoot."""
        z = np.minimum(np.maximum(0, sigma - step), sigma)
        for _ in range(_MOST_STEPS):
            p = scipy.special.expit(z)
            change = (z - sigma + step * p) / (1 + step * p * (1 - p))
            z = z - change
            if np.abs(change).max() <= math.sqrt(EPS):
                break
        return z

    def conjugates(self, y: Array, weight: Array) -> Array:
        p = np.clip(y / weight, 0, 1)
        return -(weight * (scipy.special.entr(p) + scipy.special.entr(1 - p)))[..., 0]

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.minimum(np.maximum(y, 0), weight)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.maximum(y * (weight - y), 0) / np.maximum(weight, TINY), True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling, first, second = (form.new(np.ones(runs.shape[0])) for _ in range(3))
        form.triples(EXPONENTIAL, runs.reshape(-1) - ceiling, 1.0, first)
        form.triples(EXPONENTIAL, -ceiling, 1.0, second)
        form.nonnegative(-first - second + 1.0)
        return ceiling
