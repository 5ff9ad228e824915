"""Squares, however they are spelled: square, sum_squares, a squared norm, and quad_form."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.internals import kind
from cvxpsdp.expressions.sums import Squares, Summand, as_squares
from cvxpsdp.inputs.refusals import UnsupportedValueError
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part, null_and_range, row_norms
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.function import Function, Reading
from cvxpsdp.terms.spectra import Moduli


class Square(Function):
    """σ². As a cost it joins the misfit."""

    name = "square"
    is_square = True

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) == "quad_form":
            return cls._of_form(*atom.args)
        if kind(atom) == "quad_over_lin" and atom.args[1].is_constant():
            inner = as_squares(
                Summand(atom.copy([atom.args[0], cp.Constant(1)]), np.ones(atom.shape))
            )
        else:
            inner = (
                _weighted(atom, 1.0) if kind(atom) == "power" and not atom.p.parameters() else None
            )
        if not inner:
            return None

        def factor() -> float:
            if (squares := _weighted(atom, 1.0)) is None:
                raise UnsupportedValueError("It divides squares by a number that is not positive.")
            return float(squares.weights.flat[0])

        entry, length = np.zeros(1, int), inner.affine.size << inner.affine.is_complex()
        if atom.size > 1:  # its weights tell which entry of the atom each square belongs to
            labels = _weighted(atom, np.arange(1, atom.size + 1).reshape(atom.shape) / factor())
            assert labels is not None
            entry = np.rint(labels.weights).astype(int).ravel() - 1
            length //= len(entry)
        is_fixed = not _has_parameters_outside(atom, inner.affine)
        function = cls(Moduli(length, length))
        return Reading(function, inner.affine, entry, factor() if is_fixed else factor)

    @classmethod
    def _of_form(cls, R: cp.Expression, P: cp.Expression) -> Reading | None:
        """For P = FFᴴ, that is ‖FᴴR‖². A P that is negative semidefinite is not read."""
        if not (P.is_constant() and R.is_affine()):
            return None

        def root() -> Array:
            M = constant(P)
            if not np.isfinite(M).all() or (parts := null_and_range(hermitian_part(M))) is None:
                raise UnsupportedValueError("It has a quad_form whose matrix is not PSD.")
            return np.pad(adjoint(parts[1]), ((0, parts[0].shape[1]), (0, 0)))

        F = cp.CallbackParam(root, P.shape, complex=P.is_complex()) if P.parameters() else root()
        inner = F @ cp.vec(R, order="F")
        length = inner.size << inner.is_complex()
        return Reading(cls(Moduli(length, length)), inner, np.zeros(1, int))

    def measure(self, sigma: Array) -> Array:
        return sigma[..., 0] ** 2

    def shrink(self, sigma: Array, step: Array) -> Array:
        return sigma / (1 + 2 * step)

    def conjugates(self, y: Array, weight: Array) -> Array:
        return (y**2 / (4 * weight)).sum(axis=-1)

    def admissible(self, y: Array, weight: Array) -> Array:
        return y * (weight > 0)

    def radius(self, level: Array) -> Array:
        return np.sqrt(level)

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        return squared(form, runs)


def squared(form: Form, runs: Linear) -> Linear:
    """What is at least the squared norm of each run, by a rotated second-order cone."""
    size = row_norms(form.size_of(runs))[:, None] if form.is_scaled else np.ones((runs.shape[0], 1))
    ceiling = form.new(size)
    form.second_order(ceiling + size, ceiling - size, 2 * runs)
    return (ceiling * size).reshape(-1)


def _weighted(atom: cp.Expression, weights: Any) -> Squares | None:
    return as_squares(Summand(atom, weights * np.ones(atom.shape)))


def _has_parameters_outside(expr: cp.Expression, inner: cp.Expression) -> bool:
    if expr is inner or expr.is_constant():
        return expr is not inner and bool(expr.parameters())
    return any(_has_parameters_outside(arg, inner) for arg in expr.args)
