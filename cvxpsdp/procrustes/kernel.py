"""The problem every model reduces to, and the certificate that judges any answer to it.

The kernel is the nearest PSD matrix under entrywise weights:

    minimise  Σᵢⱼ Wᵢⱼ |Sᵢⱼ − Gᵢⱼ|² + constant  over S ⪰ 0.

For any S ⪰ 0 and Z ⪰ 0, the value at S exceeds the minimum by at most

    Σ W |S − G − Z/W|² + 2⟨Z, S⟩.

Both matrices are held as factors, so they are PSD by construction.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.linalg import (
    EPS,
    Array,
    adjoint,
    eigh,
    gram,
    inner,
    norm,
    split,
    square_norm,
    to_double,
    to_single,
)
from cvxpsdp.procrustes.equalities import Equalities, Projector


class Iterate(NamedTuple):
    """A primal and a dual matrix, with their certificate.

    Attributes
    ----------
    primal, dual
        Factors of S and of Z.
    value, bound
        The objective at the point, and the lower bound that Z proves.
    excess
        The certified distance between the two, computed without cancellation.
    floor
        How much of `excess` rounding alone can explain.
    noise
        The part of `floor` that comes from rounding in S, and not in the value.
    violation
        The relative violation of the equalities.
    penalty
        The state that the penalty of AN-ADMM had reached here, for a warm start.
    matrix
        The iterate itself and a factor of its Hermitian part, from solvers that skip the reduction.
    """

    primal: Array
    dual: Array
    value: float
    bound: float
    excess: float
    floor: float
    noise: float
    violation: float = 0.0
    penalty: tuple[float, float] | None = None
    matrix: tuple[Array, Array] | None = None

    @property
    def gap(self) -> float:
        """The relative duality gap, beyond rounding."""
        beyond = self.excess - self.floor
        if beyond <= 0:
            return 0.0
        return beyond / abs(self.value) if self.value else math.inf

    def meets(self, tol: float) -> bool:
        """Whether the point is certified to this tolerance."""
        return self.gap <= tol and self.violation <= tol

    @property
    def error(self) -> float:
        """One number for ranking points, which keeps falling after `gap` has reached 0."""
        return self.excess + self.violation * abs(self.value)

    def of_matrix(self, matrix: tuple[Array, Array], value: float) -> "Iterate":
        """The certificate for a whole matrix A of this objective, whose reduced block is S."""
        surplus = max(value - self.value, 0.0)
        return self._replace(value=value, excess=self.excess + surplus, matrix=matrix)


@dataclass(frozen=True, eq=False)
class Kernel:
    """Minimise Σ W |S − G|² + 2⟨linear, S⟩ + constant over S ⪰ 0, subject to `equalities`.

    `size` is the norm of the data, against which rounding is judged. The linear term is kept apart
    from G because completing the square would cancel badly in the objective.
    """

    W: Array
    G: Array
    constant: float
    size: float
    linear: Array | None = None
    equalities: Equalities | None = None
    #: Entry (i, j) of G is known to √(grainᵢ·grainⱼ), if the data is in mixed units.
    grain: Array | None = None
    #: The unconstrained minimiser.
    target: Array = field(init=False)
    #: The typical factor by which the weights magnify an error in S or in Z.
    spread: float = field(init=False)

    def __post_init__(self) -> None:
        target = self.G if self.linear is None else self.G - self.linear / self.W
        object.__setattr__(self, "target", target)
        spread = math.sqrt(np.maximum(self.W, 1 / self.W).sum() / max(self.W.size, 1))
        object.__setattr__(self, "spread", spread)

    @cached_property
    def single(self) -> "Kernel":
        """A copy in single precision, whose certificates are only estimates."""
        linear = None if self.linear is None else to_single(self.linear)
        return replace(self, W=to_single(self.W), G=to_single(self.G), linear=linear)

    def block(self, rows: slice) -> "Kernel":
        """The problem on one diagonal block of S."""
        return Kernel(self.W[rows, rows], self.target[rows, rows], 0.0, self.size)

    def value(self, S: Array) -> float:
        """The objective at S."""
        offset = S - self.G
        linear = 0.0 if self.linear is None else 2 * inner(self.linear, S)
        return self.constant + inner(offset, self.W * offset) + linear

    def rounding(self, magnitude: float) -> float:
        """The weighted error to expect in an S of this norm that comes from a decomposition."""
        return (8 + math.sqrt(len(self.W))) * EPS * (self.size + magnitude * self.spread)

    def assess(
        self, primal: Array, dual: Array, overlap: float = 0
    ) -> tuple[Iterate, Array, Array]:
        """Certify two factors for which ⟨Z, S⟩ is known to be `overlap`.

        The halves of one eigendecomposition have none. Returns the point, S, and the stationarity
        residual W∘(S − G) − Z.
        """
        S = gram(primal)
        offset = S - self.G
        residual = self.W * offset
        squares = inner(offset, residual)
        value = self.constant + squares
        if self.linear is not None:
            value += 2 * inner(self.linear, S)
            residual += self.linear
        residual -= gram(dual)

        drift = violation = 0.0
        if self.equalities is None:
            excess = inner(residual, np.divide(residual, self.W, out=offset)) + 2 * overlap
            if self.linear is None and squares < excess:
                excess, dual = squares, dual[:, :0]  # Z = 0 proves more
        else:
            excess, drift = self.projector.duality_gap(S, residual)
            excess += 2 * overlap
            violation = self.equalities.violation(S)

        magnitude = abs(self.constant) + squares
        reach = self.size + math.sqrt(magnitude)
        # The cap keeps absurd weights from excusing an error that is not small.
        noise = min(self.rounding(norm(S)), 1e-7 * reach) ** 2
        floor = noise + 8 * EPS * reach * math.sqrt(magnitude)
        bound = value - excess - drift - floor
        if self.linear is None:
            bound = max(bound, 0.0)
        point = Iterate(primal, dual, value, bound, excess + abs(drift), floor, noise, violation)
        return point, S, residual

    def certify(self, primal: Array, dual: Array | None = None) -> Iterate:
        """Certify any two factors. Without `dual`, Z is the PSD part of the gradient at S."""
        primal = to_double(primal)
        dual = split(self.W * (gram(primal) - self.target))[0] if dual is None else to_double(dual)
        return self.assess(primal, dual, square_norm(adjoint(dual) @ primal))[0]

    @cached_property
    def projector(self) -> Projector:
        """Onto the equalities, in the metric of W."""
        assert self.equalities is not None
        return Projector(self.equalities, self.W)

    @cached_property
    def projection(self) -> Iterate:
        """The unweighted projection of the unconstrained minimiser onto the cone."""
        return self.assess(*split(self.target))[0]

    @cached_property
    def fit(self) -> tuple[Array, Array] | None:
        """Descending eigenvalues and vectors of G in units of its grain, if it is PSD to within 1.

        G is then the minimiser, and is known as well in its small entries as in its large ones.
        """
        if self.grain is None or (self.G.diagonal().real < -self.grain).any():
            return None
        root = np.sqrt(self.grain)
        values, vectors = eigh(self.G / root / root[:, None])
        return (values[::-1].clip(0), vectors[:, ::-1]) if values[0] >= -1 else None

    def closed_form(self) -> Iterate | None:
        """The minimiser, where a formula gives it.

        One projection does when the weights are equal (equal singular values, rank one, X = 0) and
        when the unconstrained minimiser is PSD. S = 0 does when the gradient there is PSD. The
        certificate has the last word, and the tests before it only save decompositions.
        """
        if self.W.size == 0:
            return self.projection
        if self.equalities is not None:
            return None
        if self.grain is not None and self.fit is not None:
            values, vectors = self.fit
            factor = vectors * np.sqrt(np.outer(self.grain, values))
            # Dropping the eigenvalues that are rounding keeps the rank of A right, if it is free.
            for kept in (values > 1, values > 0):
                point = self.assess(factor[:, kept], factor[:, :0])[0]
                if self.is_exact(point):
                    return point
        diagonal = self.target.diagonal().real
        noise = self.rounding(self.size)
        if diagonal.max() <= noise:
            zero = self.certify(self.target[:, :0])
            if self.is_exact(zero):
                return zero
        if diagonal.min() >= -noise or self.spread <= 1 + EPS * len(self.W):
            return self.projection if self.is_exact(self.projection) else None
        return None

    def is_exact(self, point: Iterate) -> bool:
        """Whether S itself, and not just its value, is right to rounding."""
        return point.excess <= self.rounding(square_norm(point.primal)) ** 2 and point.gap == 0
