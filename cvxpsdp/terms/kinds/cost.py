"""A function as a cost: a weighted sum of its values on runs of t."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.linear.maps import Explicit
from cvxpsdp.numerics.linalg import TINY, Array, norm
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function
from cvxpsdp.terms.interface import Applied, Shortened, Sizes, Term, counted
from cvxpsdp.terms.kinds.intervals import Intervals
from cvxpsdp.terms.kinds.semidefinite import Semidefinite
from cvxpsdp.terms.spectra import Entries, Moduli

# At the solution an argument is guessed to be this part of its size at the start.
_SHARE = 0.3


class Cost(Term):
    """Σ weight·function(run). A weight of 0 leaves the function's domain, as in CVXPY."""

    def __init__(self, function: Function, weight: Array) -> None:
        self.function, self.weight, self._column = function, weight, weight[:, None]
        self.size = len(weight) * function.spectrum.length
        self.order = function.spectrum.order * (1 + function.needs_nonnegative)
        self._together = function.spectrum.together
        self.has_cost, self.has_constraint = bool(weight.any()), function.needs_nonnegative
        self._paid: Any = slice(None) if weight.all() else weight > 0
        self.floor = function.floor * weight.sum() if self.has_cost else 0.0
        self.is_bare_domain = self.has_constraint and not self.has_cost
        self.is_entry_barrier = function.is_logarithm
        if function.needs_nonnegative and function.frame:
            self.frame, self.barrier = function.frame, weight.item()
        if function.is_modulus and len(weight) == 1 < self.size:
            self.norm_weight = weight.item()
        is_one_sided = (
            0 in function.slopes and not function.floor if function.slopes else function.floor
        )
        self.is_firm = (weight > 0).repeat(function.spectrum.length) & (not is_one_sided)

    def runs(self, t: Any) -> Any:
        """t, with a row for each run."""
        return t.reshape(len(self.weight), -1)

    def cost(self, t: Array) -> float:
        if not self.has_cost:
            return 0.0
        return float(self.weight[self._paid] @ self.function.values(self.runs(t)[self._paid]))

    def conjugate(self, y: Array) -> float:
        if not self.has_cost:
            return 0.0
        paid = self.runs(y)[self._paid], self._column[self._paid]
        return float(self.function.conjugates(*paid).sum())

    def admissible(self, y: Array) -> Array:
        return self.function.admissible(self.runs(y), self._column).ravel()

    def prox(self, v: Array, step: Any) -> Array:
        step = self.runs(step)[:, :: self._together] if np.ndim(step) else step
        return self.function.prox(self.runs(v), step * self._column).ravel()

    def on_eigenvalues(self, values: Array) -> Array:
        return self.function.shrink(values, self._column)

    @property
    def groups(self) -> Array:
        return np.arange(self.size) // self._together

    def growth(self, t: Array) -> Array:
        """For each run, how much the cost changes when a t of this size doubles."""
        runs, function = self.runs(t), self.function
        if function.needs_nonnegative and function.frame:
            return self.weight * function.frame.shape[0]
        if isinstance(function.spectrum, Entries):
            runs = np.full(runs.shape, norm(t) / math.sqrt(len(t)) or 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            change = np.abs(function.values(2 * runs) - function.values(runs))
        return self.weight * np.nan_to_num(change, nan=1.0, posinf=1.0)

    def stiffness(self, t: Array, unit: float) -> Any:
        if self.frame and (own := t[self.frame.diagonal]).min() > 0:
            return (self.barrier or unit) / own[self.frame.entries[0]] / own[self.frame.entries[1]]
        if not t.any():  # it is then taken to cost as much as all else
            return float(self.weight @ self.weight or 1.0) / unit
        return float(self.growth(t).sum() or unit) / (_SHARE * float(t @ t))

    def violation(self, t: Array, sizes: Sizes) -> float:
        if not self.has_constraint:
            return 0.0
        if self.frame:
            return Semidefinite(self.frame).violation(t, sizes)
        return float(((-t - sizes.rounding) / (sizes.scale + TINY)).max(initial=0))

    def without_cost(self) -> Term:
        if self.frame:
            return Semidefinite(self.frame)
        lowest = 0.0 if self.has_constraint else -np.inf
        return Intervals(np.full(self.size, lowest), np.full(self.size, np.inf))

    def as_intervals(self) -> Intervals | None:
        if not (self.function.is_modulus and self.size == len(self.weight)):
            return None
        return Intervals(np.full(self.size, -np.inf), np.full(self.size, np.inf), self.weight)

    def shortened(self, pieces: list[Argument], rcond: float | None) -> Shortened:
        if len(self.weight) > 1 or not self.function.is_isotropic or self.size <= 2:
            return super().shortened(pieces, rcond)
        compressed = Compressed(pieces[0], rcond)
        short, has_rest = compressed.short, bool(compressed.rest or not len(compressed.short))
        if has_rest:  # a constant under the root is one more entry
            nothing = Explicit(np.zeros((1, short.size)))
            rest = Argument.of(nothing, np.full(1, math.sqrt(compressed.rest)))
            short = Argument.joined([short, rest], short.size)
        term = Cost(replace(self.function, spectrum=Moduli(len(short), len(short))), self.weight)

        def lift(y: Array) -> Array:
            return compressed.lift(y[:-1], y[-1]) if has_rest else compressed.lift(y, 0.0)

        return Shortened(Applied(term, [short]), lift, tuple(compressed.counts), (0,))

    def least(self) -> list[float]:
        return [0.0 if self.has_constraint and not self.frame else -math.inf]

    def radii(self, budget: Any, highest: Callable[[int], Array]) -> list[tuple[float, float]]:
        """The budget may also be one for each run."""
        levels = np.full(len(self.weight), math.inf)
        each = self.function.radius(np.divide(budget, self.weight, levels, where=self.weight > 0))
        count = self.function.spectrum.of(np.zeros((1, self.function.spectrum.length))).size
        return [(norm(each) * math.sqrt(count), float(each.max()))]

    def leeway(self, y: Array) -> tuple[Any, bool] | None:
        found = self.function.leeway(self.runs(y), self._column) if self.has_cost else None
        return found and (found[0].ravel(), found[1])

    def shrunk(self, y: Array, share: float) -> Array:
        return self.admissible(share * y) if self.floor < 0 else share * y

    def epigraph(
        self, form: Form, t: Linear, is_traded: bool | None = None
    ) -> tuple[Array, Linear]:
        """The runs that have a weight, and what bounds their values; or their slopes, if asked."""
        runs, paid = self.runs(t), np.flatnonzero(self.weight)
        if self.frame and not self.has_cost:
            form.semidefinite(self.frame, runs)
        elif self.has_constraint:
            form.nonnegative(runs[self.weight == 0])
        if not paid.size:
            return paid, Linear.of(paid)
        if is_traded is None:
            return paid, self.function.epigraph(form, runs[paid])
        slopes = self.function.recession(form, runs[paid], is_traded)
        return (paid[:0], Linear.of(paid[:0])) if slopes is None else (paid, slopes)

    def state(self, form: Form) -> None:
        paid, values = self.epigraph(form, form.t)
        form.pay(self.weight[paid], values)

    def recede(self, form: Form, is_traded: bool) -> None:
        paid, slopes = self.epigraph(form, form.t, is_traded)
        form.pay(self.weight[paid], slopes)

    def relaxed(self, direction: Array) -> "Cost | None":
        if not self.function.slopes or self.has_constraint or (direction * self.weight > 0).any():
            return None
        return Cost(self.function, self.weight * (direction == 0))

    def falls(self, direction: Array) -> bool:
        is_open = self.has_constraint and self.floor == -math.inf
        return is_open and bool(self.runs(direction)[self._paid].any())

    @property
    def phrase(self) -> str:
        """The function, and what it is taken of."""
        count, length = len(self.weight), self.function.spectrum.length
        if self.order:
            return f"{self.function.words} of {'a matrix' if count == 1 else f'{count} matrices'}"
        if count == 1 and length > 2:  # whose length may be what compression has left
            return f"one {self.function.words}"
        return f"{self.function.words} of {counted(count, 'entry' if length <= 2 else 'vector')[0]}"

    def words(self) -> tuple[list[str], list[str]]:
        return [self.phrase] * self.has_cost, []
