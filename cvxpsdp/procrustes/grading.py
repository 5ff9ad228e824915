"""How rounding reaches the reduced problem, when the rows of the data are in different units.

Each row of X and of B is then known to its own last digit. That is far more than a bound on the
norm of the error can say, and the verdicts on the small rows depend on it.
"""

from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.decomposition import Decomposition
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, row_norms
from cvxpsdp.numerics.stacks import Figure, figure, greater, norms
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
    tilt: Figure
    leverage: Array
    drift: Figure
    grain: Array
    units: Array
    noise: Figure

    @classmethod
    def of(
        cls, X: Decomposition, B: Array, coupling: Coupling | None, precision: tuple[float, float]
    ) -> "Grading":
        """For the decomposition of a graded X, of rank 1 or more; or of a stack of them."""
        assert X.scales is not None and X.errors is not None
        (eps_X, eps_B), sigma, weights = precision, X.sigma, np.abs(X.U)
        errors = np.maximum(X.errors, eps_X * X.scales)
        blur = _times(errors, weights)
        leverage = blur / sigma

        # A change dX acts as a change A·dX in B, and turns V towards what B has outside its range.
        BV, sizes = B @ adjoint(X.Vh), row_norms(B)
        outside = leverage.max(axis=-1, keepdims=True) * row_norms(B - BV @ X.Vh)
        noise = 4 * (eps_B * sizes + row_norms(BV * leverage[..., None, :]) + outside)
        tilt = drift = np.zeros_like(sigma)
        if coupling is not None:
            tilt, drift = np.stack([errors, X.errors]) @ np.abs(coupling) / sigma
        own = _times(X.errors, weights) / sigma

        # An entry of U that should be 0 is still only as exact as its neighbours in size.
        weights += _closeness(X.scales, sigma)
        in_C = _times(noise, weights)
        grain = _positive(_times(in_C + 4 * tilt, _closeness(sigma, sigma)))
        units = _positive(sizes + _times(_times(sizes, weights), weights.mT))
        relative = _length((noise + _times(in_C, weights.mT)) / units)
        return cls(blur, _length(tilt), own, _length(drift), grain, units, relative)


def proven(
    bound: Figure,
    size: Figure,
    sigma: Array,
    C: Array,
    coupling: Coupling | None,
    grading: Grading | None,
) -> Figure:
    """A bound on the kernel, lowered by what the error of the SVD may have added to it.

    With rows of like size that is a relative 1e-16·κ, and matters only close to an exact fit.
    """
    if grading is not None:
        matters, leverage, tilt = True, grading.leverage, grading.drift
    elif np.count_nonzero(matters := bound <= (1e-6 * size) ** 2):
        leverage, tilt = EPS * row_norms(sigma)[..., None] / sigma, 0.0
    else:
        return bound
    # The error dX moves the residual by A·dX, and AX is B up to the residual.
    root = bound**0.5
    moved = norms(C * leverage[..., None, :]) + root * leverage.max(axis=-1) + tilt
    if coupling is not None:
        moved += norms(coupling.core * leverage)
    return figure(np.where(matters, greater(root - 2 * moved, 0.0) ** 2, bound))


def _times(vector: Array, M: Array) -> Array:
    return (vector[..., None, :] @ M)[..., 0, :]


def _length(vector: Array) -> Figure:
    return figure(row_norms(vector))


def _closeness(a: Array, b: Array) -> Array:
    """The smaller over the larger, for each pair."""
    a, b = a[..., None], b[..., None, :]
    return np.minimum(a, b) / np.maximum(a, b)


def _positive(sizes: Array) -> Array:
    """Sizes that can be divided by."""
    largest = sizes.max(axis=-1, keepdims=True)
    return np.maximum(sizes, EPS**4 * np.where(largest > 0, largest, 1.0))
