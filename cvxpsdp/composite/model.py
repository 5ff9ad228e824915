"""A larger model as plain data, and the multipliers that go with its answer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxpsdp.composite.maps import Map, Squares
from cvxpsdp.composite.space import Block, Space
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


class Norm(NamedTuple):
    """The root of a sum of squares, as a cost with a weight or as a constraint with a radius."""

    squares: Squares
    weight: float = 0.0
    radius: float | None = None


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
    norms: list[Norm]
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
        For each, the number that multiplies the norm.
    """

    rows: Array
    cones: list[Array]
    norms: list[float]
