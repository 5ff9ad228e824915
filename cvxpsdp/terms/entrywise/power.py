"""Powers below 1, of nonnegative entries: sqrt, inv_pos, and power(t, p)."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import kind, spelling
from cvxpsdp.linear.conic import POWER
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, each_entry
from cvxpsdp.terms.spectra import Entries

# Newton's method starts within a constant factor of the root, and needs far fewer than these.
_MOST_STEPS = 60


@dataclass(frozen=True)
class Root(Function):
    """−σᵖ, for 0 < p < 1."""

    p: float
    name = "sqrt"
    sign, floor = -1.0, -math.inf
    needs_nonnegative = is_loss = True

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "power" or atom.p.parameters() or atom.p.size > 1:
            return None
        p = constant(atom.p).item()
        is_ours = p < 1 and p * cls.sign < 0
        return (
            each_entry(cls(Entries(1), p, spelled=spelling(atom)), atom.args[0], atom)
            if is_ours
            else None
        )

    def measure(self, sigma: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self.sign * np.maximum(sigma[..., 0], 0) ** self.p

    @np.errstate(all="ignore")
    def shrink(self, sigma: Array, step: Array) -> Array:
        """z − σ = a·z^q is concave and increasing, so Newton's method is safe from below."""
        a, q = step * abs(self.p), self.p - 1
        small = np.minimum((a / 2) ** (1 / (1 - q)), (a / (2 * np.abs(sigma))) ** (-1 / q))
        z = np.where(sigma >= 0, np.maximum(sigma, a ** (1 / (1 - q))), small)
        for _ in range(_MOST_STEPS):
            pull = a * z**q
            change = np.nan_to_num((sigma + pull - z) / (z - q * pull))
            z = z * (1 + change)
            if np.abs(change).max() <= math.sqrt(EPS):
                break
        return np.where(a > 0, z, np.maximum(sigma, 0))

    def conjugates(self, y: Array, weight: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            power = (np.maximum(-y, 0) / (weight * abs(self.p))) ** (self.p / (self.p - 1))
        return (self.sign * (self.p - 1) * weight * power)[..., 0]

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.minimum(y, 0)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        size = np.abs(self.conjugates(y, weight + TINY))[..., None]
        return y**2 / (size + TINY) * (weight > 0), True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        size, value = form.size_of(runs), form.new(np.ones(runs.shape))
        if self.p > 0:
            form.triples(POWER, runs * (1 / size), 1.0, value, exponent=self.p)
        else:
            form.triples(POWER, value, runs * (1 / size), 1.0, exponent=1 / (1 - self.p))
        return (value * (self.sign * size**self.p)).sum()


class Reciprocal(Root):
    """σᵖ, for p < 0."""

    name = "inv_pos"
    sign, floor = 1.0, 0.0
