"""Arithmetic that reads the same for one matrix and for a stack of them.

A *figure* is a number that describes a matrix. For one matrix it is a Python float, which is many
times faster than a NumPy scalar; for a stack it is an array with an entry for each member.
"""

import math
from typing import Any, TypeVar

import numpy as np

from cvxpsdp.numerics.linalg import Array, as_real, inner

Figure = Any
_Fields = TypeVar("_Fields", bound=tuple[Any, ...])


def inners(P: Array, Q: Array) -> Figure:
    """Re⟨P, Q⟩."""
    if P.ndim == 2:
        return inner(P, Q)
    return np.einsum("...ij,...ij->...", as_real(P), as_real(Q))


def norms(M: Array) -> Figure:
    """‖M‖_F."""
    if M.ndim > 2:
        return np.sqrt(inners(M, M))
    flat = M.ravel("K")
    return math.sqrt(inner(flat, flat))


def figure(values: Any) -> Figure:
    """The outcome of a NumPy reduction, as a figure."""
    return values if values.ndim else float(values)


def lesser(a: Figure, b: Figure) -> Figure:
    """The minimum. The first says whether these are figures of a stack."""
    return np.minimum(a, b) if isinstance(a, np.ndarray) else min(a, b)


def greater(a: Figure, b: Figure) -> Figure:
    """The maximum, as `lesser`."""
    return np.maximum(a, b) if isinstance(a, np.ndarray) else max(a, b)


def quotient(a: Figure, b: Figure) -> Figure:
    """a/b for nonnegative figures, where 0/0 is 0 and any other a/0 is infinite."""
    if not isinstance(a, np.ndarray):
        return a / b if b else math.inf if a else 0.0
    with np.errstate(divide="ignore", over="ignore"):
        return a / np.where(a == 0, 1, b)


def columns(factor: Array, kept: Any) -> Array:
    """The kept columns. The members of a stack must keep one shape, so theirs are set to zero."""
    return factor[:, kept] if factor.ndim == 2 else factor * kept[..., None, :]


def zero_where(is_dropped: Figure, factor: Array) -> Array:
    """The factor, or one of the zero matrix."""
    if factor.ndim == 2:
        return factor[:, :0] if is_dropped else factor
    return np.where(is_dropped[..., None, None], 0, factor)


def take(fields: _Fields, members: Array) -> _Fields:
    """A named tuple that describes a stack, for some of its members."""
    return type(fields)(*(f[members] if isinstance(f, np.ndarray) else f for f in fields))


def put(fields: _Fields, members: Array, new: _Fields) -> None:
    """Overwrite what `take` would give."""
    for field, values in zip(fields, new, strict=True):
        if isinstance(field, np.ndarray):
            field[members] = values
