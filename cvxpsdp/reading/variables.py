"""The variables of a model as blocks of x, with the symmetries that equalities give them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.affine import Affine, Coordinates
from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.functionals import as_2d
from cvxpsdp.expressions.internals import HAS_COMPLEX_PSD
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.space import GENERAL, HERMITIAN, SKEW, Block, Space
from cvxpsdp.numerics.linalg import Array

_KINDS = [set(), {"PSD"}, {"symmetric"}, {"hermitian"}, {"complex"}]
_KINDS += [{"PSD", "complex"}] * HAS_COMPLEX_PSD
_BOUNDS = {"nonneg", "nonpos", "pos", "neg", "bounds"}


def attributes_of(variable: cp.Variable) -> set[str]:
    """The names of the attributes that it was declared with."""
    items = variable.attributes.items()
    return {name for name, value in items if value is not None and value is not False}


def is_declared_hermitian(A: cp.Variable) -> bool:
    """Whether the variable's own attributes make it symmetric or Hermitian."""
    return any(A.attributes[name] for name in ("PSD", "symmetric", "hermitian"))


def check_attributes(variable: cp.Variable) -> None:
    """Refuse a variable that is declared to lie in a set that we do not handle."""
    given = attributes_of(variable)
    is_bounded_complex = bool(given & _BOUNDS) and variable.is_complex()
    if given - _BOUNDS not in _KINDS or is_bounded_complex or variable.ndim > 2:
        names = " and ".join(sorted(given)) or f"with {variable.ndim} dimensions"
        raise UnsupportedModelError(f"Its variable {variable.name()} is declared {names}.")


def declared_bounds(variable: cp.Variable) -> list[cp.Expression]:
    """Expressions that its attributes keep at or below 0."""
    given = attributes_of(variable)
    found = [-variable] * bool(given & {"nonneg", "pos"}) + [variable] * bool(
        given & {"nonpos", "neg"}
    )
    for sign, bound in zip((-1, 1), variable.bounds, strict=True) if "bounds" in given else ():
        bound = cp.Expression.cast_to_const(bound)
        if bound.parameters() or np.isfinite(constant(bound)).any():
            found.append(variable - bound if sign > 0 else bound - variable)
    return found


def lay_out(
    variables: Collection[cp.Variable], kinds: Mapping[int, int]
) -> tuple[Space, Coordinates]:
    """A block for each variable, of the kind that it is declared with or that `kinds` gives."""
    kinds = {**kinds, **{each.id: HERMITIAN for each in variables if is_declared_hermitian(each)}}
    space = Space(
        [(as_2d(each.shape), kinds.get(each.id, GENERAL), each.is_complex()) for each in variables]
    )
    blocks = {each.id: block for each, block in zip(variables, space.blocks, strict=True)}
    return space, Coordinates(blocks, space.size)


class Ties(NamedTuple):
    """Rows of equalities that make variables Hermitian or skew, which their layout then is.

    Attributes
    ----------
    kinds
        By the id of the variable.
    rows
        For each constraint that has such rows, its matrix in the untied layout, with no others.
    spent
        The ids of the constraints that say nothing else.
    """

    kinds: dict[int, int]
    rows: list[tuple[cp.Constraint, Any]]
    spent: set[int]


def find_ties(
    equalities: list[cp.Constraint], variables: list[cp.Variable], untied: Coordinates
) -> Ties:
    """However they are spelled: as V == V.T, entry by entry, or on a bmat that holds V."""
    square = {
        each.id: untied.blocks[each.id]
        for each in variables
        if each.ndim == 2 and each.shape[0] == each.shape[1] and not is_declared_hermitian(each)
    }
    found = []
    for constraint in equalities if square else ():
        if not constraint.parameters() and any(v.id in square for v in constraint.variables()):
            affine = Affine.of([constraint.expr])
            if all(each.is_plain and isinstance(each.expr, cp.Variable) for each in affine.pieces):
                M, offset = affine.explicit(untied)
                found.append((constraint, scipy.sparse.csr_array(M), offset))
    kinds, is_tie = {}, [np.zeros(len(offset), bool) for _, _, offset in found]
    for key, block in square.items() if found else ():
        for kind in (HERMITIAN, SKEW):
            covered, marks = zip(
                *(_tying(M, offset, block, kind) for _, M, offset in found), strict=True
            )
            is_covered = np.zeros(block.size, bool)
            is_covered[np.concatenate(covered)] = True
            tied = Block(block.shape, kind, block.is_complex)
            if key not in kinds and is_covered.sum() == block.size - tied.size > 0:
                kinds[key], is_tie = kind, [a | b for a, b in zip(is_tie, marks, strict=True)]
    rows, spent = [], set()
    for (constraint, M, offset), own in zip(found, is_tie, strict=True):
        if own.any():
            rows.append((constraint, scipy.sparse.diags_array(own.astype(float)) @ M))
            if not (offset.any() or np.diff(M.indptr)[~own].any()):
                spent.add(constraint.id)
    return Ties(kinds, rows, spent)


def _tying(M: Any, offset: Array, block: Block, kind: int) -> tuple[Array, Array]:
    """The later slot of each pair that a row ties as this kind does; and which rows those are."""
    count, n = np.diff(M.indptr), block.shape[0]
    rows = np.flatnonzero(((count == 1) | (count == 2)) & (offset == 0))
    first, last = M.indptr[rows], M.indptr[rows + 1] - 1
    slot, other = M.indices[first] - block.start, M.indices[last] - block.start
    entry, is_imaginary = np.divmod(slot, 1 + block.is_complex)
    mirror = ((entry % n * n + entry // n) << block.is_complex) + is_imaginary
    sign = kind * (1 - 2 * is_imaginary)  # of the slot in its mirror image
    is_tie = (slot >= 0) & (slot < block.size) & (other == mirror)
    is_tie &= np.where(first == last, sign < 0, M.data[last] == -sign * M.data[first])
    is_row = np.zeros(len(count), bool)
    is_row[rows[is_tie]] = True
    return np.maximum(slot, other)[is_tie], is_row
