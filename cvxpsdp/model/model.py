"""A larger model as plain data, and the multipliers that go with its answer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxpsdp.linear.maps import Map, Squares
from cvxpsdp.linear.space import Block, Space
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.outer import Outer


class Rows(NamedTuple):
    """Scalar terms in t = matrix @ x: lower ≤ t ≤ upper, and a cost of weight·|t − center|."""

    matrix: Any
    lower: Array
    upper: Array
    weight: Array
    center: Array


class Cone(NamedTuple):
    """map(x) + offset ⪰ 0, in the coordinates of the Hermitian block `frame`.

    If the map is just `sign` times one block of x, that is `block`.
    """

    frame: Block
    map: Map
    offset: Array
    block: Block | None = None
    sign: float = 1.0


class Norms(NamedTuple):
    """The norms of equally long runs of a residual, each at a cost and within a radius.

    There is a run for each weight: one for a Frobenius norm, and many for complex moduli.
    """

    squares: Squares
    weight: Array
    radius: Array


@dataclass(frozen=True, eq=False)
class Composite:
    """Minimise misfit + ⟨linear, x⟩ + the rows' and the norms' costs, subject to all constraints.

    Attributes
    ----------
    principal
        The block that a result calls A.
    """

    space: Space
    misfit: Squares
    linear: Array
    rows: Rows
    cones: list[Cone]
    norms: list[Norms]
    principal: Block | None = None
    outer: Outer = field(default_factory=Outer)


class Multipliers(NamedTuple):
    """Those of a model's terms: with them, the gradient of the whole Lagrangian vanishes.

    Attributes
    ----------
    rows
        Of each row's t; positive at an upper bound.
    cones
        PSD, in the coordinates of each cone's frame.
    norms
        The number that multiplies each norm.
    """

    rows: Array
    cones: list[Array]
    norms: list[Array]
