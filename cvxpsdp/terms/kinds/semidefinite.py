"""The cone of positive semidefinite matrices."""

from typing import Any

import numpy as np

from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import EPS, TINY, Array, adjoint, complement, gram, norm, split
from cvxpsdp.terms.conic_form import Form, in_slots
from cvxpsdp.terms.interface import Sizes, Term

# A diagonal entry is measured against at least this part of the largest, and at the second part
# of it, it is taken to be on its way to zero.
_LEAST_SCALE, _VANISHING = 1e-14, 1e-7
# A face is written out, in dense rows, for cones of up to so many coordinates.
_MOST_ON_FACE = 2000
# The correlations of a matrix that is semidefinite but for a solver's error are below this.
_NEARLY = 1 + 1e-6
# A matrix in balanced units is measured against at least this size.
_LEAST_SIZE = 1e-3


class Semidefinite(Term):
    """`count` Hermitian matrices are PSD. A multiplier is ⪯ 0; with `null`, on the face."""

    frame: Block
    has_constraint = True

    def __init__(self, frame: Block, count: int = 1, null: Array | None = None) -> None:
        self.frame, self.count, self.null, self.size = frame, count, null, count * frame.size
        self.order = frame.real_order

    def cost(self, t: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        return 0.0

    def admissible(self, y: Array) -> Array:
        if self.null is not None:
            P = complement(np.linalg.qr(self.null)[0])
            return y - self.frame.pack(gram(P @ split(adjoint(P) @ self._matrices(y)[0] @ P)[0]))
        Y = self._matrices(y)
        root = np.sqrt(np.abs(Y.diagonal(0, 1, 2)))[..., None]
        # Where it is nearly admissible, each row is rounded on its own scale, as mixed units need.
        if (np.abs(Y) <= _NEARLY * root * root.mT).all() and root.all():
            positive, negative = split(Y / root / root.mT)
            if norm(positive) ** 2 <= _NEARLY - 1:
                return -self.frame.pack(gram(root * negative)).ravel()
        return -self.frame.pack(gram(split(Y)[1])).ravel()

    def prox(self, v: Array, step: Any) -> Array:
        if self.null is not None:
            return v - self.admissible(v)
        return self.frame.pack(gram(split(self._matrices(v))[0])).ravel()

    def on_eigenvalues(self, values: Array) -> Array:
        return np.maximum(values, 0)

    @property
    def groups(self) -> Array:
        return np.arange(self.count).repeat(self.frame.size)

    def violation(self, t: Array, sizes: Sizes) -> float:
        """Minus the least eigenvalue, once the diagonal's scale is 1."""
        own = self._diagonals(sizes)
        root = np.sqrt(own + _LEAST_SCALE * own.max(axis=1, keepdims=True) + TINY)
        C = self._matrices(t) / root[:, None] / root[:, :, None]
        return max(float(-np.linalg.eigvalsh(C)[:, 0].min()) - 8 * EPS * C.shape[1], 0.0)

    def blamed(self, t: Array, sizes: Sizes, length: float) -> Array:
        (i, j), own = self.frame.entries, self._diagonals(sizes)
        is_small = own <= _VANISHING * max(own.max(), length)
        return (is_small[:, i] | is_small[:, j]).ravel()

    def without_cost(self) -> "Semidefinite":
        return self

    def state(self, form: Form) -> None:
        """A face is stated as a smaller cone, or multipliers and proofs might not exist."""
        frame, t = self.frame, form.t
        if self.null is None or self.size > _MOST_ON_FACE:
            form.semidefinite(frame, t.reshape(self.count, -1))
            return
        root = np.sqrt(form.size_of(t)[frame.diagonal])[:, None]
        Q = np.linalg.qr(self.null * root)[0]
        P, (i, j) = complement(Q), frame.entries
        turned = (t.reshape(1, -1) * frame.congruence(np.hstack([P, Q]) / root)).sum()
        is_on_face = np.maximum(i, j) < P.shape[1]
        form.zero(turned[~is_on_face])
        if P.size:
            face = Block((P.shape[1],) * 2, HERMITIAN, frame.is_complex)
            form.semidefinite(face, turned[is_on_face].reshape(1, -1))

    def recede(self, form: Form, is_traded: bool) -> None:
        form.semidefinite(self.frame, form.t.reshape(self.count, -1))
        self._state_null(form)

    def _state_null(self, form: Form) -> None:
        for vector in () if self.null is None else self.null.T:
            rows = in_slots(self.frame, form.t).reshape(len(vector), -1)
            for turn in (1, 1j)[: 1 + self.frame.is_complex]:
                factors = np.column_stack([(turn * vector).real, -(turn * vector).imag])
                form.zero((rows * factors[:, : 1 + self.frame.is_complex].ravel()).sum())

    def words(self) -> tuple[list[str], list[str]]:
        return [], [f"a PSD matrix of order {self.frame.shape[0]}"] * self.count

    def _matrices(self, t: Array) -> Array:
        return self.frame.unpack(t.reshape(self.count, -1))

    def _diagonals(self, sizes: Sizes) -> Array:
        return (sizes.scale + sizes.rounding).reshape(self.count, -1)[:, self.frame.diagonal]


class PartlySemidefinite(Semidefinite):
    """Only PᴴCP is PSD, for each matrix C of the stack and its `kept` P. Zero columns come last.

    Errors are measured once the rows of C are multiplied by these `roots`, which bring it to about
    unit size. The columns of P/roots are orthonormal, or zero.
    """

    kept: Array

    def __init__(self, whole: Term, kept: Array, roots: Array) -> None:
        assert whole.frame is not None
        super().__init__(whole.frame, len(kept), whole.null)
        self.kept, self._roots = kept, roots[..., None]

    def admissible(self, y: Array) -> Array:
        P, Y = self.kept / self._roots, self._matrices(y) / self._roots / self._roots.mT
        negative = gram(self.kept @ split(adjoint(P) @ Y @ P)[1])
        if self.null is None:
            return -self.frame.pack(negative).ravel()
        Q = np.linalg.qr(self.null / self._roots[0])[0]
        half = Y @ Q @ adjoint(Q)
        off = half + adjoint(half) - Q @ (adjoint(Q) @ half)
        return self.frame.pack(off * self._roots * self._roots.mT - negative).ravel()

    def violation(self, t: Array, sizes: Sizes) -> float:
        P, C = self.kept / self._roots, self._matrices(t) * self._roots * self._roots.mT
        lack = -np.linalg.eigvalsh(adjoint(P) @ C @ P).min(axis=1, initial=0)
        size = np.abs(C).max(axis=(1, 2)) + _LEAST_SIZE
        if self.null is not None:
            lack += np.abs(C @ np.linalg.qr(self.null / self._roots[0])[0]).max()
        return max(float((lack / size).max()) - 8 * EPS * C.shape[1], 0.0)

    def blamed(self, t: Array, sizes: Sizes, length: float) -> Array:
        return np.zeros(self.size, bool)

    def state(self, form: Form) -> None:
        if self.frame.size > _MOST_ON_FACE:  # the whole cone is a part of ours, and is sparse
            super().state(form)
            return
        frame, runs = self.frame, form.t.reshape(self.count, 1, -1)
        self._state_null(form)
        for k, kept in enumerate(self.kept):
            if (P := kept[:, kept.any(axis=0)]).size:
                face = Block((P.shape[1],) * 2, HERMITIAN, frame.is_complex)
                rows = face.pack(adjoint(P) @ frame.unpack(np.eye(frame.size)) @ P).T
                form.semidefinite(face, (runs[k] * rows).sum().reshape(1, -1))
