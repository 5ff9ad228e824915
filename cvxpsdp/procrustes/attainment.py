"""Whether the infimum is attained.

It is exactly when the coupling vanishes on the null space of the minimiser S* (Theorem 3.1). We
know S* only to within the root of the duality gap, and the data only to rounding, so each verdict
is given when those errors cannot overturn it.
"""

import math

import numpy as np

from cvxpsdp.numerics.linalg import adjoint, eigh, gram, norm
from cvxpsdp.procrustes.completion import Completion
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced


def is_attained(reduced: Reduced, point: Iterate) -> bool | None:
    """The verdict, or None if the accuracy of this point cannot give one."""
    coupling, kernel = reduced.coupling, reduced.kernel
    if coupling is None or not reduced.model.symmetric or coupling.size == 0:
        return True
    completion = Completion(reduced, point)
    noise, error = completion.noise, math.sqrt(point.excess) + completion.zero
    # However bad the conditioning, nothing larger than this passes for rounding.
    negligible = math.sqrt(max(reduced.model.precision)) * kernel.size
    if norm(coupling) <= min(noise, negligible) or completion.values[-1] > error:
        return True

    # The range of Z* lies in the null space of S*, and this Y is within error/σ_r of Y*.
    sigma = reduced.sigma
    Y = gram(point.dual / np.sqrt(sigma)[:, None])
    strength = math.sqrt(eigh(gram(adjoint(coupling)))[0][-1])
    if norm(coupling @ Y) > strength * error / sigma[-1] + noise * norm(Y):
        return False

    # What is left needs the null space of S* itself, and so a solve that is exact to rounding.
    if not completion.is_sharp:
        return None
    Q, values = completion.vectors[:, completion.kept], completion.values[completion.kept]
    leak = norm(completion.extend(Q * np.sqrt(values))[1])
    sensitivity = norm(coupling @ (Q / np.sqrt(sigma)[:, None]) / values) * math.sqrt(sigma[0])
    explained = noise + 3 * error * sensitivity
    if leak <= min(explained, negligible):
        return True
    return False if leak > 4 * explained else None
