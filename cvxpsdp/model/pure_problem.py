"""Larger models that are the pure problem once their free offset is gone."""

import numpy as np

from cvxpsdp.linear.maps import Products
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import complement
from cvxpsdp.procrustes.model import Model


def short_pure_problem(reduced: Reduction) -> Model | None:
    """That problem, if it has too few columns to determine A.

    Its infimum is then usually not attained, which only the paper's reduction can deal with.
    """
    model, block = reduced.model, reduced.model.principal
    has_terms = len(reduced.terms) > 1 or model.linear.any() or reduced.scalars.is_contradictory
    is_bare = not has_terms and reduced.is_determined and len(reduced.offsets) == 1
    # The second block is the offset, and the second square pins it.
    is_bare &= len(model.space.blocks) == len(reduced.misfit.maps) == 2
    if block is None or not is_bare or len(reduced.cones) != 1 or reduced.terms[0].term.has_cost:
        return None
    (cone,), (product, target) = reduced.cones.values(), reduced.misfit.strips[0]
    if cone.block != block or cone.sign < 0 or not isinstance(product, Products):
        return None
    (part, *others), taken = product.parts, reduced.offsets[0][0].inverse
    is_plain = part.left is None and not (others or part.transposed) and product.weights is None
    if not is_plain or product.is_complex != block.is_complex:
        return None
    if not 0 < len(taken) - taken.shape[1] < block.shape[0]:
        return None
    rest = complement(np.linalg.qr(taken)[0])
    return Model(
        part.sides()[1] @ rest,
        product.as_grid(target) @ rest,
        constant=reduced.constant,
        lower=block.unpack(-cone.offset / cone.sign) if cone.offset.any() else None,
        outer=model.outer,
    )
