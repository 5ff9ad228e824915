"""Powers other than the square: sqrt, inv_pos, and power(t, p)."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import kind, spelling
from cvxpsdp.expressions.sums import is_euclidean_norm
from cvxpsdp.linear.conic import POWER
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, as_moduli, each_entry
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
    slopes = -math.inf, 0.0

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

    @np.errstate(over="ignore")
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


@dataclass(frozen=True)
class PowerOfModulus(Function):
    """σᵖ, for p > 1. In CVXPY that is an even power, or any power of abs."""

    p: float
    name = "power"
    slopes = -math.inf, math.inf
    is_loss = True

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "power" or atom.p.parameters() or atom.p.size > 1:
            return None
        p, inner = constant(atom.p).item(), atom.args[0]
        if p <= 1 or p == 2 or is_euclidean_norm(inner) or not (found := as_moduli(inner)):
            return None
        # Any other power of an affine expression also keeps it nonnegative.
        is_even = kind(inner) == "abs" or math.log2(p).is_integer()
        requires = () if is_even else (inner >= 0,)
        return Reading(cls(found[1], p), found[0], np.arange(atom.size), 1.0, requires)

    def measure(self, sigma: Array) -> Array:
        with np.errstate(over="ignore"):
            return sigma[..., 0] ** self.p

    @np.errstate(all="ignore")
    def shrink(self, sigma: Array, step: Array) -> Array:
        """log(z + a·z^q) is convex in log z, so Newton's method is safe from above."""
        a, q = step * self.p, self.p - 1
        z = np.fmin(sigma, (sigma / a) ** (1 / q))
        for _ in range(_MOST_STEPS):
            pull = a * z**q
            change = np.nan_to_num(np.log(sigma / (z + pull)) * (z + pull) / (z + q * pull))
            z = z * np.exp(change)
            if np.abs(change).max() <= math.sqrt(EPS):
                break
        return z

    def conjugates(self, y: Array, weight: Array) -> Array:
        with np.errstate(over="ignore"):
            power = (self.spectrum.of(y) / (weight * self.p)) ** (self.p / (self.p - 1))
        return ((self.p - 1) * weight * power)[..., 0]

    def admissible(self, y: Array, weight: Array) -> Array:
        return y * (weight > 0)

    def radius(self, level: Array) -> Array:
        return level ** (1 / self.p)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return np.broadcast_to(y**2 + (y**2).mean() * (weight > 0), y.shape), False

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        size = form.size_of(runs).max(axis=1)
        modulus, value = form.new(size), form.new(np.ones(len(size)))
        self.spectrum.bound(form, runs, modulus)
        form.triples(POWER, value, 1.0, modulus * (1 / size), exponent=1 / self.p)
        return value * size**self.p
