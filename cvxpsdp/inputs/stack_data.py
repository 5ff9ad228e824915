"""Check the data of a batch: stacks of X, B and weights."""

from typing import Any

import numpy as np

from cvxpsdp.inputs.chunks import map_members, member_name
from cvxpsdp.inputs.data import in_order_of_data
from cvxpsdp.inputs.labels import aligned, has_samples_in_rows, labels
from cvxpsdp.inputs.validation import as_numeric
from cvxpsdp.numerics.linalg import Array

_NAMES = ("X", "B", "weights")


def as_stacks(X: Any, B: Any, weights: Any) -> list[Array]:
    """X, B and any weights as stacks that broadcast, the weights as rows. No entry is read."""
    B, weights = _by_label(X, B, weights)
    X, B = _as_stack("X", X), _as_stack("B", B)
    if X.shape[-2:] != B.shape[-2:]:
        is_turned = X.shape[-2:] == B.shape[:-3:-1]
        hint = " B.swapaxes(-1, -2) would fit: each column is one measurement." * is_turned
        raise ValueError(
            "The last two axes of X and B must have the same shape, but X is "
            f"{X.shape} and B is {B.shape}.{hint}"
        )
    stacks, shapes = [X, B], f"X is {X.shape} and B is {B.shape}"
    if weights is not None:
        weights, m = as_numeric("weights", weights), X.shape[-1]
        if weights.shape[-1:] != (m,):
            raise ValueError(
                f"weights must have shape (..., {m}), one for each column of X, "
                f"but has shape {weights.shape}."
            )
        if weights.dtype.kind == "c":
            raise TypeError("weights must be real, but is complex.")
        stacks.append(weights[..., None, :])
        shapes = f"X is {X.shape}, B is {B.shape} and weights is {weights.shape}"
    try:
        np.broadcast_shapes(*(stack.shape for stack in stacks))
    except ValueError:
        raise ValueError(f"The leading axes must broadcast together, but {shapes}.") from None
    return stacks


def is_faulty(*chunks: Array) -> Array:
    """Which members have an entry that is not finite, or a negative weight."""
    faults = [_faults(name, chunk) for name, chunk in zip(_NAMES, chunks, strict=False)]
    return np.logical_or.reduce([fault.any(axis=(1, 2)) for fault in faults])


def check_members(stacks: list[Array]) -> None:
    """Raise if a member is faulty, with the place of the first and of its entry."""
    faulty = map_members(is_faulty, stacks, bool)
    if not faulty.any():
        return
    first = int(faulty.argmax())
    index = np.unravel_index(first, faulty.shape)
    for name, stack in zip(_NAMES, stacks, strict=False):
        leading = stack.shape[:-2]
        own = [int(i) % k for i, k in zip(index[len(index) - len(leading) :], leading, strict=True)]
        member = np.asarray(stack[(*own, ...)])
        for row, column in np.argwhere(_faults(name, member)).tolist():
            entry = member[row, column]
            place = [*own, column] if name == "weights" else [*own, row, column]
            raise ValueError(
                f"{name} must be {'nonnegative' if np.isfinite(entry) else 'finite'}, but "
                f"{name}{place} is {'NaN' if np.isnan(entry) else entry}. The first bad one is "
                f"{member_name(first, faulty.shape)}; {faulty.sum():,} of {faulty.size:,} are bad."
            ) from None


def seems_turned(value: Any) -> bool:
    """Whether this is a frame, or a list of them, that seems to hold its samples in rows."""
    return has_samples_in_rows(value[0] if _holds_frames(value) else value)


def _holds_frames(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(hasattr(item, "iloc") for item in value[:1])


def _by_label(X: Any, B: Any, weights: Any) -> tuple[Any, Any]:
    """B and the weights in the order of X's labels, where they are frames or lists of frames."""
    counts = {len(value) for value in (X, B, weights) if _holds_frames(value)}
    if counts and labels(weights, 1) is not None:  # a frame, with a row for each member
        return _by_label(X, B, [row for _, row in weights.iterrows()])
    if len(counts) != 1:
        if hasattr(weights, "iloc"):  # whose last axis is the one to match
            weights = in_order_of_data("weights", weights.T, X, B, 1).T
        return aligned("B", B, labels(X, 0), labels(X, 1)), weights
    members = [
        _by_label(*(value[k] if _holds_frames(value) else value for value in (X, B, weights)))
        for k in range(counts.pop())
    ]
    if _holds_frames(B) or hasattr(B, "iloc"):
        B = [own for own, _ in members]
    if _holds_frames(weights) or hasattr(weights, "iloc"):
        weights = [own for _, own in members]
    return B, weights


def _as_stack(name: str, value: Any) -> Array:
    stack = as_numeric(name, value)
    if stack.ndim < 2 or 0 in stack.shape[-2:]:
        raise ValueError(
            f"{name} must have shape (..., n, m) with n and m at least 1, but has shape "
            f"{stack.shape}."
        )
    return stack


def _faults(name: str, array: Array) -> Array:
    faults = ~np.isfinite(array)
    return faults | (array < 0) if name == "weights" else faults
