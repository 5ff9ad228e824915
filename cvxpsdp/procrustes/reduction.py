"""From a model to the kernel: Theorem 3.1 of Gillis and Sharma, and a change of variables.

With the thin SVD X = UΣVᴴ, only the block A₁₁ = UᴴAU is constrained in a way that costs anything.
Putting A₁₁ = Σ^(-1/2) S Σ^(-1/2) keeps the cone and evens out the weights. docs/mathematics.md has
the derivation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import check_finite
from cvxpsdp.numerics import gram_route
from cvxpsdp.numerics.compression import compress
from cvxpsdp.numerics.decomposition import decompose
from cvxpsdp.numerics.linalg import (
    Array,
    adjoint,
    complement,
    hermitian_part,
    inner,
    misfit,
    norm,
    power_of_four,
    row_norms,
    square_norm,
    svd,
)
from cvxpsdp.numerics.memory import require_memory
from cvxpsdp.numerics.spectrum import Spectrum, SVDCache, numerical_rank
from cvxpsdp.numerics.stacks import Figure
from cvxpsdp.procrustes.coupling import Coupling
from cvxpsdp.procrustes.grading import Grading, proven
from cvxpsdp.procrustes.kernel import Kernel, weighted_distance
from cvxpsdp.procrustes.model import Model


@dataclass(frozen=True, eq=False)
class Reduced:
    """A model in the coordinates of the SVD of X, with the way back.

    Attributes
    ----------
    model
        The model over (A − lower) / unit_A, with its objective in units of `unit_f`, few columns,
        no weights, and arrays of its own.
    U, sigma, C
        The left singular vectors and values, with a ridge folded in, and UᴴBV.
    coupling
        (I − UUᴴ)BV, which the off-diagonal block of A must match. None if there is no such block.
    basis
        Of the subspace that A was restricted to, if it was.
    grading
        None if the rows of X are of like size.
    defect
        How far V is from orthonormal, if it came from XXᴴ; else 0.
    """

    model: Model
    lower: Array | float | None
    unit_A: float
    unit_f: float
    U: Array
    sigma: Array
    C: Array
    coupling: Coupling | None
    basis: Array | None
    spectrum: Spectrum
    kernel: Kernel
    grading: Grading | None = None
    defect: float = 0.0

    def report(self, value: float) -> float:
        """An objective value in the user's terms."""
        return self.model.outer(value * self.unit_f)

    @property
    def blur(self) -> Array | float:
        """The error that rounding leaves in each row of UᴴX."""
        if self.grading is None:
            return self.model.precision[0] * norm(self.sigma)
        return self.grading.blur

    def proven(self, bound: float) -> float:
        """A bound on the kernel, lowered by what the error of the SVD may have added to it."""
        if self.defect:
            bound -= gram_route.DEFECTS * self.defect * max(bound - self.model.constant, 0.0)
        if not (self.kernel.linear is None and self.sigma.size and 0 < bound < math.inf):
            return bound
        return proven(bound, self.kernel.size, self.sigma, self.C, self.coupling, self.grading)

    def shift(self, A: Array, sign: int) -> Array:
        """A + sign·lower."""
        if self.lower is None:
            return A
        return A + sign * _as_matrix(self.lower, len(A))

    def expand(self, factor: Array, power: float) -> Array:
        """UΣ^power·factor: −1/2 takes a factor of S to A's coordinates, and 1/2 one of Z."""
        return self.U @ (self.sigma[:, None] ** power * factor)

    def restrict(self, factor: Array, power: float) -> Array:
        """Σ^power·Uᴴ·factor, the inverse of `expand` with the opposite power."""
        return self.sigma[:, None] ** power * (adjoint(self.U) @ factor)


def reduce_model(model: Model, rcond: float | None, cache: SVDCache | None = None) -> Reduced:
    """Reduce a model to the kernel, or raise UnsupportedModelError."""
    lower, shape = model.lower, model.X.shape
    model, unit_X, unit_B, size = _standard_form(model)
    X, B, center, constant = model.X, model.B, model.center, model.constant

    basis, scales = _subspace(model), None
    if basis is not None:
        scales = row_norms(X) @ np.abs(basis)
        X, B = adjoint(basis) @ X, adjoint(basis) @ B
        constant += misfit(basis, B, model.B)
        if model.center is not None:
            center = adjoint(basis) @ model.center @ basis
            constant += model.ridge * square_norm(model.center - basis @ center @ adjoint(basis))

    parts = decompose(
        X,
        shape=shape,
        eps=model.precision[0],
        rcond=rcond,
        scales=scales,
        cache=cache,
        quick=model.linear is None,
    )
    U, sigma, V = parts.U, parts.sigma, adjoint(parts.Vh)
    if parts.defect:
        BV, rest = gram_route.project(B, parts.Vh)
    else:
        BV = B @ V
        rest = misfit(BV, parts.Vh, B) if len(sigma) < B.shape[1] else 0.0
    constant += rest
    if model.ridge:
        U, sigma, BV, rest = _add_ridge(U, sigma, BV, model.ridge, center)
        constant += rest

    C, is_short = adjoint(U) @ BV, len(sigma) < len(U)
    if is_short and model.linear is not None:
        raise UnsupportedModelError(
            f"It has a linear term, and X has rank {len(sigma)}, short of the full row rank "
            f"{len(U)} that this needs."
        )
    if basis is not None:
        U, B = basis @ U, basis @ B
    coupling = Coupling(B, V, U, C) if is_short else None

    grading = None
    if parts.scales is not None and not model.ridge:
        if basis is not None:
            spread = np.abs(basis)
            parts = parts._replace(U=U, scales=spread @ parts.scales, errors=spread @ parts.errors)
        grading = Grading.of(parts, B, coupling, model.precision)

    kernel = _kernel(model, U, sigma, C, constant, size, grading)
    units = unit_B / unit_X, unit_B**2
    return Reduced(
        model,
        lower,
        *units,
        U,
        sigma,
        C,
        coupling,
        basis,
        parts.spectrum,
        kernel,
        grading,
        parts.defect,
    )


def is_in_range(unit_A: Figure, unit_B: Figure) -> Figure:
    """Whether double precision can hold an A of this order, and the square of such a B."""
    return (unit_A > 1e-300) & (unit_A < 1e300) & (unit_B > 1e-150) & (unit_B < 1e150)


def _as_matrix(lower: Array | float, n: int) -> Array:
    return lower if isinstance(lower, np.ndarray) else lower * np.eye(n)


def _largest(M: Array | None) -> float:
    return 0.0 if M is None or M.size == 0 else float(np.abs(M).max())


def _standard_form(model: Model) -> tuple[Model, float, float, float]:
    """The model with few columns, lower bound 0, and X and B of order 1.

    Also returns the units of X and B, and the norm of the data in those units.
    """
    X, B = compress(model.X, model.B, model.weights)
    if not (np.isfinite(X).all() and np.isfinite(B).all()):  # lazy data shows its faults only now
        check_finite("X", model.X)
        check_finite("B", model.B)
    center, linear, constant = model.center, model.linear, model.constant

    unshifted = B
    if model.lower is not None:
        B = B - (model.lower @ X if isinstance(model.lower, np.ndarray) else model.lower * X)
        if model.ridge or linear is not None:
            require_memory(64 * len(X) ** 2, "A ridge with min_eig", "Drop one of the two.")
            L = _as_matrix(model.lower, len(X))
            if model.ridge:
                center = -L if center is None else center - L
            if linear is not None:
                constant += inner(linear, L)

    root = math.sqrt(model.ridge)
    unit_X = power_of_four(max(_largest(X), root))
    unit_B = power_of_four(max(_largest(B), root * _largest(center), _largest(linear) / unit_X))
    unit_A = unit_B / unit_X
    if not is_in_range(unit_A, unit_B):
        raise ValueError(
            f"X and B have entries of order {unit_X:.0e} and {unit_B:.0e}, so A or the objective "
            "would leave the range of double precision. Rescale them."
        )
    parts = (X, B, center, linear, model.nullspace)
    is_complex = any(part is not None and part.dtype.kind == "c" for part in parts)
    standard = replace(
        model,
        X=X / unit_X,
        B=np.divide(B, unit_B, dtype=complex if is_complex else float),
        weights=None,
        ridge=(root / unit_X) ** 2,
        center=None if center is None else center / unit_A,
        linear=None if linear is None else linear / unit_B / unit_X,
        constant=constant / unit_B**2,
        lower=None,
    )
    size = norm(standard.B) if B is unshifted else max(norm(standard.B), norm(unshifted / unit_B))
    if standard.center is not None:
        size = math.hypot(size, math.sqrt(standard.ridge) * norm(standard.center))
    return standard, unit_X, unit_B, size


def _subspace(model: Model) -> Array | None:
    """An orthonormal basis of a proper subspace that holds the range of the minimiser, if known."""
    n, m = model.X.shape
    if model.nullspace is not None:
        lengths = np.linalg.norm(model.nullspace, axis=0)
        U, sigma, _ = svd(model.nullspace / np.where(lengths > 0, lengths, 1))
        return complement(U[:, : numerical_rank(sigma, model.nullspace.shape)])
    is_plain = model.center is None and model.linear is None
    if model.ridge and is_plain and n > 2 * m:
        # Projecting A onto the span of the data raises neither term, so tall data stays thin.
        return np.linalg.qr(np.hstack([model.X, model.B]))[0]
    return None


def _add_ridge(
    U: Array, sigma: Array, BV: Array, ridge: float, center: Array | None
) -> tuple[Array, Array, Array, float]:
    """U, Σ and BV for the data [X, √ridge·I] and [B, √ridge·center], and the constant they add.

    The left singular vectors stay, so each column needs one plane rotation and no new SVD.
    """
    missing = len(U) - len(sigma)
    if missing:
        U = np.hstack([U, complement(U)])
        sigma, BV = np.pad(sigma, (0, missing)), np.pad(BV, ((0, 0), (0, missing)))
    root = math.sqrt(ridge)
    stacked = np.hypot(sigma, root)
    cosine, sine = sigma / stacked, root / stacked
    prior = 0.0 if center is None else root * (center @ U)
    return U, stacked, BV * cosine + prior * sine, square_norm(BV * sine - prior * cosine)


def _kernel(
    model: Model,
    U: Array,
    sigma: Array,
    C: Array,
    constant: float,
    size: float,
    grading: Grading | None,
) -> Kernel:
    """‖A₁₁Σ − C‖² + constant as a weighted distance, with the model's other terms."""
    W, G, skew = weighted_distance(sigma, C, model.symmetric)
    constant += skew
    linear = None
    if model.linear is not None:
        root = np.sqrt(np.outer(sigma, sigma))
        linear = hermitian_part(adjoint(U) @ model.linear @ U) / (2 * root)
    grain = None if grading is None or linear is not None else grading.grain
    return Kernel(W, G, constant, size, linear, grain)
