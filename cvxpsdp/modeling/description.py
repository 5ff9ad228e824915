"""The variables and terms of a larger model, in words."""

from collections import Counter

import cvxpy as cp
import numpy as np

from cvxpsdp.linear.maps import Entrywise, Map, Products
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Block
from cvxpsdp.model.model import Cone
from cvxpsdp.model.reduction import Reduced
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.reading.larger import LargerMatch

# Of a longer list of variables, only so many are named.
_MOST_NAMED = 6


def describe(match: LargerMatch, reduced: Reduced) -> str:
    """A line each for the variables, the objective and the constraints."""
    model, scalars = reduced.model, reduced.scalars
    names = {match.coordinates.blocks[each.id]: each for each in match.statements.variables}
    variables = [_variable(variable, block, reduced) for block, variable in names.items()]
    if len(variables) > _MOST_NAMED:
        variables[_MOST_NAMED - 1 :] = [f"{len(variables) - _MOST_NAMED + 1} more"]

    costs = [_squares(each, target, reduced) for each, target in model.misfit.residuals]
    costs += ["a linear term"] * bool(model.linear.any())
    costs += _counted(int(np.count_nonzero(scalars.weight)), "absolute value")
    costs += _counted(sum(int((each.weight > 0).sum()) for each in model.norms), "norm")
    cones = Counter(map(_cone, reduced.cones.values()))
    constraints = [
        text if count == 1 else f"{text} ({count} times)" for text, count in cones.items()
    ]
    constraints += _scalar_constraints(scalars)
    balls = sum(int(np.isfinite(each.radius).sum()) for each in model.norms)
    constraints += _counted(balls, "bounded norm")
    lines = [
        "A larger model around PSD Procrustes.",
        f"Variables: {'; '.join(variables)}.",
        f"Objective: {'the root of ' * model.outer.root}{' + '.join(costs) or 'a constant'}.",
        f"Constraints: {', '.join(constraints)}.",
    ]
    if reduced.data is not None:
        n, m = reduced.data.sides()[1].shape
        lines.append(f"X is {n} x {m}, of rank {reduced.rank}.")
    if reduced.faces:
        lines.append("The constraints leave a cone no interior, so its face is used.")
    return "\n".join(lines)


def _variable(variable: cp.Variable, block: Block, reduced: Reduced) -> str:
    kind = "Hermitian" if block.is_complex else "symmetric"
    kind = {HERMITIAN: kind, GENERAL: "complex" if block.is_complex else "real"}.get(
        block.kind, f"skew-{kind}"
    )
    shape = " x ".join(map(str, variable.shape)) or "scalar"
    is_gone = any(each.part.block == block for each in reduced.offsets)
    return f"{variable.name()} ({kind}, {shape}{', eliminated exactly' * is_gone})"


def _squares(each: Map, target: np.ndarray, reduced: Reduced) -> str:
    if isinstance(each, Products):
        if len(each.parts) > 1:
            product = f"a sum of {len(each.parts)} matrix products"
        else:
            product = "A @ X" if each.parts[0].left is None else "P @ A @ X"
        return f"||{product} - B||^2" if each.weights is None else f"||H * ({product} - B)||^2"
    if not isinstance(each, Entrywise):
        return f"the squares of {each.shape[0]:,} linear measurements"
    block, weights = reduced.model.principal, each.weights
    if block is None or not _is_span(each, block):
        return f"the weighted squares of {len(weights):,} entries"
    residual = "A - G" if target.any() else "A"
    if np.ptp(weights) > 1e-12 * weights[0]:
        return f"||H * ({residual})||^2"
    return f"{weights[0] ** 2:g} ||{residual}||^2".removeprefix("1 ")


def _is_span(each: Entrywise, block: Block) -> bool:
    return isinstance(each.index, slice) and each.index == block.span


def _cone(cone: Cone) -> str:
    n = cone.frame.shape[0]
    if cone.block is None:
        return f"a PSD expression of order {n}"
    if cone.sign < 0:
        return f"a semidefinite upper bound of order {n}"
    return (
        f"a semidefinite lower bound of order {n}"
        if cone.offset.any()
        else f"a PSD matrix of order {n}"
    )


def _scalar_constraints(scalars: Scalars) -> list[str]:
    is_fixed, k = scalars.is_fixed, len(scalars.index)
    is_bounded = (np.isfinite(scalars.lower) | np.isfinite(scalars.upper)) & ~is_fixed
    return [
        *_counted(is_fixed[:k].sum(), "fixed entry"),
        *_counted(is_bounded[:k].sum(), "bounded entry"),
        *_counted(is_fixed[k:].sum(), "linear equality"),
        *_counted(is_bounded[k:].sum(), "linear inequality"),
    ]


def _counted(count: int, noun: str) -> list[str]:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return [f"{count:,} {noun if count == 1 else plural}"] if count else []
