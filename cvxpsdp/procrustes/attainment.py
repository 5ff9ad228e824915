"""Whether the infimum is attained.

It is exactly when the coupling vanishes on the null space of the minimiser S* (Theorem 3.1). We
know S* only to within the root of the duality gap, and the data only to rounding, so each verdict
is given when those errors cannot overturn it.
"""

import math

import numpy as np

from cvxpsdp.numerics.linalg import gram, norm, row_norms, svd
from cvxpsdp.procrustes.completion import Completion
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced


def is_attained(reduced: Reduced, point: Iterate) -> bool | None:
    """The verdict, or None if the accuracy of this point cannot give one."""
    kernel, grading, sigma = reduced.kernel, reduced.grading, reduced.sigma
    if reduced.coupling is None or not reduced.model.symmetric or reduced.coupling.size == 0:
        return True
    completion = Completion(reduced, point)
    values, vectors, unit, error, kept = completion.finest
    if grading is None:
        coupling, noise, size = reduced.coupling.core, completion.noise, kernel.size
    else:
        # The question is the same for any scaling of the rows, so each is put in its own unit.
        coupling = np.asarray(reduced.coupling) / grading.units[:, None]
        noise, size = grading.noise, 1.0
    # However bad the conditioning, nothing larger than this passes for rounding.
    negligible = math.sqrt(max(reduced.model.precision)) * size
    if norm(coupling) <= min(noise, negligible) or values[-1] > error:
        return True

    # The range of Z* lies in the null space of S*, and Σ|Z − Z*|²/W is at most the error squared.
    root = np.sqrt(sigma)[:, None]
    Y = gram(point.dual) / root
    doubt = completion.plain.error * np.sqrt(row_norms(coupling.T) ** 2 / sigma @ kernel.W)
    if (row_norms((coupling @ Y).T) > doubt + noise * row_norms(Y.T)).any():
        return False

    # What is left needs the null space of S* itself, and so a solve that is exact to rounding.
    if not completion.is_sharp:
        return None
    leak, root = completion.extend(completion.finest.factor, coupling)[1], root * unit
    sensitivity = norm(coupling @ (vectors[:, kept] / root) / values[kept]) * root.max()
    explained = noise + 3 * error * sensitivity
    if norm(leak) <= min(explained, negligible):
        return True
    if kernel.fit is not None and (values[~kept] > error / 8).any():
        return None  # within the bound on rounding, but more than rounding usually comes to
    least = norm(leak)
    if kernel.grain is not None and kernel.fit is None and error > 100 * kernel.grain.min():
        # S* is singular, but the data can tell finer than S which of its small eigenvalues is zero.
        # So the coupling must meet them all.
        strengths, count = svd(leak)[1], np.count_nonzero(~kept)
        least = strengths[count - 1] if 0 < count <= len(strengths) else 0.0
    return False if least > 4 * explained else None
