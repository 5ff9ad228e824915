"""Entropy, entr(t) = −t·log t."""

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


class Entropy(Function):
    """σ·log σ."""

    name = "entr"
    sign, floor = -1.0, -1 / math.e
    needs_nonnegative = is_loss = True
    slopes = -math.inf, math.inf

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        return each_entry(cls(Entries(1)), atom.args[0], atom) if type(atom) is cp.entr else None

    def measure(self, sigma: Array) -> Array:
        return -scipy.special.entr(np.maximum(sigma[..., 0], 0))

    def shrink(self, sigma: Array, step: Array) -> Array:
        safe = np.where(step > 0, step, 1)
        z = safe * scipy.special.wrightomega(sigma / safe - 1 - np.log(safe))
        return np.where(step > 0, z, np.maximum(sigma, 0))

    def conjugates(self, y: Array, weight: Array) -> Array:
        with np.errstate(over="ignore"):
            return (weight * np.exp(y / weight - 1))[..., 0]

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.where(weight > 0, y, np.minimum(y, 0))

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        exponent = np.clip(1 - y / np.maximum(weight, EPS * np.abs(y) + TINY), -30, 30)
        return weight * np.exp(exponent), True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        ceiling = form.new(np.ones(runs.shape))
        form.triples(EXPONENTIAL, -ceiling, runs, 1.0)
        return ceiling.sum()
