"""The largest eigenvalue, and the least: lambda_max and lambda_min."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.terms.function import Reading
from cvxpsdp.terms.norms.largest import Largest
from cvxpsdp.terms.spectra import Eigenvalues


class LargestEigenvalue(Largest):
    """Of a Hermitian matrix."""

    name = "lambda_max"

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "lambda_max" or (M := atom.args[0]).ndim != 2 or not M.is_affine():
            return None
        frame = Block(M.shape, HERMITIAN, M.is_complex())
        # CVXPY's atom also makes its argument Hermitian.
        requires = () if M.is_hermitian() else (M == M.H,)
        function = cls(Eigenvalues(frame.size, frame), spelled="lambda_min" * (kind(M) == "negate"))
        return Reading(function, M, np.zeros(1, int), 1.0, requires)

    def restated(self, argument: cp.Expression, level: Any) -> list[cp.Constraint]:
        return [level[0] * np.eye(argument.shape[0]) >> argument]
