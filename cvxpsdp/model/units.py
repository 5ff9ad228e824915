"""The units that a model's constraints are written in."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array


def balanced_scale(reduced: Reduction) -> Array:
    """The sizes of x that the constraints suggest, in whatever units they are written.

    Their logarithms are fitted so that the summands of each row and its constant are of one size,
    after Curtis and Reid (1972). A Hermitian block gets one size for each row, as its cone needs.
    """
    scalars = reduced.scalars
    ends = np.abs([scalars.lower, scalars.upper])
    strips = [scalars.argument.matrix()]
    constants = [np.where(np.isfinite(ends), ends, 0).max(axis=0)]
    for cone in reduced.cones.values():
        strips.append(cone.map.matrix()[cone.frame.diagonal])
        constants.append(cone.offset[cone.frame.diagonal])
    M = scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in strips])
    row, column, value = scipy.sparse.find(
        scipy.sparse.hstack([M, np.concatenate(constants)[:, None]])
    )
    sharing = scipy.sparse.block_diag([*map(_sharing, reduced.model.space.blocks), [[0]]], "csr")
    by_row = scipy.sparse.eye_array(M.shape[0], format="csr")[row]
    system = scipy.sparse.hstack([sharing[column], by_row], format="csr")
    logarithms = scipy.sparse.linalg.lsqr(system, -np.log(np.abs(value)), damp=1e-3)[0]
    return np.exp(sharing @ logarithms[: sharing.shape[1]])[:-1]


def _sharing(block: Block) -> Any:
    if block.kind != HERMITIAN:
        return scipy.sparse.eye_array(block.size)
    (i, j), rows = block.entries, scipy.sparse.eye_array(block.shape[0], format="csr")
    return rows[i] + rows[j]
