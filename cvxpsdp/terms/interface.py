"""What the reductions, the solvers and the certificate may ask of a term."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.maps import Entrywise, Map
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.terms.conic_form import ConicForm, Form


class Sizes(NamedTuple):
    """For each entry of a vector, what an error in it is measured against, and its rounding."""

    scale: Array
    rounding: Array


class Term(ABC):
    """A convex function g of a real vector t of this `size`, infinite where a constraint fails.

    t comes in *pieces*, each an affine function of x. A multiplier y is a subgradient of g.

    Attributes
    ----------
    has_cost, has_constraint
        Whether g is other than 0 somewhere, and whether it is infinite somewhere.
    floor
        A lower bound on g.
    frame
        If g is finite only on PSD matrices in these coordinates, and its proximal step allows any
        congruence. It then has `on_eigenvalues`.
    null
        Vectors that those matrices are known to annihilate.
    kept
        For each of those matrices C, a P such that only PᴴCP need be PSD. Columns may be zero.
    is_firm
        Whether, or for which entries, the cost has a minimiser wherever it has a dual bound.
    barrier
        w, if g is −w·log det.
    is_entry_barrier
        Whether g is −Σ wᵢ·log tᵢ, which keeps t inside its domain by itself.
    is_bare_domain
        Whether g is what a weight of 0 has left of a cost: its domain.
    order
        Of the largest real semidefinite cone in its conic form.
    norm_weight
        w, if g is w·‖t‖.
    lowest
        If g says that its last piece is at least this plus `heights`, which are never negative.
    """

    size: int
    has_cost = has_constraint = is_entry_barrier = is_bare_domain = False
    floor = barrier = norm_weight = 0.0
    order = 0
    frame: Block | None = None
    null: Array | None = None
    kept: Array | None = None
    lowest: Array | None = None
    is_firm: Any = False

    @abstractmethod
    def cost(self, t: Array) -> float:
        """g(t), as if the constraint held."""

    @abstractmethod
    def conjugate(self, y: Array) -> float:
        """g*(y), the supremum of ⟨y, t⟩ − g(t), for an admissible y."""

    @abstractmethod
    def admissible(self, y: Array) -> Array:
        """A multiplier near y in the closure of the domain of g*; y itself if it is there."""

    @abstractmethod
    def prox(self, v: Array, step: Any) -> Array:
        """The minimiser of g(t) + Σ (t − v)²/(2·step). Entries of one group have one step."""

    @abstractmethod
    def violation(self, t: Array, sizes: Sizes) -> float:
        """How far t is from the constraint, relatively and beyond rounding."""

    @abstractmethod
    def without_cost(self) -> "Term":
        """Its constraint alone."""

    @abstractmethod
    def state(self, form: Form) -> None:
        """Write itself in cones."""

    @abstractmethod
    def words(self) -> tuple[list[str], list[str]]:
        """Its costs and its constraints, for `explain`."""

    def conic_form(self, scale: Array | None = None) -> ConicForm:
        """In cones. Given the `scale` of t, the rows and the extra variables are of size 1."""
        self.state(form := Form(self.size, scale))
        return form.finished()

    def recede(self, form: Form, is_traded: bool) -> None:
        """Write the slope of g far out along t, in any cones but exponential and power ones.

        Unless that `is_traded` against a cost that falls, it is enough to say where it is 0.
        """
        self.state(form)

    def relaxed(self, direction: Array) -> "Term | None":
        """The limit of g(t + s·direction) as s grows, if that is a term with the same entries."""
        return None

    def falls(self, direction: Array) -> bool:
        """Whether that limit is −∞, although the slope is 0."""
        return False

    @property
    def groups(self) -> Array:
        """For each entry, the group that it shares its step with, or −1 for a constant."""
        return np.arange(self.size)

    def stiffness(self, t: Array, unit: float) -> Any:
        """A first 1/step, where t and the objective are about this large."""
        return unit / (t @ t or 1.0)

    def on_eigenvalues(self, values: Array) -> Array:
        """With a `frame`: the proximal step of length 1."""
        raise NotImplementedError

    def heights(self, t: Array) -> Array:
        """With a `lowest`: for each entry of the last piece, the functions that it stands above."""
        raise NotImplementedError

    def as_intervals(self) -> Any:
        """The same term as `Intervals`, which are merged with all others; or None."""
        return None

    def shortened(self, pieces: list[Argument], rcond: float | None) -> "Shortened":
        """The same function of x, in fewer entries where it depends on a piece's length alone."""
        return Shortened(Applied(self, pieces), np.asarray)

    def least(self) -> list[float]:
        """For each piece, a lower bound on its entries where g is finite."""
        return []

    def radii(self, budget: float, highest: Callable[[int], Array]) -> list[tuple[float, float]]:
        """For each piece, bounds on its norm and on its entries, where g ≤ floor + budget.

        `highest` gives upper bounds on the entries of a piece.
        """
        return []

    def leeway(self, y: Array) -> tuple[Any, bool] | None:
        """If y may move in every direction: about how far, squared, and whether it never stops.

        A multiplier that does stop, at the edge of a bounded set, must be shrunk first.
        """
        return None

    def shrunk(self, y: Array, share: float) -> Array:
        """An admissible multiplier with this share of y, which so gains room to move."""
        return share * y

    def blamed(self, t: Array, sizes: Sizes, length: float) -> Array:
        """The entries that must be exactly zero to meet the constraint, where x has this length."""
        return np.zeros(self.size, bool)


class Cone(NamedTuple):
    """map(x) + offset ⪰ 0, in the coordinates of the Hermitian block `frame`.

    If the map is just `sign` times one block of x, that is `block`.
    """

    frame: Block
    map: Map
    offset: Array
    block: Block | None = None
    sign: float = 1.0


@dataclass(frozen=True, eq=False)
class Applied:
    """A term, with the pieces of its argument."""

    term: Term
    pieces: list[Argument]

    @cached_property
    def argument(self) -> Argument:
        return Argument.joined(self.pieces, self.pieces[0].size)

    @property
    def is_idle(self) -> bool:
        return not (self.term.has_cost or self.term.has_constraint)

    @cached_property
    def cone(self) -> Cone | None:
        """The cone, or the stack of them, that a term with a frame keeps its argument in."""
        if (frame := self.term.frame) is None:
            return None
        each, offset = self.argument.maps[0], -self.argument.target
        if not (isinstance(each, Entrywise) and isinstance(each.index, slice)):
            return Cone(frame, each, offset)
        block = Block(frame.shape, frame.kind, frame.is_complex, each.index.start)
        return Cone(frame, each, offset, block, float(each.weights[0]))


class Shortened(NamedTuple):
    """A term in its place, and the way from its multiplier back to the original's.

    Attributes
    ----------
    counts
        See `Compressed`.
    lengths
        The pieces of which only the length matters.
    """

    applied: Applied
    lift: Callable[[Array], Array]
    counts: tuple[tuple[str, int, int], ...] = ()
    lengths: tuple[int, ...] = ()


NO_RADIUS = (math.inf, math.inf)


def counted(count: Any, noun: str) -> list[str]:
    """As "3 entries"; nothing for none."""
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return [f"{count:,} {noun if count == 1 else plural}"] if count else []
