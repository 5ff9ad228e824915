"""The reduction of a stack of small problems, for the members whose X has full row rank.

Those have no coupling, so each is attained, by one matrix, and all have kernels of one order.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.decomposition import decompose_stack, is_graded
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_gram, power_of_four, row_norms
from cvxpsdp.numerics.stacks import norms, take
from cvxpsdp.procrustes.grading import Grading, proven
from cvxpsdp.procrustes.kernel import Kernel, weighted_distance
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import is_in_range


class Standard(NamedTuple):
    """Members as the plain problem min ‖AX − B‖² over A ⪰ 0, with X and B of order 1.

    Attributes
    ----------
    members
        Their places in the stack that was given.
    size
        The norm of the data, against which rounding is judged.
    unit_A, unit_f
        Of A − lower, and of the objective.
    """

    members: Array
    X: Array
    B: Array
    size: Array
    unit_A: Array
    unit_f: Array


class ReducedStack(NamedTuple):
    """As `Reduced`, with a first axis over the members."""

    data: Standard
    U: Array
    sigma: Array
    C: Array
    kernel: Kernel
    grading: Grading | None

    def proven(self, bound: Array) -> Array:
        """See `Reduced.proven`."""
        return proven(bound, self.data.size, self.sigma, self.C, None, self.grading)

    def matrix(self, primal: Array) -> tuple[Array, Array]:
        """A for a factor of S, and its objective as measured on the data."""
        A = hermitian_gram(self.U @ (primal / np.sqrt(self.sigma)[..., None]))
        return A, norms(A @ self.data.X - self.data.B) ** 2


def reduce_stack(model: Model) -> Iterator[ReducedStack]:
    """Reduce a model whose X, B and weights are stacks, in groups that may leave members out."""
    data = _standard_form(model)
    n, m = data.X.shape[1:]
    if m < n:
        return
    in_mixed_units = is_graded(row_norms(data.X))
    for graded in set(in_mixed_units.tolist()):
        group = take(data, in_mixed_units == graded)
        parts, is_good = decompose_stack(group.X, model.precision[0], graded)
        if not is_good.any():
            continue
        group, parts = take(group, is_good), take(parts, is_good)
        BV = group.B @ adjoint(parts.Vh)
        C = adjoint(parts.U) @ BV
        W, G, constant = weighted_distance(parts.sigma, C)
        if m > n:
            constant += norms(BV @ parts.Vh - group.B) ** 2
        grading = Grading.of(parts, group.B, None, model.precision) if graded else None
        kernel = Kernel(W, G, constant, group.size, grain=grading.grain if grading else None)
        yield ReducedStack(group, parts.U, parts.sigma, C, kernel, grading)


# What overflows here is out of range, and is left out.
@np.errstate(over="ignore", invalid="ignore")
def _standard_form(model: Model) -> Standard:
    dtype = complex if "c" in (model.X.dtype.kind, model.B.dtype.kind) else float
    X, B = np.asarray(model.X, dtype), np.asarray(model.B, dtype)
    if model.weights is not None:
        root = np.sqrt(model.weights, dtype=float)[:, None]
        X, B = X * root, B * root
    if model.ridge:
        count, n, _ = X.shape
        eye = np.broadcast_to(np.eye(n), (count, n, n))
        X, B = np.dstack([X, math.sqrt(model.ridge) * eye]), np.dstack([B, 0 * eye])
    shifted = B if model.lower is None else B - model.lower * X

    largest = np.stack([np.abs(M).max(axis=(1, 2)) for M in (X, shifted)])
    unit_X, unit_B = power_of_four(largest)
    X, shifted = X / unit_X[:, None, None], shifted / unit_B[:, None, None]
    size = norms(shifted)
    if model.lower is not None:
        size = np.maximum(size, norms(B / unit_B[:, None, None]))
    data = Standard(np.arange(len(X)), X, shifted, size, unit_B / unit_X, unit_B**2)
    is_held = is_in_range(data.unit_A, unit_B) & np.isfinite(largest).all(axis=0)
    return take(data, is_held & np.isfinite(size + norms(X)))
