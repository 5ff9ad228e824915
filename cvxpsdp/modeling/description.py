"""The variables and terms of a larger model, in words."""

from collections import Counter

import cvxpy as cp
import numpy as np

from cvxpsdp.linear.argument import Argument, Strip
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.linear.maps import Entrywise, Part, Products
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Block
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.modeling.recognition import Match
from cvxpsdp.terms.interface import Cone

# Of a longer list of variables, only so many are named.
_MOST_NAMED = 6


def describe(match: Match, reduced: Reduction) -> str:
    """A line each for the variables, the objective and the constraints."""
    model, written = reduced.model, match.structure.written
    names = dict(zip(model.space.blocks, written.variables, strict=True))
    variables = [_variable(variable, block, reduced) for block, variable in names.items()]
    variables += [f"{each.variable.name()} (substituted)" for each in written.definitions]
    if len(variables) > _MOST_NAMED:
        variables[_MOST_NAMED - 1 :] = [f"{len(variables) - _MOST_NAMED + 1} more"]

    costs = []
    for strip in model.misfit.strips:
        merged = Compressed(Argument([strip], model.space.size), None)
        is_entrywise = not (merged.counts or isinstance(strip.map, Products))
        costs += [
            _squares(each, reduced, names)
            for each in (merged.short.strips if is_entrywise else [strip])
        ]
    costs += ["a linear term"] * bool(model.linear.any())
    constraints = []
    for each, (numbers, _) in zip(reduced.terms, reduced.sources, strict=True):
        paid, required = each.term.words()
        costs += paid
        constraints += (
            [_cone(reduced.cones[k]) for k in numbers] if each.cone and required else required
        )
    constraints = [
        text if n == 1 else f"{text} ({n} times)" for text, n in Counter(constraints).items()
    ]
    lines = [
        "A larger model around PSD Procrustes.",
        f"Variables: {'; '.join(variables)}.",
        f"Objective: {'the root of ' * model.outer.root}{' + '.join(costs) or 'a constant'}.",
        f"Constraints: {', '.join(constraints) or 'none'}.",
    ]
    if reduced.data is not None:
        n, m = reduced.data[1].sides()[1].shape
        lines.append(f"X is {n} x {m}, of rank {reduced.rank}.")
    if reduced.faces:
        lines.append("The constraints leave a cone no interior, so its face is used.")
    return "\n".join(lines)


def _variable(variable: cp.Variable, block: Block, reduced: Reduction) -> str:
    kind = "Hermitian" if block.is_complex else "symmetric"
    kind = {HERMITIAN: kind, GENERAL: "complex" if block.is_complex else "real"}.get(
        block.kind, f"skew-{kind}"
    )
    shape = " x ".join(map(str, variable.shape)) or "scalar"
    is_gone = any(part.block == block for each, _ in reduced.offsets for part in each.parts)
    return f"{variable.name()} ({kind}, {shape}{', eliminated exactly' * is_gone})"


def _product(part: Part, names: dict[Block, cp.Variable], principal: Block | None) -> str:
    variable = names[part.block]
    name = "A" if part.block == principal else variable.name()
    if min((*variable.shape, 2)) == 1 or variable.ndim < 2:
        return f"the offset {name}"
    sides = "P @ " * (part.left is not None), " @ X" * (part.right is not None)
    return f"{sides[0]}{name}{'.T' * part.transposed}{sides[1]}"


def _squares(strip: Strip, reduced: Reduction, names: dict[Block, cp.Variable]) -> str:
    each, target = strip
    if isinstance(each, Products):
        product = " + ".join(_product(part, names, reduced.model.principal) for part in each.parts)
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
