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
    variables = [_variable(names, block, reduced) for block in names]
    variables += [
        f"{each.variable.name()} (replaced by its formula)" for each in written.definitions
    ]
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
        "A larger model (more than a plain fit of A @ X to B), and all of it is built in.",
        f"Variables: {'; '.join(variables)}.",
        f"Objective: {'the root of ' * model.outer.root}{' + '.join(costs) or 'a constant'}.",
        f"Constraints: {', '.join(constraints) or 'none'}.",
    ]
    if reduced.data is not None:
        n, m = reduced.data[1].sides()[1].shape
        lines.append(f"X is {n} x {m}, of rank {reduced.rank}.")
    if reduced.faces:
        lines.append(
            "The constraints force a PSD matrix to be singular, so it is fitted in the subspace "
            "that they leave."
        )
    return "\n".join(lines)


def _variable(names: dict[Block, cp.Variable], block: Block, reduced: Reduction) -> str:
    variable, kind = names[block], "Hermitian" if block.is_complex else "symmetric"
    kind = {HERMITIAN: kind, GENERAL: "complex" if block.is_complex else "real"}.get(
        block.kind, f"skew-{kind}"
    )
    shape = " x ".join(map(str, variable.shape)) or "scalar"
    is_gone = any(part.block == block for each, _ in reduced.offsets for part in each.parts)
    return f"{reduced.model.labels[block]} ({kind}, {shape}{', eliminated exactly' * is_gone})"


def _product(part: Part, names: dict[Block, cp.Variable], reduced: Reduction, data: str) -> str:
    variable, name = names[part.block], reduced.model.labels[part.block]
    if min((*variable.shape, 2)) == 1 or variable.ndim < 2:
        return f"the offset {name}"
    sides = "P @ " * (part.left is not None), f" @ {data}" * (part.right is not None)
    return f"{sides[0]}{name}{'.T' * part.transposed}{sides[1]}"


def _squares(strip: Strip, reduced: Reduction, names: dict[Block, cp.Variable]) -> str:
    each, target = strip
    if isinstance(each, Products):
        # Each product has data of its own. That of the main matrix is X.
        parts = sorted(each.parts, key=lambda part: part.block != reduced.model.principal)
        product = " + ".join(
            _product(part, names, reduced, f"X{k + 1}" if k else "X")
            for k, part in enumerate(parts)
        )
        return f"||{product} - B||^2" if each.weights is None else f"||H * ({product} - B)||^2"
    if not isinstance(each, Entrywise):
        return f"the squares of {each.shape[0]:,} linear measurements"
    block, weights = reduced.model.principal, each.weights
    if block is None or not _is_span(each, block):
        return f"the weighted squares of {len(weights):,} entries"
    residual = reduced.model.labels[block] + " - G" * bool(target.any())
    if np.ptp(weights) > 1e-12 * weights[0]:
        return f"||H * ({residual})||^2"
    return f"{weights[0] ** 2:g} ||{residual}||^2".removeprefix("1 ")


def _is_span(each: Entrywise, block: Block) -> bool:
    return isinstance(each.index, slice) and each.index == block.span


def _cone(cone: Cone) -> str:
    n = cone.frame.shape[0]
    if cone.block is None:
        return f"a PSD {n} x {n} expression"
    if cone.sign < 0:
        return f"an upper bound (<<) on a {n} x {n} matrix"
    return (
        f"a lower bound (>>) on a {n} x {n} matrix"
        if cone.offset.any()
        else f"a PSD {n} x {n} matrix"
    )
