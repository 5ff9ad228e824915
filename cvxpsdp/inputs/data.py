"""Check the data of a Procrustes problem: X, B and the weights of their columns."""

from typing import Any

import numpy as np

from cvxpsdp.inputs.labels import aligned, labels
from cvxpsdp.inputs.validation import as_array, as_matrix
from cvxpsdp.numerics.linalg import Array


def as_data(X: Any, B: Any) -> tuple[Array, Array]:
    """X and B as matrices of one shape. Where both have the same labels, B follows X's order."""
    if type(B) is not np.ndarray:
        B = aligned("B", B, labels(X, 0), labels(X, 1))
    X, B = as_matrix("X", X), as_matrix("B", B)
    check_same_shape(X.shape, B.shape)
    return X, B


def in_order_of_data(name: str, value: Any, X: Any, B: Any, *axes: int) -> Any:
    """`value`, with each of its axes in the order in which `as_data` reads that one of `axes`."""
    if not hasattr(value, "iloc"):
        return value
    for data in (aligned("B", B, labels(X, 0), labels(X, 1)), X):
        value = aligned(name, value, *(labels(data, axis) for axis in axes))
    return value


def check_same_shape(X: tuple[int, ...], B: tuple[int, ...]) -> None:
    """Raise unless the shapes of X and B agree."""
    if X != B:
        hint = " B.T would fit: each column is one measurement." if B[::-1] == X else ""
        raise ValueError(f"X and B must have the same shape, but X is {X} and B is {B}.{hint}")


def as_weights(value: Any, m: int) -> Array:
    """One nonnegative weight for each of m columns."""
    weights = np.asarray(as_array("weights", value))
    if weights.shape != (m,):
        raise ValueError(
            f"weights must have shape {(m,)}, one for each column of X, "
            f"but has shape {weights.shape}."
        )
    if weights.dtype.kind == "c":
        raise TypeError("weights must be real, but is complex.")
    if weights.min() < 0:
        j = int(weights.argmin())
        raise ValueError(f"weights must be nonnegative, but weights[{j}] is {weights[j]}.")
    return weights
