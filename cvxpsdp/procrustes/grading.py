"""How rounding reaches the reduced problem, when the rows of the data are in different units.

Each row of X and of B is then known to its own last digit. That is far more than a bound on the
norm of the error can say, and the verdicts on the small rows depend on it.
"""

from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.decomposition import Decomposition
from cvxpsdp.numerics.linalg import EPS, Array, norm, row_norms
from cvxpsdp.procrustes.coupling import Coupling


class Grading(NamedTuple):
    """Bounds on the effect of rounding in the data, and in the SVD.

    Attributes
    ----------
    blur
        The error in each row of UᴴX.
    tilt
        The error in C that comes from the turning of the range of X.
    leverage, drift
        As `blur` over σ, and `tilt`, for the error of the SVD alone: the data is taken as exact.
    grain
        Entry (i, j) of the kernel's G is known to √(grainᵢ·grainⱼ).
    units, noise
        The natural size of each row of the coupling, and the error in the coupling once its rows
        are divided by that.
    """

    blur: Array
    tilt: float
    leverage: Array
    drift: float
    grain: Array
    units: Array
    noise: float

    @classmethod
    def of(
        cls, X: Decomposition, B: Array, coupling: Coupling | None, precision: tuple[float, float]
    ) -> "Grading":
        """For the decomposition of a graded X, of rank 1 or more."""
        assert X.scales is not None and X.errors is not None
        (eps_X, eps_B), sigma, weights = precision, X.sigma, np.abs(X.U)
        errors = np.maximum(X.errors, eps_X * X.scales)
        blur = errors @ weights
        leverage = blur / sigma

        # A change dX acts as a change A·dX in B, and turns V towards what B has outside its range.
        BV, sizes = B @ X.Vh.conj().T, row_norms(B)
        outside = row_norms(B - BV @ X.Vh)
        noise = 4 * (eps_B * sizes + row_norms(BV * leverage) + leverage.max() * outside)
        both = np.stack([errors, X.errors])
        tilt, drift = (
            0 * both[:, : len(sigma)] if coupling is None else both @ np.abs(coupling) / sigma
        )
        own = X.errors @ weights / sigma

        # An entry of U that should be 0 is still only as exact as its neighbours in size.
        weights += _closeness(X.scales, sigma)
        in_C = noise @ weights
        grain = _closeness(sigma, sigma) @ (in_C + 4 * tilt)
        units = _positive(sizes + weights @ (sizes @ weights))
        relative = norm((noise + weights @ in_C) / units)
        return cls(blur, norm(tilt), own, norm(drift), _positive(grain), units, relative)


def _closeness(a: Array, b: Array) -> Array:
    """The smaller over the larger, for each pair."""
    return np.minimum.outer(a, b) / np.maximum.outer(a, b)


def _positive(sizes: Array) -> Array:
    """Sizes that can be divided by."""
    return np.maximum(sizes, EPS**4 * (sizes.max() or 1.0))
