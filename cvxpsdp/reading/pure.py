"""Recognise the pure problem in a compiled model, and hand its answer back as multipliers."""

import functools
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.products.reader import ProductReader
from cvxpsdp.expressions.products.residual import Residual
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import check_finite
from cvxpsdp.linear.maps import dense
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Block
from cvxpsdp.model.faces import lift_to_psd
from cvxpsdp.numerics.linalg import (
    EXACT_FIT,
    Array,
    added,
    adjoint,
    hermitian_part,
    is_psd,
    norm,
    null_and_range,
    square_norm,
)
from cvxpsdp.numerics.outer import Outer
from cvxpsdp.procrustes.model import Model
from cvxpsdp.reading.duals import balancing, lagrangian_gradient
from cvxpsdp.reading.slots import Versions
from cvxpsdp.reading.statements import LinearRows
from cvxpsdp.reading.structure import Structure

_NOT_PURE = "It is not the pure problem."


class Floor(NamedTuple):
    """The statement with this number says scale·(A − lower) ⪰ 0."""

    number: int
    lower: Array | None
    scale: float


class Pure:
    """A structure that may be the pure problem, at the right values of its Parameters.

    That takes one square variable, squares or one norm as costs, cones, and equalities.
    """

    def __init__(self, structure: Structure) -> None:
        written = structure.written
        self._structure, self.variable, self._block = (
            structure,
            written.variables[0],
            structure.space.blocks[0],
        )
        self._symmetric = self._block.kind == HERMITIAN
        self._norm: Any = None if structure.squares else structure.statements[-1]
        self._reader = ProductReader()

    @staticmethod
    def suits(structure: Structure) -> bool:
        written, A = structure.written, structure.written.variables[0]
        is_norm = len(written.costs) == 1 and written.costs[0].reading.is_norm
        is_fit = is_norm or all(use.reading.function.is_square for use in written.costs)
        is_alone = len(written.variables) == 1 and A.ndim == 2 and A.shape[0] == A.shape[1]
        has_others = written.convex or written.restated or written.definitions or not written.cones
        has_rows = not all(is_equal for _, _, is_equal in written.rows)
        is_skew = structure.space.blocks[0].kind not in (GENERAL, HERMITIAN)
        return is_fit and is_alone and not (has_others or has_rows or is_skew)

    def model(self, versions: Versions) -> Model:
        """Raises UnsupportedModelError if it is not the pure problem now."""
        self._varying = ProductReader()
        self.floor = self._tightest(
            [self._floor(k, e) for k, (_, e) in enumerate(self._structure.written.cones)]
        )
        fields: dict[str, Any] = {
            "nullspace": self._null_space(versions),
            "lower": self.floor.lower,
        }
        linear, offset = self._structure.linear(versions)
        outer, squares = Outer(offset=offset), []
        if self._norm is not None:
            outer = Outer(self._norm.weights(versions).item(), offset, root=True)
            squares = [(self._norm.slots[0].expressions[0], np.ones(()))]
            _require(outer.scale > 0 and not linear.any())
        for each in self._structure.squares:
            squares += zip(each.slots[0].expressions, each.entry_weights(versions), strict=True)
        fields |= self._data(
            [self._reader_for(e).in_any_order(e, weights) for e, weights in squares]
        )
        if linear.any():
            Q = self._block.unpack(linear)
            _require(self._symmetric or not norm(Q - adjoint(Q)))
            fields["linear"] = hermitian_part(Q)
        model = Model(**fields, symmetric=self._symmetric, outer=outer)
        for name in ("X", "B", "center", "lower", "nullspace"):
            if getattr(model, name) is not None:
                check_finite(name, getattr(model, name))
        return model

    def multipliers(self, model: Model, A: Array, Z: Array) -> list[Array]:
        """Those of the model as read, from that of A ⪰ lower."""
        structure, number = self._structure, self.floor.number
        out = [np.zeros(each.size) for each in structure.statements]
        expr = structure.written.cones[number][1]
        frame = Block(expr.shape, HERMITIAN, expr.is_complex())
        out[number] = frame.pack(Z) / -self.floor.scale
        written = structure.written
        if self._norm is not None and (written.rows or written.ties.rows or written.stand_ins):
            argument = self._norm.bind(structure.versions()).argument
            length = norm(t := argument.at(self._block.pack(A)))
            if length > EXACT_FIT * norm(argument.target):  # or its direction is all rounding
                out[-1] = t * (model.outer.scale / length)
        rows = {
            k: each for k, each in enumerate(structure.statements) if isinstance(each, LinearRows)
        }
        if rows:
            untied = structure.written.untied.blocks[self.variable.id]
            slope = lagrangian_gradient(structure, out, {self.variable.id: A})
            slope = self._block.pack(untied.unpack(slope))
            E = scipy.sparse.vstack(
                [
                    scipy.sparse.csr_array(each.bind(structure.versions()).argument.matrix())
                    for each in rows.values()
                ],
                format="csr",
            )
            y, Z = self._completed(E, balancing(E, slope), slope, Z)
            out[number] = frame.pack(Z) / -self.floor.scale
            for k in rows:
                out[k], y = y[: len(out[k])], y[len(out[k]) :]
        return out

    def _completed(self, E: Any, y: Array, slope: Array, Z: Array) -> tuple[Array, Array]:
        """Rows like A[0, 0] = 0 reach only part of what lies off the face, so Z must take the rest.

        Z is then made PSD again with multiples of those rows, which cost nothing on the face.
        """
        block = self._block
        traces = E[:, block.diagonal] @ np.ones(len(Z))
        is_definite = (traces != 0) & (E.power(2) @ np.ones(block.size) <= (1 + 1e-12) * traces**2)
        direction = np.divide(1, traces, out=np.zeros(len(y)), where=is_definite)
        exposing = block.unpack(E.T @ direction)
        if not is_definite.any() or (parts := null_and_range(exposing)) is None:
            return y, Z
        actual = Z + block.unpack(slope + E.T @ y)
        lift = lift_to_psd(actual, exposing, np.linalg.qr(parts[1])[0])
        return y + lift * direction, actual + lift * exposing

    def _reader_for(self, expr: cp.Expression) -> ProductReader:
        return self._varying if expr.parameters() else self._reader

    def _floor(self, number: int, expr: cp.Expression) -> Floor:
        if expr is self.variable:
            return Floor(number, None, 1.0)
        # CVXPY constrains the Hermitian part, in which A and Aᴴ count alike.
        residual, scale = self._reader_for(expr).exact(expr), 0.0
        if residual is None:
            raise UnsupportedModelError(_NOT_PURE)
        for operand, X in residual.blocks.items():
            c = _identity_multiple(X) if operand.expr is self.variable else None
            is_conjugate = self.variable.is_complex() and operand.transposed != operand.conjugated
            if c is None or c.imag or is_conjugate:
                raise UnsupportedModelError(_NOT_PURE)
            scale += c.real
        _require(scale > 0)
        lower = hermitian_part(residual.C) / -scale
        _require(self.variable.is_complex() or not lower.imag.any())
        lower = lower if self.variable.is_complex() else lower.real
        return Floor(number, lower if lower.any() else None, scale)

    def _tightest(self, floors: list[Floor]) -> Floor:
        """The bound that implies all the others; a constraint rather than PSD=True if both do."""
        bounds = [np.zeros((1, 1)) if each.lower is None else each.lower for each in floors]
        for floor, bound in reversed(list(zip(floors, bounds, strict=True))):
            if all(other is bound or is_psd(bound - other) for other in bounds):
                return floor
        raise UnsupportedModelError(_NOT_PURE)

    def _null_space(self, versions: Versions) -> Array | None:
        """V, if the equalities all say A @ V = 0: openly, or as A[0, 0] = 0 does."""
        null = []
        for statement in self._structure.statements:
            if not isinstance(statement, LinearRows):
                continue
            rows = statement.bind(versions).argument
            _require(not rows.target.any())
            for expr, span in zip(statement.slots[0].expressions, statement.spans, strict=True):
                E = scipy.sparse.csr_array(rows.matrix()[span])
                if not E.nnz:
                    continue
                _require(self._symmetric and self.floor.lower is None)
                residual = self._reader_for(expr).in_any_order(expr, np.ones(()))
                if residual and [each.expr is self.variable for each in residual.blocks] == [True]:
                    null.append(self._for_variable(self._one_sided(residual)[1]))
                else:
                    null += self._definite_rows(E)
        return np.hstack(null) if null else None

    def _definite_rows(self, E: Any) -> list[Array]:
        """For each row that is not empty, V such that it says ⟨VVᴴ, A⟩ = 0."""
        traces, found = E[:, self._block.diagonal] @ np.ones(self._block.shape[0]), []
        _require(traces[used := np.flatnonzero(np.diff(E.indptr))].all())
        for i in used.tolist():
            parts = null_and_range(self._block.unpack(dense(E[[i]])[0] / traces[i]))
            if parts is None:
                raise UnsupportedModelError(_NOT_PURE)
            found.append(parts[1])
        return found

    def _one_sided(self, residual: Residual | None) -> tuple[bool, Array, Array]:
        """A flag, X and B, such that it has the norm of AX − B, or of AᴴX − B if flagged."""
        A = self.variable
        if residual is None:
            raise UnsupportedModelError(_NOT_PURE)
        readings = {
            (
                each.transposed and not self._symmetric,
                A.is_complex() and each.transposed != each.conjugated,
            )
            for each in residual.blocks
        }
        _require(len(readings) == 1 and all(each.expr is A for each in residual.blocks))
        (flipped, conjugated), (X, *others) = readings.pop(), residual.blocks.values()
        X, B = functools.reduce(added, others, X), -residual.C
        return (flipped, X.conj(), B.conj()) if conjugated else (flipped, X, B)

    def _for_variable(self, M: Array) -> Array:
        """A real A fits real and imaginary parts separately."""
        is_split = np.iscomplexobj(M) and not self.variable.is_complex()
        return np.hstack([M.real, M.imag]) if is_split else M

    def _data(self, residuals: list[Residual | None]) -> dict[str, Any]:
        """The fields of a Model that state these squares. Those with X = cI are the ridge."""
        is_complex, data, proximal = self.variable.is_complex(), [], []
        for flipped, X, B in map(self._one_sided, residuals):
            if c := _identity_multiple(X):
                proximal.append((abs(c) ** 2, flipped, X, B))
            else:
                data.append((flipped, X, B))
        if not data:
            proximal.sort(key=lambda term: term[0])
            data.append(proximal.pop()[1:])
        # A term that a zero weight has switched off has no side, and would only pad X.
        live = [term for term in data if term[1].any()] or data[:1]
        constant = sum(square_norm(term[2]) for term in data if not any(term is t for t in live))
        side, X, B = live[0]
        _require(all(term[0] == side for term in live))
        if len(live) > 1:
            X, B = np.hstack([term[1] for term in live]), np.hstack([term[2] for term in live])
        if np.iscomplexobj(X) != np.iscomplexobj(B) and not is_complex:
            X, B = X.astype(complex), B.astype(complex)
        fields: dict[str, Any] = {"X": self._for_variable(X), "B": self._for_variable(B)}
        if proximal:
            ridge = sum(term[0] for term in proximal)
            centers = [
                (weight, B / X[0, 0] if flipped == side else adjoint(B / X[0, 0]))
                for weight, flipped, X, B in proximal
            ]
            center = np.sum([weight / ridge * point for weight, point in centers], axis=0)
            center = center if is_complex else center.real
            constant += sum(weight * square_norm(point - center) for weight, point in centers)
            fields |= {"ridge": ridge, "center": center if center.any() else None}
        return fields | {"constant": constant, "flipped": side}


def _require(condition: Any) -> None:
    if not condition:
        raise UnsupportedModelError(_NOT_PURE)


def _identity_multiple(X: Array) -> complex | None:
    """c, if X is exactly c·I."""
    c = X[0, 0]
    if X.shape[0] != X.shape[1] or (X.diagonal() != c).any():
        return None
    return c.item() if np.count_nonzero(X) == (len(X) if c else 0) else None
