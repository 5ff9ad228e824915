"""The SVD of a wide matrix from the eigenvectors of XXᴴ, at under half the cost.

With XXᴴ = UΣ²Uᴴ and Vᴴ = Σ⁻¹UᴴX, the product UΣVᴴ is X to rounding whatever κ is. What suffers is
the orthogonality of V, by about 1e-16·κ². So the route is taken only where κ is small, and the
*defect* ‖VᴴV − I‖₂ is measured.
"""

from collections.abc import Callable

import numpy as np

from cvxpsdp.numerics.linalg import EPS, Array, adjoint, eigh, gram, norm, square_norm, svd

# For fewer rows, or fewer columns to a row, the saving does not pay for the attempts that fail.
_FROM_ROWS, _FROM_ASPECT = 100, 1.4
_CONDITION, _DEFECT = 16, 5e-13
# Where the squared residual is below this part of the fit's, the defect would show in it.
_CLOSE = 0.25
#: With BV and the rest from `project`, ‖M − BV‖² + rest is ‖M·Vᴴ − B‖² to within so many defects,
#: relatively. For a loose fit they differ by at most defect·‖M‖², and ‖M‖ ≤ ‖M − BV‖ + ‖BV‖.
DEFECTS = 1 + 1 / _CLOSE


def quick_svd(X: Array) -> tuple[Array, Array, Array, float]:
    """U, σ, Vᴴ and the defect, which is given as 0 if a true SVD had to be taken."""
    n, m = X.shape
    is_wide = n >= _FROM_ROWS and m >= _FROM_ASPECT * n
    if is_wide and _is_well_conditioned(H := gram(X)):
        values, vectors = eigh(H)
        sigma, U = np.sqrt(values[::-1]), np.ascontiguousarray(vectors[:, ::-1])
        Vh = adjoint(U / sigma) @ X
        # The power method errs low, and cannot see below its own rounding.
        defect = 2 * _largest(lambda z: Vh @ (z.conj() @ Vh).conj() - z, n) + 16 * EPS
        if defect <= _DEFECT:
            return U, sigma, Vh, defect
    return *svd(X), 0.0


def project(B: Array, Vh: Array) -> tuple[Array, float]:
    """The coordinates BV of B in the rows of a Vᴴ with a defect, and the square of what is left."""
    V = adjoint(Vh)
    BV = B @ V
    fit = square_norm(BV)
    if (rest := square_norm(B) - fit) >= _CLOSE * fit:
        return BV, rest
    # One step of refinement makes the residual orthogonal to V, as an SVD would.
    residual = BV @ Vh
    residual -= B
    correction = residual @ V
    return BV - correction, max(square_norm(residual) - square_norm(correction), 0.0)


def _is_well_conditioned(H: Array) -> bool:
    """By a Cholesky decomposition, which is far cheaper than the eigenvalues."""
    least = _largest(lambda z: H @ z, len(H)) / _CONDITION**2
    try:
        np.linalg.cholesky(H - least * np.eye(len(H)))
    except np.linalg.LinAlgError:
        return False
    return True


def _largest(apply: Callable[[Array], Array], n: int) -> float:
    """An estimate of the norm of a Hermitian map, by the power method."""
    z = np.random.default_rng(0).standard_normal(n)
    for _ in range(10):
        z = apply(z / (norm(z) or 1.0))
    return norm(z)
