"""How large a problem will be for a conic solver, told without compiling it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.modeling.internals import PSD, PSD_ATOMS, kind


class Footprint(NamedTuple):
    """What the memory guard asks for. It errs low, so that no model that fits is refused.

    Attributes
    ----------
    orders
        Of the real semidefinite cones; 0 for one that may be sparse, which Clarabel takes apart.
    nonzeros
        In the products of a matrix variable with data.
    """

    orders: tuple[int, ...] = ()
    nonzeros: int = 0

    @property
    def is_semidefinite(self) -> bool:
        return bool(self.orders)

    @property
    def is_large(self) -> bool:
        """Whether it takes more than some tens of megabytes."""
        return self.nonzeros > 10**5 or sum(order**4 for order in self.orders) > 30**4


def footprint(problem: cp.Problem) -> Footprint:
    """That of a semidefinite problem; any other has none."""
    nodes = list(_nodes(problem))
    orders = [_order(node) for node in nodes if _is_cone(node)]
    if not orders:
        return Footprint()
    return Footprint(tuple(orders), sum(_nonzeros(node) for node in nodes))


def _nodes(problem: cp.Problem) -> Iterator[Any]:
    seen, pending = set(), [problem.objective, *problem.constraints]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending += getattr(node, "args", ())
            yield node


def _is_cone(node: Any) -> bool:
    if isinstance(node, cp.Variable):
        return bool(node.attributes["PSD"] or node.attributes["NSD"])
    return type(node) is PSD or (type(node) in PSD_ATOMS and not node.is_constant())


def _order(cone: Any) -> int:
    """That of the largest block that a whole matrix variable makes dense."""
    matrices = cone.args or [cone]
    limit = max(max(matrix.shape[-2:], default=1) for matrix in matrices)
    whole = [
        min(*variable.shape[-2:], limit)
        for variable in cone.variables()
        if variable.ndim >= 2 and not (variable.attributes["diag"] or variable.sparse_idx)
    ]
    return max(whole, default=0) * (1 + any(matrix.is_complex() for matrix in matrices))


def _nonzeros(node: Any) -> int:
    if kind(node) != "matmul":
        return 0
    for side, (factor, data) in enumerate((node.args, node.args[::-1])):
        while kind(factor) in ("permute", "negate", "conj"):
            factor = factor.args[0]
        if isinstance(factor, cp.Variable) and data.is_constant() and factor.ndim == data.ndim == 2:
            if factor.attributes["diag"] or factor.sparse_idx:
                return 0
            value = data.value
            count = value.nnz if scipy.sparse.issparse(value) else np.count_nonzero(value)
            return int(count) * node.shape[side] * (1 + node.is_complex())
    return 0
