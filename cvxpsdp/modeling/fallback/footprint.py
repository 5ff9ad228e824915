"""How large a problem will be for a conic solver, told without compiling it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import stored
from cvxpsdp.expressions.internals import PSD, PSD_ATOMS, kind


class Footprint(NamedTuple):
    """What the memory guard asks for. It errs low, so that no model that fits is refused.

    Attributes
    ----------
    orders
        Of the real semidefinite cones; 0 for one that may be sparse, which Clarabel takes apart.
    nonzeros
        In the products of a whole variable with data.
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
    orders = tuple(map(_order, cones(problem)))
    return Footprint(orders, sum(map(_nonzeros, _nodes(problem, _drops_entries))) if orders else 0)


def cones(problem: cp.Problem) -> list[Any]:
    """The variables, constraints and atoms that become semidefinite cones."""
    return list(filter(_is_cone, _nodes(problem)))


def _nodes(problem: cp.Problem, stops_at: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    seen, pending = set(), [problem.objective, *problem.constraints]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending += () if stops_at(node) else getattr(node, "args", ())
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
        if variable.ndim >= 2 and _is_whole(variable)
    ]
    return max(whole, default=0) * (1 + any(matrix.is_complex() for matrix in matrices))


def _drops_entries(node: Any) -> bool:
    """Whether less of a product under this node may reach the solver, as under a trace."""
    is_reducing = kind(node) in ("sum", "trace", "select", "diagonal", "matmul", "multiply")
    return is_reducing and node.is_affine()


def _nonzeros(node: Any) -> int:
    if kind(node) != "matmul" or not all(arg.size and arg.ndim in (1, 2) for arg in node.args):
        return 0
    left, right = node.args
    factor, data = (right, left) if left.is_constant() else (left, right)
    while kind(factor) in ("permute", "negate", "conj"):
        factor = factor.args[0]
    if not (isinstance(factor, cp.Variable) and _is_whole(factor) and data.is_constant()):
        return 0
    value = stored(data)
    count = value.nnz if scipy.sparse.issparse(value) else np.count_nonzero(value)
    return int(count * (factor.size // right.shape[0]) * (1 + node.is_complex()))


def _is_whole(variable: cp.Variable) -> bool:
    return not variable.attributes["diag"] and variable.sparse_idx is None
