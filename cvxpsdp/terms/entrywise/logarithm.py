"""The logarithm, as in a likelihood: log, log1p, and kl_div or rel_entr with constants."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.linear.conic import EXPONENTIAL
from cvxpsdp.numerics.linalg import TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, each_entry
from cvxpsdp.terms.spectra import Entries


class Logarithm(Function):
    """−Σ log σ."""

    name = "log"
    sign, floor = -1.0, -math.inf
    needs_nonnegative = is_loss = is_logarithm = True
    slopes = -math.inf, 0.0

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if type(atom) not in (cp.log, cp.log1p):
            return None
        inner = atom.args[0] if type(atom) is cp.log else atom.args[0] + 1
        return each_entry(cls(Entries(1)), inner, atom)

    @classmethod
    def simplified(
        cls, atom: cp.Expression, is_psd: Callable[[cp.Expression], bool]
    ) -> cp.Expression | None:
        """A divergence a·log(a/b) from or to constants, which must keep their sign."""
        if type(atom) not in (cp.kl_div, cp.rel_entr) or not all(
            arg.is_affine() for arg in atom.args
        ):
            return None
        a, b = (arg + np.zeros(atom.shape) if arg.shape != atom.shape else arg for arg in atom.args)
        fixed = a if a.is_constant() else b
        if not fixed.is_constant() or not (fixed.is_nonneg() if fixed is a else _is_positive(b)):
            return None
        entropy = -cp.entr(a) - cp.multiply(a, cp.log(b))
        return entropy + b - a if type(atom) is cp.kl_div else entropy

    def measure(self, sigma: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(sigma, 0)).sum(axis=-1)

    def shrink(self, sigma: Array, step: Array) -> Array:
        """The positive root of z² − σz = step, in the form that does not cancel."""
        larger = (np.abs(sigma) + np.sqrt(sigma**2 + 4 * step)) / 2
        return np.where(sigma > 0, larger, step / (larger + TINY))

    def conjugates(self, y: Array, weight: Array) -> Array:
        count = self.frame.shape[0] if self.frame else 1
        return weight[..., 0] * (self.values(-y / weight) - count)

    def admissible(self, y: Array, weight: Array) -> Array:
        return np.minimum(y, 0)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        return y**2 / np.where(weight > 0, weight, np.inf), True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        size, ceiling = form.size_of(runs), form.new(np.ones(runs.shape))
        form.triples(EXPONENTIAL, -ceiling, 1.0, runs * (1 / size))
        return (ceiling - np.log(size)).sum()


def _is_positive(fixed: cp.Expression) -> bool:
    return not fixed.parameters() and bool((constant(fixed) > 0).all())
