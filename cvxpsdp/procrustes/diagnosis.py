"""What a solve found, and the matrix that is handed to the user for it."""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from cvxpsdp.numerics.linalg import Array, hermitian_gram
from cvxpsdp.numerics.stacks import Figure, greater
from cvxpsdp.procrustes.completion import Completion, nonsymmetric_matrix
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced

#: Where rounding puts the default epsilon out of reach, it may widen to this part of the infimum.
WIDEST_DEFAULT = 1e-3


def default_epsilon(infimum: Figure, size: Figure, floor: Figure) -> Figure:
    """How far from the infimum the objective of the returned A may always lie."""
    return greater(greater(1e-6 * abs(infimum), 1e-12 * size**2), 100 * floor)


class Matrix(NamedTuple):
    """A matrix in the units of the reduced model, with its measured objective.

    At least one of `factor` and `dense` is there. The factor is in the user's units already, since
    a second copy of it would count for tall data.
    """

    factor: Array | None
    dense: Array | None
    objective: float


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The verdicts on a solver's last iterate, in the units of the reduced model.

    Attributes
    ----------
    infimum, bound
        The best known, which may be better than the point's own.
    raw_eigenvalue
        The smallest eigenvalue of a conic solver's matrix, before its projection.
    """

    reduced: Reduced
    point: Iterate
    status: str
    solver: str
    history: list[tuple[int, float, float, float]]
    tol: float
    attained: bool | None
    infimum: float
    bound: float
    raw_eigenvalue: float | None = None

    def allowance(self, epsilon: float | None) -> tuple[float, float]:
        """How far above the infimum to aim for, and how far is still acceptable."""
        if epsilon is not None and not self.attained:
            return (epsilon / self.reduced.unit_f,) * 2
        size = self.reduced.kernel.size
        default = default_epsilon(self.infimum, size, self.point.floor)
        if self.attained:
            rounding = max(self.reduced.model.precision) * size
            return default, max(default, self.tol * abs(self.infimum), (100 * rounding) ** 2)
        return default, max(default, WIDEST_DEFAULT * abs(self.infimum))

    def matrix(self, aim: float) -> Matrix:
        """The matrix to return, no more than `aim` above the infimum if that can be had."""
        reduced, point = self.reduced, self.point
        if point.matrix is not None:
            dense, factor = point.matrix
            factor = factor * math.sqrt(reduced.unit_A)
            return Matrix(factor if reduced.model.symmetric else None, dense, point.value)
        if not reduced.model.symmetric:
            dense = nonsymmetric_matrix(reduced, point)
            return Matrix(None, dense, reduced.model.value(dense))
        if reduced.coupling is None or reduced.coupling.size == 0:
            return self._measure(reduced.expand(point.primal, -0.5))

        completion = Completion(reduced, point)
        if self.attained:
            # What it costs to drop the eigenvalues that are only rounding.
            rounding = point.floor + 500 * completion.zero**2 * float(reduced.kernel.W.max())
            return self._measure(completion.factor(min(rounding, self.allowance(None)[1] / 2)))

        def attempt(budget: float) -> tuple[float, Matrix]:
            matrix = self._measure(completion.factor(budget))
            excess = matrix.objective - point.value
            # Below the infimum is no success: it shows that rounding has swamped the lift.
            is_swamped = excess < -point.excess - point.floor
            return (aim + 2 * budget - 100 * excess if is_swamped else excess), matrix

        # Leave room for the duality gap, and for rounding in so large a matrix.
        budget = 0.9 * aim - min(point.excess, 0.4 * aim)
        miss, best = attempt(budget)
        if aim < miss < 2 * aim:
            miss, best = min((miss, best), attempt(budget / 2), key=itemgetter(0))
        # A smaller lift means a larger A. Past some point its rounding costs more than is gained.
        while miss > max(aim, 2 * budget):
            budget = max(2 * budget, (miss * budget**2) ** (1 / 3) / 2)
            miss, best = min((miss, best), attempt(budget), key=itemgetter(0))
        return best

    def _measure(self, factor: Array) -> Matrix:
        """Evaluate the objective on the data: through A itself, unless that would dwarf X."""
        model = self.reduced.model
        n, m = model.X.shape
        dense = None if n > max(2 * m, 256) else hermitian_gram(factor)
        value = model.value_of_factor(factor) if dense is None else model.value(dense)
        factor *= math.sqrt(self.reduced.unit_A)
        return Matrix(factor, dense, value)
