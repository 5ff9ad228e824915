"""The family of problems that the built-in solvers take, as plain data."""

from dataclasses import dataclass, field

from cvxpsdp.numerics.linalg import EPS, Array, adjoint, inner, misfit, square_norm
from cvxpsdp.numerics.outer import Outer


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ‖AX − B‖² + ridge·‖A − center‖² + Re⟨linear, A⟩ + constant over A ⪰ lower.

    Attributes
    ----------
    weights
        One for each column's squared residual.
    linear
        Hermitian.
    lower
        A Hermitian matrix, or a multiple of the identity as a number.
    symmetric
        If false, A is any matrix whose Hermitian part is ⪰ lower.
    flipped
        If true, the user's variable is Aᴴ.
    nullspace
        V in the constraint (A − lower)·V = 0.
    precision
        The relative rounding error in the entries of X and of B.
    """

    X: Array
    B: Array
    weights: Array | None = None
    ridge: float = 0.0
    center: Array | None = None
    linear: Array | None = None
    constant: float = 0.0
    lower: Array | float | None = None
    symmetric: bool = True
    flipped: bool = False
    nullspace: Array | None = None
    outer: Outer = field(default_factory=Outer)
    precision: tuple[float, float] = (EPS, EPS)

    def value(self, A: Array) -> float:
        """The quadratic at A, for a model whose weights are folded into X and B."""
        total = self.constant + square_norm(A @ self.X - self.B)
        if self.ridge:
            total += self.ridge * square_norm(A if self.center is None else A - self.center)
        if self.linear is not None:
            total += inner(self.linear, A)
        return total

    def value_of_factor(self, F: Array) -> float:
        """The quadratic at A = FFᴴ, with no n×n array where the model itself has none."""
        if self.center is not None or self.linear is not None:
            return self.value(F @ adjoint(F))
        Fh = adjoint(F)
        penalty = self.ridge * square_norm(Fh @ F) if self.ridge else 0.0
        return self.constant + misfit(F, Fh @ self.X, self.B) + penalty
