"""The matrix norms norm(E, 1) and norm(E, "inf"): the largest l1 norm of a column or of a row."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading, as_runs, each_entry
from cvxpsdp.terms.spectra import Moduli


@dataclass(frozen=True)
class LargestSum(Function):
    """The σ come in this many `lines`, and the sum of one of them is the largest."""

    lines: int
    name = "norm(., 1)"

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) not in ("max", "norm_inf") or atom.size > 1:
            return None
        if kind(sums := atom.args[0]) == "sum" and kind(sums.args[0]) == "abs":
            sums = cp.norm1(sums.args[0].args[0], axis=sums.axis)
        if kind(sums) != "norm1":
            return None
        E, width = as_runs(sums)[0], 1 + sums.args[0].is_complex()
        spelled = 'norm(., "inf")' if E is sums.args[0] else ""
        return each_entry(cls(Moduli(E.size * width, width), sums.size, spelled=spelled), E, atom)

    def measure(self, sigma: Array) -> Array:
        return self._in_lines(sigma).sum(axis=-1).max(axis=-1)

    def shrink(self, sigma: Array, step: Array) -> Array:
        """Each line is thresholded down to one level, at which the thresholds add up to 1.

        Their sum is convex and piecewise linear in the level, so Newton's method ends at it.
        """
        own, steps = self._in_lines(sigma), self._in_lines(np.broadcast_to(step, sigma.shape))
        longest = steps.max(axis=(-2, -1), keepdims=True)
        shares = (steps + TINY) / (longest + TINY)
        order = np.argsort(-own / shares)
        sums, widths = (np.take_along_axis(a, order, -1).cumsum(-1) for a in (own, shares))
        level = np.zeros(longest.shape)
        for _ in range(sigma.shape[-1] + 1):
            each = (sums - level) / widths
            best = each.argmax(axis=-1)[..., None]
            cuts = np.maximum(np.take_along_axis(each, best, -1), 0)
            slope = ((cuts > 0) / np.take_along_axis(widths, best, -1)).sum(-2, keepdims=True)
            change = np.maximum(cuts.sum(-2, keepdims=True) - longest, 0) / (slope + TINY)
            if (change <= 4 * EPS * level).all():
                break
            level = level + change
        return np.maximum(own - cuts * shares, 0).reshape(sigma.shape)

    def radius(self, level: Array) -> Array:
        return level

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        count, width = runs.shape[0], self.spectrum.together
        entries = runs.reshape(-1, width)
        moduli = form.new(form.size_of(entries).max(axis=1))
        Moduli(width, width).bound(form, entries, moduli)
        sums = moduli.reshape(count, self.lines, -1).sum()
        ceiling = form.new(form.size_of(sums).max(axis=1))
        form.nonnegative(ceiling.reshape(-1, 1) - sums)
        return ceiling

    def _in_lines(self, sigma: Array) -> Array:
        return sigma.reshape(*sigma.shape[:-1], self.lines, -1)
