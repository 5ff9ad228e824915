"""The PSDP objective and its infimum, as CVXPY expressions."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import Atom, register_semidefinite_atom
from cvxpsdp.inputs.data import as_data, check_same_shape
from cvxpsdp.inputs.labels import aligned, labels
from cvxpsdp.inputs.validation import as_matrix
from cvxpsdp.numerics.linalg import Array, gram, svd
from cvxpsdp.numerics.spectrum import numerical_rank
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.procrustes.model import Model
from cvxpsdp.results.procrustes import ProcrustesDetails
from cvxpsdp.results.result import PSDPResult, warn
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import Options


def psdp_loss(A: Any, X: Any, B: Any) -> cp.Expression:
    r"""The sum of squared errors of a fit, as a CVXPY expression.

    This is :math:`\|AX - B\|_F^2`, with a check of the shapes, and is convex in affine A and B.
    It is made of CVXPY's own atoms, so DCP and DPP analysis, gradients and quadratic objectives
    work as they do for those. It does not constrain A.

    Parameters
    ----------
    A : (p, n) expression or array_like
        The matrix to fit.
    X : (n, m) array_like or constant expression
        The inputs, one measurement in each column.
    B : (p, m) expression or array_like
        The outputs. A 1-D X or B is one column. Data frames are matched by label, as in `solve`.

    Returns
    -------
    cvxpy.Expression
        A scalar.
    """
    B = aligned("B", B, labels(X, 0), labels(X, 1))
    A, X, B = _as_expression("A", A), _as_expression("X", X), _as_expression("B", B)
    if A.shape[1] != X.shape[0]:
        hint = " X.T would fit: each column is one measurement." * (A.shape[1] == X.shape[1])
        raise ValueError(f"A @ X is not defined: A is {A.shape} and X is {X.shape}.{hint}")
    shape = (A.shape[0], X.shape[1])
    if B.shape != shape:
        hint = " B.T would fit." * (B.shape[::-1] == shape)
        raise ValueError(f"B must have the shape {shape} of A @ X, but is {B.shape}.{hint}")
    return cp.sum_squares(A @ X - B)


def psdp_infimum(X: Any, B: Any) -> cp.Expression:
    r"""How well a PSD matrix can map X to B, as a CVXPY expression in B.

    This is :math:`\inf_{A \succeq 0} \|AX - B\|_F^2`, which is convex in an affine B. Its value
    and gradient come from the built-in solver. In a problem it stands for a PSD variable with as
    many rows as X has rank, over which the minimum is attained even where no A attains it.

    Parameters
    ----------
    X : (n, m) array_like or constant expression
        A problem is not DPP if X depends on a Parameter.
    B : (n, m) expression or array_like
        A 1-D X or B is one column. If either is complex, A is Hermitian. Data frames are
        matched by label, as in `solve`.

    Returns
    -------
    cvxpy.Expression
        A scalar.

    Examples
    --------
    >>> import cvxpsdp
    >>> float(cvxpsdp.psdp_infimum([1, 0], [-2, 1]).value)
    4.0
    """
    B = aligned("B", B, labels(X, 0), labels(X, 1))
    X, B = _as_expression("X", X), _as_expression("B", B)
    check_same_shape(X.shape, B.shape)
    if X.is_complex() or B.is_complex():
        # The real embedding counts each entry twice, and has a minimiser of the same pattern.
        return PSDPInfimum(_embedded(X), _embedded(B)) / 2
    return PSDPInfimum(X, B)


def _as_expression(name: str, value: Any) -> cp.Expression:
    if not isinstance(value, cp.Expression):
        matrix = np.asarray(as_matrix(name, value))
        return cp.Constant(matrix.astype(complex if np.iscomplexobj(matrix) else float))
    if value.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D, but has shape {value.shape}.")
    return value if value.ndim == 2 else cp.reshape(value, (value.size, 1), order="F")


def _embedded(M: cp.Expression) -> cp.Expression:
    real, imag = (cp.real(M), cp.imag(M)) if M.is_complex() else (M, np.zeros(M.shape))
    return cp.bmat([[real, -imag], [imag, real]])


class PSDPInfimum(Atom):
    """`psdp_infimum` for real matrices of one shape."""

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        # Under DPP analysis a Parameter is not constant, which is right: the cone depends on X.
        return bool(self.args[0].is_constant())

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> np.float64:
        return np.float64(_solve(*as_data(*values)).infimum)

    def _grad(self, values: list[Any]) -> list[Any]:
        """2(B − AX) in the limit, which exists even where A does not."""
        X, B = as_data(*values)
        details = _solve(X, B)._details
        assert isinstance(details, ProcrustesDetails)
        reduced, point = details.diagnosis.reduced, details.diagnosis.point
        rows = reduced.U @ gram(point.primal / np.sqrt(reduced.sigma)[:, None])
        if reduced.coupling is not None:
            rows += reduced.coupling / reduced.sigma
        gradient = 2 * (B - reduced.unit_A * rows @ (reduced.U.T @ X))
        by_X = scipy.sparse.csc_array((X.size, 1)) if self.args[0].is_constant() else None
        return [by_X, scipy.sparse.csc_array(gradient.reshape(-1, 1, order="F"))]

    @staticmethod
    def expand(X: cp.Expression, B: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """‖YVᵀ − B‖², where Y stands for AUΣ: free, but for UᵀY = A₁₁Σ with A₁₁ ⪰ 0."""
        data = constant(X)
        U, sigma, Vh = svd(data)
        r = numerical_rank(sigma, data.shape)
        if r == 0:
            return cp.sum_squares(B), []
        # CVXPY may already have dealt with variable attributes, so symmetry is built from entries.
        entry = np.zeros((r, r), dtype=int)
        entry[np.triu_indices(r)] = entry.T[np.triu_indices(r)] = np.arange(r * (r + 1) // 2)
        pick = scipy.sparse.csc_array((np.ones(r * r), (np.arange(r * r), entry.ravel())))
        S = cp.reshape(pick @ cp.Variable(pick.shape[1]), (r, r), order="F")
        Y = cp.Variable((len(U), r))
        balance = np.sqrt(sigma[:r] / sigma[:r, None])
        return cp.sum_squares(Y @ Vh[:r] - B), [cp.multiply(balance, S) == U[:, :r].T @ Y, S >> 0]


def _solve(X: Array, B: Array) -> PSDPResult:
    # The gradient is only as accurate as the root of the gap.
    with threads_for(X.shape):
        result = run(Model(X, B), Options(tol=1e-14))
    if result.gap > Options.tol:
        warn(result, expected=True)
    return result


register_semidefinite_atom(PSDPInfimum)
