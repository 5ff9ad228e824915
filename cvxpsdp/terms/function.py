"""A convex function that CVXPY has an atom for. Each is one file, and serves as cost and bound."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.functionals import spread
from cvxpsdp.expressions.internals import kind
from cvxpsdp.expressions.sums import is_euclidean_norm
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.spectra import Moduli, RunSpectrum


class Reading(NamedTuple):
    """An atom, as `function` of each run of an affine expression.

    Attributes
    ----------
    entry
        For each run, the entry of the atom that it is a summand of.
    factor
        A number that multiplies the function, or what gives it for the Parameters' values.
    requires
        Constraints that come with the atom.
    """

    function: "Function"
    argument: cp.Expression
    entry: Array
    factor: float | Callable[[], float] = 1.0
    requires: tuple[cp.Constraint, ...] = ()

    @property
    def is_norm(self) -> bool:
        """Whether it is the Euclidean norm of all of its argument."""
        return self.function.is_modulus and len(self.entry) == 1 < self.argument.size


@dataclass(frozen=True)
class Function(ABC):
    """f, of one run, by way of the run's σ. Weights and steps are columns, a row for a run.

    The defaults suit a function that is nonnegative, and positively homogeneous like a norm.

    Attributes
    ----------
    name, spelled
        CVXPY's word for it, and any other that the user has chosen, for `explain`.
    sign
        −1 if the atom is concave, and f its negative.
    floor
        A lower bound on f.
    needs_nonnegative
        Whether f is finite only for σ ≥ 0.
    slopes
        Of a function of one entry, at −∞ and at ∞.
    is_loss
        Whether a model that has it is no least-squares fit.
    is_logarithm
        Whether f is −Σ log of entries.
    is_square, is_modulus
        Whether f is the sum of σ², or the lone σ of `Moduli`.
    """

    spectrum: RunSpectrum
    spelled: str = field(default="", kw_only=True)
    name: ClassVar[str]
    sign: ClassVar[float] = 1.0
    floor: ClassVar[float] = 0.0
    needs_nonnegative: ClassVar[bool] = False
    slopes: ClassVar[tuple[float, float] | None] = None
    is_loss: ClassVar[bool] = False
    is_logarithm: ClassVar[bool] = False
    is_square: ClassVar[bool] = False
    is_modulus: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        """The atom as this function, if it is exactly that."""

    @classmethod
    def simplified(
        cls, atom: cp.Expression, is_psd: Callable[[cp.Expression], bool]
    ) -> cp.Expression | None:
        """An expression that equals the atom and is easier to read, given which are PSD."""
        return None

    @abstractmethod
    def measure(self, sigma: Array) -> Array:
        """f."""

    @abstractmethod
    def shrink(self, sigma: Array, step: Array) -> Array:
        """The proximal step of step·f. A step may be 0, and one for each σ if `together` allows."""

    @abstractmethod
    def epigraph(self, form: Form, runs: Linear) -> Linear:
        """Write cones in which the result, a function of new variables, is at least f."""

    def recession(self, form: Form, runs: Linear, is_traded: bool) -> Linear | None:
        """As `epigraph`, for the slope of f far out; None where the cones hold that at 0."""
        if self.slopes is None and (is_traded or self.floor < 0):
            return self.epigraph(form, runs)
        below, above = self.slopes or (-math.inf, math.inf)
        if below and above:
            form.zero(runs)
        elif self.frame:
            form.semidefinite(self.frame, runs)
        elif below or above == math.inf or not is_traded:
            form.nonnegative(runs if below else -runs)
        else:
            form.nonnegative(ceiling := form.new(form.size_of(runs)[:, 0]))
            self.spectrum.bound(form, above * runs, ceiling)
            return ceiling
        return None

    def values(self, runs: Array) -> Array:
        """f of each run."""
        return self.measure(self.spectrum.of(runs))

    def prox(self, runs: Array, step: Array) -> Array:
        """The proximal step of each run."""
        sigma, rebuild = self.spectrum.split(runs)
        return rebuild(self.shrink(sigma, step))

    def conjugates(self, y: Array, weight: Array) -> Array:
        """(weight·f)* of each admissible run."""
        return np.zeros(y.shape[:-1])

    def admissible(self, y: Array, weight: Array) -> Array:
        """See `Term.admissible`. By Moreau's identity, this projects onto the dual ball."""
        return y - self.prox(y, weight)

    def radius(self, level: Array) -> Array:
        """A bound on each σ, in absolute value, where f is at most this level."""
        return np.full(level.shape, math.inf)

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool] | None:
        """See `Term.leeway`."""
        return np.broadcast_to(weight**2, y.shape), False

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        """f ≤ level, with a level for each run, as linear or semidefinite constraints.

        The multiplier of each run must be the sum of its entries' there, or the trace of a cone's.
        """
        raise NotImplementedError

    @property
    def is_restatable(self) -> bool:
        """Whether it has `restated`."""
        return False

    @property
    def words(self) -> str:
        return self.spelled or self.name

    @property
    def frame(self) -> Block | None:
        """Of the Hermitian matrix that a run is, if it is one."""
        return getattr(self.spectrum, "frame", None)

    @property
    def is_isotropic(self) -> bool:
        """Whether only the length of a run matters."""
        return isinstance(self.spectrum, Moduli) and self.spectrum.width == self.spectrum.length


def as_runs(atom: cp.Expression) -> tuple[cp.Expression, int]:
    """The argument of an atom that reduces an axis, with a run for each entry; and their length."""
    inner = atom.args[0]
    is_by_column = inner.ndim == 2 and atom.size > 1 and spread(np.arange(atom.size), atom)[0, -1]
    return inner.T if is_by_column else inner, inner.size // atom.size << inner.is_complex()


def as_moduli(expr: cp.Expression) -> tuple[cp.Expression, Moduli] | None:
    """An affine expression with a run for each entry of this one, whose norm is that entry's."""
    if is_euclidean_norm(expr):
        inner, length = as_runs(expr)
    else:
        inner = expr.args[0] if kind(expr) == "abs" else expr
        length = 1 + inner.is_complex()
    return (inner, Moduli(length, length)) if inner.is_affine() else None


def each_entry(function: Function, argument: cp.Expression, atom: cp.Expression) -> Reading | None:
    """The reading with one run for each entry of the atom, if the argument is affine."""
    return Reading(function, argument, np.arange(atom.size)) if argument.is_affine() else None
