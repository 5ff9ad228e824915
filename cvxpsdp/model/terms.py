"""The terms g(t) of a model, where t is affine in x, and what a certificate asks of each."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse

from cvxpsdp.linear.maps import Explicit, Residual, Squares
from cvxpsdp.model.model import Cone, Multipliers, Norms
from cvxpsdp.model.reduction import Reduced
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.numerics.linalg import Array, adjoint, complement, gram, split

# Cones up to this order are decomposed as a stack, since one call for each would cost the most.
_MOST_STACKED = 8


class Term(ABC):
    """A convex function, which is infinite where its constraint is broken."""

    size: int

    @abstractmethod
    def argument(self, x: Array) -> Array:
        """t."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The gradient of ⟨y, t⟩ in x."""

    @abstractmethod
    def cost(self, t: Array) -> float:
        """g(t), as if the constraint held."""

    @abstractmethod
    def conjugate(self, y: Array) -> float:
        """g*(y), the supremum of ⟨y, t⟩ − g(t), for an admissible y."""

    @abstractmethod
    def admissible(self, y: Array) -> Array:
        """The nearest multiplier whose conjugate is finite."""


class Piecewise(Term):
    """All the bounds and l1 costs."""

    def __init__(self, scalars: Scalars) -> None:
        self.scalars, self.size = scalars, len(scalars)
        lower, upper, self._weight = scalars.lower, scalars.upper, scalars.weight
        self._has_cost = bool(self._weight.any())
        self._least = np.where(lower > -np.inf, -np.inf, -self._weight)
        self._most = np.where(upper < np.inf, np.inf, self._weight)
        self._ends = np.where(lower > -np.inf, lower, 0), np.where(upper < np.inf, upper, 0)
        self._kink = np.clip(scalars.center, lower, upper)

    def argument(self, x: Array) -> Array:
        return self.scalars(x)

    def adjoint(self, y: Array) -> Array:
        return self.scalars.adjoint(y)

    def cost(self, t: Array) -> float:
        return float(self._weight @ np.abs(t - self.scalars.center)) if self._has_cost else 0.0

    def conjugate(self, y: Array) -> float:
        if not self._has_cost:
            return float(y @ np.where(y > 0, self._ends[1], self._ends[0]))
        below = np.where(y < -self._weight, self._ends[0], self._kink)
        best = np.where(y > self._weight, self._ends[1], below)
        return float(y @ best) - self.cost(best)

    def admissible(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self._least), self._most)


class Cones(Term):
    """Cones of one order and field, by their numbers in the model. A multiplier is ⪯ 0.

    Attributes
    ----------
    null
        Of the face that a lone cone is confined to, if there is one.
    """

    def __init__(self, members: dict[int, Cone], null: Array | None = None) -> None:
        self.members, self.null = members, null
        cones = list(members.values())
        self.frame = cones[0].frame
        self.map = cones[0].map if len(cones) == 1 else Explicit.stacked([c.map for c in cones])
        self.offset = np.concatenate([cone.offset for cone in cones])
        self.size, self._is_shifted = len(self.offset), bool(self.offset.any())

    def argument(self, x: Array) -> Array:
        return self.map(x) + self.offset if self._is_shifted else self.map(x)

    def adjoint(self, y: Array) -> Array:
        return self.map.adjoint(y)

    def cost(self, t: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        return 0.0

    def admissible(self, y: Array) -> Array:
        if self.null is not None:  # only the part on the face has a sign
            P = complement(np.linalg.qr(self.null)[0])
            return y - self.frame.pack(gram(P @ split(adjoint(P) @ self.matrices(y)[0] @ P)[0]))
        return -np.concatenate([self.frame.pack(gram(split(M)[1])) for M in self.matrices(y)])

    def matrices(self, t: Array) -> Array:
        """The stack with these coordinates."""
        return self.frame.unpack(t.reshape(len(self.members), -1))


class Lengths(Term):
    """Norms, at a cost and within a radius. A constant under the root is one more entry of t."""

    def __init__(self, number: int, norms: Norms) -> None:
        squares, self.weight, self.radius = norms
        if squares.rest > 0 or not squares.residuals:
            nothing = Explicit(scipy.sparse.csr_array((1, squares.size)))
            rest = Residual(nothing, np.full(1, math.sqrt(squares.rest)))
            squares = Squares([*squares.residuals, rest], squares.size)
        self.number, self.squares, self.size = number, squares, len(squares.target)
        self._is_bounded = np.isfinite(self.radius)

    def argument(self, x: Array) -> Array:
        return self.squares(x) - self.squares.target

    def adjoint(self, y: Array) -> Array:
        return self.squares.adjoint(y)

    def cost(self, t: Array) -> float:
        return float(self.weight @ self.lengths(t))

    def conjugate(self, y: Array) -> float:
        excess = np.maximum(self.lengths(y) - self.weight, 0)
        return float(self.radius[self._is_bounded] @ excess[self._is_bounded])

    def admissible(self, y: Array) -> Array:
        lengths = self.lengths(y)
        return self.resized(y, np.where(self._is_bounded, lengths, lengths.clip(0, self.weight)))

    def lengths(self, t: Array) -> Array:
        """The norm of each run."""
        runs = t.reshape(len(self.weight), -1)
        return np.sqrt(np.vecdot(runs, runs))

    def resized(self, t: Array, lengths: Array) -> Array:
        """t with runs of these norms."""
        before = self.lengths(t)
        factors = lengths / np.where(before > 0, before, 1)
        return (t.reshape(len(lengths), -1) * factors[:, None]).ravel()


def terms_of(reduced: Reduced) -> list[Term]:
    """The terms of a model: its scalar ones first, if it has any."""
    terms: list[Term] = [Piecewise(reduced.scalars)] if len(reduced.scalars) else []
    groups: dict[Any, dict[int, Cone]] = defaultdict(dict)
    for k, cone in reduced.cones.items():
        is_stacked = cone.frame.shape[0] <= _MOST_STACKED and k not in reduced.faces
        groups[cone.frame if is_stacked else k][k] = cone
    for key, members in groups.items():
        terms.append(Cones(members, reduced.faces[key].null if key in reduced.faces else None))
    return terms + [Lengths(k, norms) for k, norms in reduced.norms.items()]


def in_model(reduced: Reduced, terms: list[Term], multipliers: list[Array]) -> Multipliers:
    """From a multiplier for each term to those of the model."""
    rows, norms = np.zeros(0), {}
    cones: dict[int, Array] = {}
    for term, y in zip(terms, multipliers, strict=True):
        if isinstance(term, Cones):
            cones.update(zip(term.members, -y.reshape(len(term.members), -1), strict=True))
        elif isinstance(term, Lengths):
            norms[term.number] = np.maximum(term.lengths(y) - term.weight, 0)
        else:
            rows = y
    return reduced.multipliers(rows, cones, norms)
