"""A larger model as plain data."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.space import Block, Space
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.outer import Outer
from cvxpsdp.terms.interface import Applied, Cone


@dataclass(frozen=True, eq=False)
class Composite:
    """Minimise outer(‖misfit‖² + ⟨linear, x⟩ + Σ terms).

    Attributes
    ----------
    names
        Of the variable in each block, with whether the user chose it.
    squared
        The number of the term whose norm has become the misfit, if one has.
    """

    space: Space
    misfit: Argument
    linear: Array
    terms: list[Applied]
    outer: Outer = field(default_factory=Outer)
    names: tuple[tuple[str, bool], ...] = ()
    squared: int | None = None

    @cached_property
    def cones(self) -> dict[int, Cone]:
        """Those of the terms that have one, by the terms' numbers."""
        return {k: each.cone for k, each in enumerate(self.terms) if each.cone}

    @cached_property
    def principal(self) -> Block | None:
        """The block that a result calls A."""
        return next((c.block for c in self.cones.values() if c.block and c.sign > 0), None)

    @cached_property
    def labels(self) -> dict[Block, str]:
        """The user's name for each variable; A for the main matrix, if CVXPY made up its name."""
        is_free = all(name != "A" for name, _ in self.names)
        return {
            block: "A" if block == self.principal and is_free and not is_chosen else name
            for block, (name, is_chosen) in zip(self.space.blocks, self.names, strict=True)
        }

    def with_lone_norm_squared(self) -> "Composite":
        """If the whole cost is one norm, the easier model that has the same minimisers."""
        costs = [k for k, each in enumerate(self.terms) if each.term.has_cost]
        if len(costs) != 1 or len(self.misfit) or self.linear.any():
            return self
        terms, lone = list(self.terms), self.terms[costs[0]]
        if not lone.term.norm_weight:
            return self
        terms[costs[0]] = Applied(lone.term.without_cost(), lone.pieces)
        outer = Outer(lone.term.norm_weight, self.outer.offset, root=True)
        return replace(self, misfit=lone.argument, terms=terms, outer=outer, squared=costs[0])
