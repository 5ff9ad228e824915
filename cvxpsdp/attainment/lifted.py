"""A homogeneous conic system as a subspace and a product of cones, in balanced units.

Its vector w holds x/scale, the terms' extra variables, and a slack for each row of a cone. The
subspace is the null space of the rows that tie those together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.attainment.cones import Cones, Corner
from cvxpsdp.attainment.units import Units, Whitened
from cvxpsdp.linear.argument import Argument, end_to_end, spans_of
from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, ZERO
from cvxpsdp.linear.least_squares import LeastSquares
from cvxpsdp.linear.maps import Explicit, Map, dense, scale_rows
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.terms.conic_form import ConicForm
from cvxpsdp.terms.interface import Applied


class Tie:
    """The rows left·inner(scale∘x̂) + rest·w. `left` is a matrix or its diagonal."""

    def __init__(
        self, inner: Map | Argument, scale: Array, left: Any, size: int, rest: Any = None
    ) -> None:
        self._inner, self._scale, self.shape = inner, scale, (left.shape[0], size)
        self._left = left if left.ndim == 1 else Explicit(left)
        self._rest = None if rest is None else Explicit(rest)

    def __call__(self, w: Array) -> Array:
        t = self._inner(self._scale * w[: len(self._scale)])
        rows = self._left(t) if isinstance(self._left, Map) else self._left * t
        return rows if self._rest is None else rows + self._rest(w)

    def adjoint(self, y: Array) -> Array:
        w = np.zeros(self.shape[1]) if self._rest is None else self._rest.adjoint(y)
        y = self._left.adjoint(y) if isinstance(self._left, Map) else self._left * y
        w[: len(self._scale)] += self._scale * self._inner.adjoint(y)
        return w

    def matrix(self) -> Array:
        M = np.zeros(self.shape) if self._rest is None else np.array(dense(self._rest.rows))
        K, left = self._inner.matrix(), self._left
        K = left.rows @ K if isinstance(left, Explicit) else scale_rows(K, left)
        M[:, : len(self._scale)] += dense(K) * self._scale
        return M


class Held:
    """Rows that vanish where an argument's linear part does, as nearly orthonormal as is cheap."""

    def __init__(self, argument: Argument, units: Units, size: int) -> None:
        self._placement, self.ties = argument.placement, []
        self._backs: list[Callable[[Array], Array]] = []
        for strip in argument.strips:
            if (whitened := Whitened.of(strip.map, units)) is not None:
                ones = np.ones(len(units.scale)), np.ones(whitened.map.shape[0])
                self.ties.append(Tie(whitened.map, *ones, size))
                self._backs.append(whitened.back)
            else:
                lengths = units.lengths(Argument([strip], argument.size))
                factors = 1 / np.where(lengths > 0, lengths, np.inf)
                self.ties.append(Tie(strip.map, units.scale, factors, size))
                self._backs.append(factors.__mul__)
        self._spans = spans_of([each.shape[0] for each in self.ties])

    def back(self, multipliers: Array) -> Array:
        """From multipliers of these rows to one of the argument."""
        pairs = zip(self._backs, self._spans, strict=True)
        y = end_to_end([back(multipliers[span]) for back, span in pairs])
        return y if self._placement is None else self._placement @ y


class Member(NamedTuple):
    """A term's place in the system.

    Attributes
    ----------
    rows
        Its span among the rows, which is empty if its cone lies on x̂ itself.
    is_slack, place
        Which rows of its form have a slack, and their coordinates in w.
    """

    form: ConicForm
    held: Held | None
    rows: slice
    is_slack: Array
    place: Array


class Lifted:
    """The terms in these forms, with the linear part of a misfit held at zero.

    With a `linear` term, the last coordinate of w is how fast that and the forms' costs fall. If
    `is_affine`, it is the factor of all constants, which are otherwise left out.
    """

    def __init__(
        self,
        units: Units,
        misfit: Argument,
        terms: list[Applied],
        forms: list[ConicForm],
        *,
        linear: Array | None = None,
        is_affine: bool = False,
    ) -> None:
        n, has_last = len(units.scale), is_affine or linear is not None
        extras = spans_of([n, *(form.on_extra.shape[1] for form in forms)])
        places, end = _places(terms, forms, extras[-1].stop, is_affine)
        self.size = size = end + has_last
        self.misfit = Held(misfit, units, size)
        ties: list[Any] = list(self.misfit.ties)
        self.members: list[Member] = []
        for applied, form, own, (is_slack, index) in zip(
            terms, forms, extras[1:], places, strict=True
        ):
            argument, held, start = applied.argument, None, sum(each.shape[0] for each in ties)
            if not (is_affine or is_slack.any()) and len(is_slack) == len(argument):
                held = Held(argument, units, size)
                ties += held.ties
            elif len(is_slack) and not (index < n).any():
                constant = (form.constant - form.on_t @ argument.target) * is_affine
                rest = _rest(form, own.start, is_slack, index, constant, size)
                ties.append(Tie(argument, units.scale, form.on_t, size, rest))
            rows = slice(start, sum(each.shape[0] for each in ties))
            self.members.append(Member(form, held, rows, is_slack, index))
        self.fall = 1.0
        if linear is not None:
            row = end_to_end([linear * units.scale, *(form.cost for form in forms)])
            self.fall = norm(row) or 1.0
            row = np.concatenate([row / -self.fall, np.zeros(end - len(row)), [-1.0]])
            ties.append(Explicit(row[None]))
        self.rows = LeastSquares(ties, size)
        self.cones, self.corners = _cones(self.members, np.arange(end, size))

    def multipliers(self, of_rows: Array, of_cones: Array) -> list[Array]:
        """Each term's share of the gradient Mᵀ·of_rows + of_cones, which vanishes but on x̂."""
        found = []
        for form, held, rows, is_slack, index in self.members:
            if held is not None:
                found.append(held.back(of_rows[rows]))
                continue
            z = of_rows[rows].copy() if rows.stop > rows.start else np.zeros(len(is_slack))
            z[is_slack] = of_cones[index]
            found.append(form.on_t.T @ z)
        return found

    def slacks(self, arguments: list[Array]) -> Array:
        """A w with the slacks of these arguments; infinite where an extra variable has a part."""
        w = np.full(self.size, np.inf)
        for (form, _, _, is_slack, index), t in zip(self.members, arguments, strict=True):
            if index.size:
                rows = form.on_t @ t + form.constant
                rows[form.on_extra.indices] = np.inf
                w[index] = rows[is_slack]
        return w


def _places(
    terms: list[Applied], forms: list[ConicForm], end: int, is_affine: bool
) -> tuple[list[tuple[Array, Array]], int]:
    """The first cone on a block of x needs no slacks, since in balanced units it is that block."""
    places, owned = [], set()
    for applied, form in zip(terms, forms, strict=True):
        kinds = [each.kind != ZERO for each in form.cones]
        is_slack = np.repeat(np.array(kinds, bool), [each.size for each in form.cones])
        cone = applied.cone
        block = cone.block if cone and cone.sign > 0 and kinds == [True] else None
        if block and block not in owned and not (is_affine and applied.argument.target.any()):
            owned.add(block)
            places.append((is_slack, np.arange(block.start, block.span.stop)))
        else:
            places.append((is_slack, np.arange(end, end := end + int(is_slack.sum()))))
    return places, end


def _rest(
    form: ConicForm, start: int, is_slack: Array, index: Array, constant: Array, size: int
) -> Any:
    extra, shifted = form.on_extra.tocoo(), np.flatnonzero(constant)
    value = np.concatenate([extra.data, np.full(len(index), -1.0), constant[shifted]])
    row = np.concatenate([extra.row, np.flatnonzero(is_slack), shifted])
    column = np.concatenate([extra.col + start, index, np.full(len(shifted), size - 1)])
    return scipy.sparse.coo_array((value, (row, column)), (len(is_slack), size))


def _cones(members: list[Member], last: Array) -> tuple[Cones, list[slice]]:
    """The cones, and each member's span among their corners."""
    signed, balls, counts = [last], [], []
    corners: list[Corner] = []
    for member in members:
        own, before = [each for each in member.form.cones if each.kind != ZERO], len(corners)
        for cone, span in zip(own, spans_of([each.size for each in own]), strict=True):
            index = member.place[span].reshape(cone.repeats, -1)
            if cone.kind == NONNEGATIVE:
                signed.append(index.ravel())
            elif cone.kind == SECOND_ORDER:
                balls.append(index)
            elif cone.frame is not None:
                shape, is_complex = cone.frame.shape, cone.frame.is_complex
                whole = np.eye(shape[0])
                for start in index[:, 0].tolist():
                    block = Block(shape, HERMITIAN, is_complex, start)
                    corners.append(Corner(block, whole, whole[:, :0]))
        counts.append(len(corners) - before)
    return Cones(np.concatenate(signed), last[:0], balls, corners), spans_of(counts)
