"""The problem every model reduces to, and the certificate that judges any answer to it.

The kernel is the nearest PSD matrix under entrywise weights:

    minimise  Σᵢⱼ Wᵢⱼ |Sᵢⱼ − Gᵢⱼ|² + constant  over S ⪰ 0.

For any S ⪰ 0 and Z ⪰ 0, the value at S exceeds the minimum by at most

    Σ W |S − G − Z/W|² + 2⟨Z, S⟩.

Both matrices are held as factors, so they are PSD by construction.

A kernel with no linear term may be a stack of such problems. Its figures, and those of its
iterates, are then arrays.
"""

import math
from collections.abc import Iterator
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
    hermitian_part,
    inner,
    split,
    to_double,
    to_single,
)
from cvxpsdp.numerics.stacks import (
    Figure,
    columns,
    figure,
    greater,
    inners,
    lesser,
    norms,
    quotient,
    zero_where,
)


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
    penalty
        The ρ that AN-ADMM had reached here, for a warm start.
    matrix
        The iterate itself and a factor of its Hermitian part, from solvers that skip the reduction.
    is_split
        Whether the factors are known to be the two halves of one eigendecomposition.
    """

    primal: Array
    dual: Array
    value: Figure
    bound: Figure
    excess: Figure
    floor: Figure
    noise: Figure
    penalty: float | None = None
    matrix: tuple[Array, Array] | None = None
    is_split: bool = False

    @property
    def gap(self) -> Figure:
        """The relative duality gap, beyond rounding."""
        return quotient(greater(self.excess - self.floor, 0.0), abs(self.value))

    def meets(self, tol: float) -> bool:
        """Whether the point is certified to this tolerance."""
        return self.gap <= tol

    def is_settled(self, tol: float) -> Figure:
        """Whether the gap is within `tol`, with no allowance for rounding in the value."""
        return self.excess <= self.noise + tol * abs(self.value)

    def of_matrix(self, matrix: tuple[Array, Array], value: float) -> "Iterate":
        """The certificate for a whole matrix A of this objective, whose reduced block is S."""
        surplus = max(value - self.value, 0.0)
        return self._replace(value=value, excess=self.excess + surplus, matrix=matrix)


@dataclass(frozen=True, eq=False)
class Kernel:
    """Minimise Σ W |S − G|² + 2⟨linear, S⟩ + constant over S ⪰ 0.

    `size` is the norm of the data, against which rounding is judged. The linear term is kept apart
    from G because completing the square would cancel badly in the objective.
    """

    W: Array
    G: Array
    constant: Figure
    size: Figure
    linear: Array | None = None
    #: Entry (i, j) of G is known to √(grainᵢ·grainⱼ), if the data is in mixed units.
    grain: Array | None = None
    #: The unconstrained minimiser.
    target: Array = field(init=False)
    #: The typical factor by which the weights magnify an error in S or in Z.
    spread: Figure = field(init=False)

    def __post_init__(self) -> None:
        target = self.G if self.linear is None else self.G - self.linear / self.W
        object.__setattr__(self, "target", target)
        total = figure(np.maximum(self.W, 1 / self.W).sum(axis=(-2, -1)))
        object.__setattr__(self, "spread", total**0.5 / max(self.W.shape[-1], 1))

    def __getitem__(self, members: Array) -> "Kernel":
        """Some members of a stack."""
        grain = None if self.grain is None else self.grain[members]
        parts = (part[members] for part in (self.W, self.G, self.constant, self.size))
        W, G, constant, size = parts
        return Kernel(W, G, constant, size, grain=grain)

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

    def rounding(self, magnitude: Figure) -> Figure:
        """The weighted error to expect in an S of this norm that comes from a decomposition."""
        return (8 + math.sqrt(self.W.shape[-1])) * EPS * (self.size + magnitude * self.spread)

    def assess(
        self, primal: Array, dual: Array, overlap: Figure = 0
    ) -> tuple[Iterate, Array, Array]:
        """Certify two factors for which ⟨Z, S⟩ is known to be `overlap`.

        The halves of one eigendecomposition have none. Returns the point, S, and the stationarity
        residual W∘(S − G) − Z.
        """
        S = gram(primal)
        offset = S - self.G
        residual = self.W * offset
        squares = inners(offset, residual)
        value = self.constant + squares
        if self.linear is not None:
            value += 2 * inner(self.linear, S)
            residual += self.linear
        residual -= gram(dual)

        excess = inners(residual, np.divide(residual, self.W, out=offset)) + 2 * overlap
        if self.linear is None:  # Z = 0 may prove more
            excess, dual = lesser(excess, squares), zero_where(squares < excess, dual)

        residual_norm = (abs(self.constant) + squares) ** 0.5
        reach = self.size + residual_norm
        # The cap keeps absurd weights from excusing an error that is not small.
        noise = lesser(self.rounding(norms(S)), 1e-7 * reach) ** 2
        floor = noise + 8 * EPS * reach * residual_norm
        bound = value - excess - floor
        if self.linear is None:
            bound = greater(bound, 0.0)
        return Iterate(primal, dual, value, bound, excess, floor, noise), S, residual

    def certify(self, primal: Array, dual: Array | None = None) -> Iterate:
        """Certify any two factors. Without `dual`, Z is the PSD part of the gradient at S."""
        primal = to_double(primal)
        dual = split(self.W * (gram(primal) - self.target))[0] if dual is None else to_double(dual)
        return self.assess(primal, dual, norms(adjoint(dual) @ primal) ** 2)[0]

    @cached_property
    def projection(self) -> Iterate:
        """The unweighted projection of the unconstrained minimiser onto the cone."""
        return self.assess(*split(self.target))[0]._replace(is_split=True)

    @cached_property
    def fit(self) -> tuple[Array, Array] | None:
        """Descending eigenvalues and vectors of G in units of its grain, if it is PSD to within 1.

        G is then the minimiser, and is known as well in its small entries as in its large ones.
        """
        if self.grain is None or (self.G.diagonal().real < -self.grain).any():
            return None
        values, vectors = self.in_grain
        return (values.clip(0), vectors) if values[-1] >= -1 else None

    @cached_property
    def in_grain(self) -> tuple[Array, Array]:
        """Descending eigenvalues and vectors of G in units of its grain."""
        assert self.grain is not None
        root = np.sqrt(self.grain)
        values, vectors = eigh(self.G / root[..., None, :] / root[..., None])
        return values[..., ::-1], vectors[..., ::-1]

    def fitted(self) -> Iterator[Iterate]:
        """G as a point, where it is PSD in units of its grain; first without what is rounding.

        Dropping those eigenvalues keeps the rank of A right, if it is free.
        """
        assert self.grain is not None
        values, vectors = self.in_grain
        factor = vectors * np.sqrt(self.grain[..., None] * values[..., None, :].clip(0))
        for kept in (values > 1, values > 0):
            yield self.assess(columns(factor, kept), np.zeros_like(factor))[0]

    def closed_form(self) -> Iterate | None:
        """The minimiser, where a formula gives it.

        One projection does when the weights are equal (equal singular values, rank one, X = 0) and
        when the unconstrained minimiser is PSD. S = 0 does when the gradient there is PSD. The
        certificate has the last word, and the tests before it only save decompositions.
        """
        if self.W.size == 0:
            return self.projection
        if self.fit is not None and (point := next(filter(self.is_exact, self.fitted()), None)):
            return point._replace(dual=point.dual[:, :0])
        diagonal = self.target.diagonal().real
        noise = self.rounding(self.size)
        if diagonal.max() <= noise:
            zero = self.certify(self.target[:, :0])
            if self.is_exact(zero):
                return zero
        if diagonal.min() >= -noise or self.spread <= 1 + EPS * len(self.W):
            return self.projection if self.is_exact(self.projection) else None
        return None

    def is_exact(self, point: Iterate) -> Figure:
        """Whether S itself, and not just its value, is right to rounding."""
        return (point.excess <= self.rounding(norms(point.primal) ** 2) ** 2) & (point.gap == 0)


def weighted_distance(
    sigma: Array, C: Array, symmetric: bool = True
) -> tuple[Array, Array, Figure]:
    """W, G and the constant for which the kernel is ‖A₁₁Σ − C‖², where S = Σ^(1/2) A₁₁ Σ^(1/2)."""
    column, row = sigma[..., None], sigma[..., None, :]
    product, total = column * row, column**2 + row**2
    root = np.sqrt(product)
    if not symmetric:
        # The skew part of A₁₁ is free, and is minimised out entry by entry.
        return 2 * product / total, hermitian_part(C / row) * root, 0.0
    skew = C * column
    skew = skew - adjoint(skew)
    G = hermitian_part(C * row) * (2 * root / total)
    return total / (2 * product), G, inners(skew, skew / total) / 2
