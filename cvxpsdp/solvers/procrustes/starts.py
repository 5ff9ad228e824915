"""Starting points: the paper's four, a matrix, or an earlier result."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from cvxpsdp.inputs.validation import as_square
from cvxpsdp.numerics.linalg import Array, adjoint, gram, hermitian_part, split, to_double
from cvxpsdp.procrustes.kernel import Iterate, Kernel
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.results.procrustes import ProcrustesDetails
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.gradient.descent import (
    ScaledKernel,
    certify_matrix,
    descend,
    nesterov,
)
from cvxpsdp.solvers.procrustes.selection import Selection

# Section 4.2.3 of the paper.
_BLOCK_CONDITION = 100
_BLOCK_ITERATIONS = 100


def reduced_start(reduced: Reduced, init: Any, deadline: float) -> Iterate:
    """A start for the reduced problem. The named ones are the paper's, for the data Σ and C."""
    kernel, sigma, init = reduced.kernel, reduced.sigma, _own_kind(init)
    if isinstance(init, PSDPResult):
        return _carry_over(reduced, init)
    if not isinstance(init, str):
        block = adjoint(reduced.U) @ _given(reduced, init) @ reduced.U
    elif init == "unconstrained":
        block = reduced.C / sigma
    elif init == "zero":
        return kernel.certify(kernel.G[:, :0])
    elif init == "diagonal":
        return _diagonal(kernel)
    else:
        return kernel.certify(_recursive(kernel, sigma, deadline))
    return kernel.certify(np.sqrt(sigma)[:, None] * split(hermitian_part(block))[0])


def unreduced_start(reduced: Reduced, init: Any, deadline: float) -> Iterate:
    """A start for the problem as stated."""
    model, U, sigma, init = reduced.model, reduced.U, reduced.sigma, _own_kind(init)
    if isinstance(init, PSDPResult):
        _check_result(reduced, init)
        A = _given(reduced, init.A)
    elif not isinstance(init, str):
        A = _given(reduced, init)
    elif init == "zero":
        A = np.zeros((len(U), len(U)))
    elif init == "unconstrained":
        BV = U @ reduced.C + (0 if reduced.coupling is None else np.asarray(reduced.coupling))
        A = (BV / sigma) @ adjoint(U)
    elif init == "diagonal":
        fit = (model.B * model.X.conj()).real.sum(axis=1)
        energy = (np.abs(model.X) ** 2).sum(axis=1) + model.ridge
        A = np.diag(np.divide(fit, energy, out=np.zeros(len(U)), where=energy > 0))
    else:
        A = gram(reduced.expand(_recursive(reduced.kernel, sigma, deadline), -0.5))
    return certify_matrix(reduced, A.astype(reduced.C.dtype))


def fits(reduced: Reduced, result: PSDPResult) -> bool:
    """Whether an earlier result can start this problem."""
    if not isinstance(result._details, ProcrustesDetails):
        return False
    earlier = result._details.diagnosis.reduced
    return len(earlier.U) == len(reduced.U) and np.can_cast(earlier.C.dtype, reduced.C.dtype)


def _own_kind(init: Any) -> Any:
    """Of the result of a larger model, only the matrix is of use."""
    is_foreign = isinstance(init, PSDPResult) and not isinstance(init._details, ProcrustesDetails)
    return init.A if is_foreign and init.A is not None else init


def _check_result(reduced: Reduced, result: PSDPResult) -> None:
    if not fits(reduced, result):
        n, kind = len(reduced.U), "" if np.iscomplexobj(reduced.C) else "real "
        raise ValueError(f"init must be the result of a feasible problem with a {kind}{n}×{n} A.")


def _given(reduced: Reduced, init: Any) -> Array:
    A = to_double(as_square("init", init, len(reduced.U)))
    if np.iscomplexobj(A) and not np.iscomplexobj(reduced.C):
        raise TypeError("init must be real, as X and B are, but is complex.")
    if reduced.model.flipped:
        A = adjoint(A)
    return (reduced.shift(A, -1) / reduced.unit_A).astype(reduced.C.dtype)


def _carry_over(reduced: Reduced, result: PSDPResult) -> Iterate:
    """Move an earlier primal and dual pair, and its penalty, into this problem's coordinates."""
    _check_result(reduced, result)
    assert isinstance(result._details, ProcrustesDetails)
    earlier = result._details.diagnosis
    old, point, dtype = earlier.reduced, earlier.point, reduced.C.dtype
    ratio = old.unit_A / reduced.unit_A
    primal = reduced.restrict(old.expand(point.primal, -0.5), 0.5) * math.sqrt(ratio)
    dual = reduced.restrict(old.expand(point.dual, 0.5), -0.5)
    dual *= math.sqrt(old.unit_f / reduced.unit_f / ratio)
    start = reduced.kernel.certify(primal.astype(dtype), dual.astype(dtype))
    has_same_X = np.array_equal(old.sigma, reduced.sigma) and np.array_equal(old.U, reduced.U)
    return start._replace(penalty=point.penalty, is_split=point.is_split and has_same_X)


def _diagonal(kernel: Kernel) -> Iterate:
    diagonal = kernel.target.diagonal().real
    factor = np.diag(np.sqrt(np.maximum(diagonal, 0)))[:, diagonal > 0]
    return kernel.certify(factor.astype(kernel.G.dtype))


def _recursive(kernel: Kernel, sigma: Array, deadline: float) -> Array:
    """A factor of the block-diagonal S that FGM finds on well-conditioned blocks."""
    factors = [kernel.G[:0, :0]]
    for rows in _blocks(sigma, 0, len(sigma)):
        block = kernel.block(rows)
        landscape = ScaledKernel(block, sigma[rows])
        # Stopping once the value is exact to rounding changes nothing but the time.
        monitor = Monitor(
            Selection(block), lambda point: point.gap == 0, _BLOCK_ITERATIONS, deadline=deadline
        )
        descend(landscape, nesterov(landscape), _diagonal(block), monitor)
        factors.append(monitor.best().primal)
    return scipy.linalg.block_diag(*factors)


def _blocks(sigma: Array, start: int, stop: int) -> Iterator[slice]:
    """Split where the worse of the two condition numbers is least, until all are small."""
    part = sigma[start:stop]
    if part.size == 0:
        return
    if part[0] <= _BLOCK_CONDITION * part[-1]:
        yield slice(start, stop)
        return
    cut = start + 1 + int(np.maximum(part[0] / part[:-1], part[1:] / part[-1]).argmin())
    yield from _blocks(sigma, start, cut)
    yield from _blocks(sigma, cut, stop)
