"""The logarithm of the determinant, which keeps its argument positive definite."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import EPS, Array
from cvxpsdp.terms.conic_form import Form, Linear, diagonal, in_slots
from cvxpsdp.terms.entrywise.logarithm import Logarithm
from cvxpsdp.terms.function import Reading, each_entry
from cvxpsdp.terms.spectra import Eigenvalues


class LogDet(Logarithm):
    """−Σ log σ, of the eigenvalues of the Hermitian part. A congruence only adds a constant."""

    spectrum: Eigenvalues
    name = "log_det"

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if type(atom) is not cp.log_det or (M := atom.args[0]).ndim != 2:
            return None
        frame = Block(M.shape, HERMITIAN, M.is_complex())
        return each_entry(cls(Eigenvalues(frame.size, frame)), M, atom)

    def values(self, runs: Array) -> Array:
        """By Cholesky's factor, which is accurate in mixed units, where eigenvalues are not."""
        C = self.spectrum.frame.unpack(runs)
        try:
            pivots = np.linalg.cholesky(C).diagonal(0, -2, -1).real ** 2
        except np.linalg.LinAlgError:
            flat = runs.reshape(-1, runs.shape[-1])
            each = [self.values(run) for run in flat] if len(flat) > 1 else [math.inf]
            return np.reshape(each, runs.shape[:-1])
        # A matrix that is singular to rounding has no logarithm to speak of.
        is_clear = pivots > 4 * C.shape[-1] * EPS * C.diagonal(0, -2, -1).real
        return self.measure(pivots * is_clear)

    def admissible(self, y: Array, weight: Array) -> Array:
        if np.isfinite(self.values(-y)).all():
            return y
        sigma, rebuild = self.spectrum.split(y)
        return rebuild(np.minimum(sigma, 0))

    def leeway(self, y: Array, weight: Array) -> tuple[Any, bool]:
        frame = self.spectrum.frame
        own, (i, j) = np.abs(y[..., frame.diagonal]), frame.entries
        return own[..., i] * own[..., j] / weight, True

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        """det C is the largest product of the diagonal D of a triangle Z with Zᴴ·C⁻¹·Z ⪯ D."""
        frame, n = self.spectrum.frame, self.spectrum.frame.shape[0]
        root, (i, j) = np.sqrt(form.size_of(runs[0])[frame.diagonal]), frame.entries
        C = in_slots(frame, runs[0] * (1 / (root[i] * root[j])))
        entries = form.new(np.ones(frame.size))
        Z, D = in_slots(frame, entries) * np.tri(n)[..., None], entries[frame.diagonal]
        form.blocks(C, Z, diagonal(D, n, C.shape[2]))
        return super().epigraph(form, D.reshape(1, -1)) - 2 * np.log(root).sum()
