"""The terms of a small model in cones, with dense rows that are compiled once."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.argument import spans_of
from cvxpsdp.linear.conic import NONNEGATIVE, ZERO, ConeRows
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import Array, multiplied
from cvxpsdp.small.binder import Rows, joined, lazily
from cvxpsdp.small.certificate.feasibility import Constraints
from cvxpsdp.solvers.interior.method import KINDS
from cvxpsdp.solvers.interior.program import arrangement
from cvxpsdp.terms.conic_form import ConicForm
from cvxpsdp.terms.interface import Term

# The dense arrays grow as the squares of these.
_MOST_ROWS, _MOST_EXTRAS = 1000, 300


class Placed(NamedTuple):
    """A curved term: a barrier on these `rows`, or one with extra variables in these `columns`.

    Its weights times `prices` are the costs of those.
    """

    term: Term
    rows: Array | None
    prices: Array
    columns: slice


class ConicRows:
    """On x and the terms' extra variables, in the order that `Arranged` puts rows in.

    Attributes
    ----------
    squared
        The number of the term whose norm has become the misfit, if one has.
    curved
        By the numbers of the terms.
    """

    def __init__(
        self,
        terms: list[Term],
        arguments: list[Rows],
        size: int,
        squared: int | None,
        has_barriers: bool,
    ) -> None:
        self.squared, self._sizes = squared, [term.size for term in terms]
        is_live = [(t.has_cost or t.has_constraint) and k != squared for k, t in enumerate(terms)]
        self._live = live = np.flatnonzero(is_live).tolist()
        forms, is_barrier = _forms(
            [terms[k] for k in live], [arguments[k] for k in live], has_barriers
        )
        if not forms or any(form.shift.any() for form in forms):
            raise UnsupportedModelError("It has no cones, or a cost with a constant.")
        _, *spans = spans_of([size, *(form.on_extra.shape[1] for form in forms)])
        self.extras = spans[-1].stop - size

        groups, order = arrangement(tuple(cones for form in forms for cones in form.cones))
        self._on_t = on_t = scipy.linalg.block_diag(*(form.on_t for form in forms))[order]
        on_extra = scipy.linalg.block_diag(*(form.on_extra for form in forms))[order]
        constant = np.concatenate([form.constant for form in forms])[order, None]
        inside = groups[-1][1].stop if groups else 0
        self.cones = [*(cones for cones, _ in groups), ConeRows(ZERO, len(order) - inside)]

        def matrix(T: Array) -> Array:
            extras = np.broadcast_to(on_extra, (len(T), *on_extra.shape))
            return np.concatenate([multiplied(on_t, T), extras], axis=2)

        T, t = joined([arguments[k] for k in live], size)
        self.rows = Rows(lazily(matrix, T), lazily(lambda t: on_t @ t + constant, t))

        known = [
            np.zeros((1, terms[k].size, size)) if callable(M := arguments[k].matrix) else M
            for k in live
        ]
        K = (matrix(np.concatenate(known, axis=1)) if callable(T) else self.rows.matrix)[0]  # type: ignore[index]
        counts = [len(form.constant) for form in forms]
        owners = np.repeat(live, counts)[order]
        self.curved = {
            k: Placed(
                terms[k], np.flatnonzero(owners == k) if own else None, dense(form.costs), span
            )
            for k, form, span, own in zip(live, forms, spans, is_barrier, strict=True)
            if own or span.stop > span.start
        }
        is_plain = ~np.isin(owners, [k for k, each in self.curved.items() if each.rows is None])
        plain = [(cones, span.start + np.flatnonzero(is_plain[span])) for cones, span in groups]
        self.constraints = Constraints([g for g in plain if len(g[1])], K[:inside], K[inside:])
        self._spans = spans_of([terms[k].size for k in live])

    def multipliers(self, z: Array) -> list[Array]:
        """One for each term, from those of the rows."""
        y, found = -z @ self._on_t, list(map(np.zeros, self._sizes))
        for k, span in zip(self._live, self._spans, strict=True):
            found[k] = y[span]
        return found


def _forms(
    terms: list[Term], arguments: list[Rows], has_barriers: bool
) -> tuple[list[ConicForm], list[bool]]:
    """The splitting takes a logarithm as a barrier on its domain, if it takes all other cones."""
    is_barrier = [has_barriers and term.is_entry_barrier for term in terms]
    others = [
        None if own else term.conic_form() for term, own in zip(terms, is_barrier, strict=True)
    ]
    shapes = [
        (term.size, 0) if f is None else f.on_extra.shape
        for term, f in zip(terms, others, strict=True)
    ]
    rows, extras = np.sum(shapes, axis=0) if shapes else (0, 0)
    if rows > _MOST_ROWS or extras > _MOST_EXTRAS:
        raise UnsupportedModelError("It has too many rows to be small.")
    if any(cones.kind not in KINDS for form in filter(None, others) for cones in form.cones):
        is_barrier = [False] * len(terms)
    return [
        _dense(term.without_cost().conic_form())
        if own
        else _tidied(_dense(form or term.conic_form()), argument)
        for term, argument, form, own in zip(terms, arguments, others, is_barrier, strict=True)
    ], is_barrier


def _dense(form: ConicForm) -> ConicForm:
    return form._replace(on_t=dense(form.on_t), on_extra=dense(form.on_extra))


def _tidied(form: ConicForm, argument: Rows) -> ConicForm:
    """Without the linear rows that say nothing, or what another says.

    Rows that are merged, as the two triangles of a symmetric matrix are, share their multiplier.
    """
    (M, t), is_linear = argument, all(cones.kind in (ZERO, NONNEGATIVE) for cones in form.cones)
    if callable(M) or callable(t) or form.on_extra.size or not is_linear:
        return form
    rows = form.on_t @ np.hstack([M[0], t[0]]) + 0.0
    rows[:, -1] += form.constant
    is_empty, cones = ~rows[:, :-1].any(axis=1), []
    means: list[list[int]] = []
    for each, span in zip(form.cones, spans_of([c.size for c in form.cones]), strict=True):
        alike = defaultdict(list)
        for i in range(span.start, span.stop):
            if not (is_empty[i] and (rows[i, -1] == 0 if each.kind == ZERO else rows[i, -1] >= 0)):
                alike[rows[i].tobytes()].append(i)
        cones.append(each._replace(repeats=len(alike)))
        means += alike.values()
    mean = np.zeros((len(means), len(rows)))
    for i, own in enumerate(means):
        mean[i, own] = 1 / len(own)
    parts = mean @ form.on_t, mean @ form.on_extra, mean @ form.constant
    return ConicForm(*parts, cones, *form[4:])
