"""A conic program as plain data, which is what SCS, Clarabel and AN-IPM are given."""

from typing import Any, NamedTuple

from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array

ZERO, NONNEGATIVE, SECOND_ORDER = "zero", "nonnegative", "second-order"
SEMIDEFINITE, EXPONENTIAL, POWER = "semidefinite", "exponential", "power"


class ConeRows(NamedTuple):
    """`repeats` cones of one kind, each on `length` consecutive rows.

    The first two kinds have length 1. A second-order cone is s₀ ≥ ‖(s₁, …)‖, an exponential one
    s₁·exp(s₀/s₁) ≤ s₂, and a power cone s₀^α·s₁^(1−α) ≥ |s₂| for the `exponent` α. The rows of a
    semidefinite cone are the coordinates of the Hermitian block `frame`, real or complex.
    """

    kind: str
    repeats: int
    length: int = 1
    frame: Block | None = None
    exponent: float = 0.0

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.repeats * self.length


class ConicProgram(NamedTuple):
    """Minimise ½xᵀPx + qᵀx, with Kx + d in the cones, which come in any order.

    P and K are dense or sparse. Multipliers z lie in the dual cones, and Px + q = Kᵀz.
    """

    P: Any
    q: Array
    K: Any
    d: Array
    cones: list[ConeRows]
