"""Larger models that are the pure problem once their free offset is gone."""

import numpy as np

from cvxpsdp.linear.maps import Products
from cvxpsdp.model.reduction import Reduced
from cvxpsdp.numerics.linalg import complement
from cvxpsdp.procrustes.model import Model


def short_pure_problem(reduced: Reduced) -> Model | None:
    """That problem, if it has too few columns to determine A.

    Its infimum is then usually not attained, which only the paper's reduction can deal with.
    """
    model, block = reduced.model, reduced.model.principal
    has_terms = len(reduced.scalars) or reduced.norms or model.linear.any()
    is_bare = not (has_terms or reduced.scalars.is_contradictory) and reduced.is_determined
    # The second block is the offset, and the second square pins it.
    is_bare &= len(model.space.blocks) == len(reduced.misfit.maps) == 2
    if block is None or not (is_bare and len(reduced.cones) == len(reduced.offsets) == 1):
        return None
    (cone,), (product, target) = reduced.cones.values(), reduced.misfit.residuals[0]
    if cone.block != block or cone.sign < 0 or not isinstance(product, Products):
        return None
    (part, *others), taken = product.parts, reduced.offsets[0].inverse
    is_plain = part.left is None and not (others or part.transposed) and product.weights is None
    if not is_plain or product.is_complex != block.is_complex:
        return None
    if not 0 < len(taken) - taken.shape[1] < block.shape[0]:
        return None
    rest = complement(np.linalg.qr(taken)[0])
    return Model(
        part.sides()[1] @ rest,
        product.as_grid(target) @ rest,
        constant=reduced.misfit.rest + reduced.scalars.constant,
        lower=block.unpack(-cone.offset / cone.sign) if cone.offset.any() else None,
        outer=model.outer,
    )
