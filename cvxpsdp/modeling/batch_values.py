"""Check the stacks of values that `PSDPProblem.solve_batch` is given."""

import functools
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.inputs.chunks import map_members, member_name
from cvxpsdp.inputs.validation import as_numeric
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part

# How far CVXPY lets a Parameter's value be from what its attributes say.
_TOL, _DEFINITE_TOL = cp.settings.GENERAL_PROJECTION_TOL, cp.settings.PSD_NSD_PROJECTION_TOL


def _indefiniteness(M: Array) -> Array:
    return -np.linalg.eigvalsh(hermitian_part(M))[:, 0].clip(max=0) + _largest(M - adjoint(M)) / 2


def _largest(M: Array) -> Array:
    return np.abs(M).reshape(len(M), -1).max(axis=1, initial=0)


# For an attribute: the word for it, and which members of a chunk break it.
_RULES = {
    "nonneg": ("nonnegative", lambda M: _largest(M.clip(max=0)) > _TOL),
    "pos": ("positive", lambda M: _largest(M.clip(max=0)) > _TOL),
    "nonpos": ("nonpositive", lambda M: _largest(M.clip(min=0)) > _TOL),
    "neg": ("negative", lambda M: _largest(M.clip(min=0)) > _TOL),
    "symmetric": ("symmetric", lambda M: _largest(M - M.mT) > 2 * _TOL),
    "hermitian": ("Hermitian", lambda M: _largest(M - adjoint(M)) > 2 * _TOL),
    "PSD": ("positive semidefinite", lambda M: _indefiniteness(M) > _DEFINITE_TOL),
    "NSD": ("negative semidefinite", lambda M: _indefiniteness(-M) > _DEFINITE_TOL),
}


def as_parameter_stacks(
    problem: cp.Problem, values: Any
) -> tuple[list[cp.Parameter], list[Array], tuple[int, ...]]:
    """The Parameters that are given, their stacks, and the shape of the batch. No entry is read."""
    if not isinstance(values, Mapping):
        raise TypeError(
            f"values must map Parameters to arrays, but is of type {type(values).__name__}."
        )
    own, stacks, shapes = {id(each) for each in problem.parameters()}, [], []
    for parameter, value in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise TypeError(f"The keys of values must be Parameters, but one is {parameter!r}.")
        name = f"Parameter {parameter.name()}"
        if id(parameter) not in own:
            raise ValueError(f"{name} is in values, but not in this problem.")
        if value is None:
            raise cp.error.ParameterError(f"{name} has no value: values holds None for it.")
        stack = as_numeric(name, value)
        leading = stack.ndim - parameter.ndim
        if leading < 0 or stack.shape[leading:] != parameter.shape:
            wanted = ", ".join(["...", *map(str, parameter.shape)])
            raise ValueError(
                f"{name} needs values of shape ({wanted}), with the batch in the leading axes, "
                f"but they have shape {stack.shape}."
            )
        stacks.append(stack)
        shapes.append(stack.shape[:leading])
    given = {id(each) for each in values}
    unset = [p.name() for p in problem.parameters() if id(p) not in given and p.value is None]
    if unset:
        raise cp.error.ParameterError(
            f"Parameter {', '.join(unset)} has no value, and is not in values."
        )
    try:
        return list(values), stacks, np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"{s} for {p.name()}" for p, s in zip(values, shapes, strict=True))
        raise ValueError(f"The leading axes must broadcast together, but are {found}.") from None


def faults(parameter: cp.Parameter, chunk: Array) -> Array:
    """For each member, 0 if it suits the Parameter, and else the number of a rule it breaks."""
    codes = np.zeros(len(chunk), np.int8)
    for code, (_, breaks) in enumerate(_rules(parameter), 1):
        codes[breaks(chunk)] = code
        if codes.any():  # later rules need not cope with NaNs
            chunk = np.where(codes.reshape(-1, *[1] * parameter.ndim), 0, chunk)
    return codes


def check_values(parameters: list[cp.Parameter], stacks: list[Array], batch_axes: int) -> None:
    """Raise if a member does not suit its Parameter, and name the first."""
    found = []
    for parameter, stack in zip(parameters, stacks, strict=True):
        function = functools.partial(faults, parameter)
        codes = map_members(function, [stack], np.int8, axes=[parameter.ndim])
        codes = codes.reshape((1,) * (batch_axes - codes.ndim) + codes.shape)
        if codes.any():
            first = int((codes > 0).argmax())
            rule = _rules(parameter)[codes.flat[first] - 1][0]
            message = (
                f"Parameter {parameter.name()} must be {rule}, but is not in "
                f"{member_name(first, codes.shape)}. That is the first bad one; "
                f"{np.count_nonzero(codes):,} of its {codes.size:,} values are bad."
            )
            found.append((np.unravel_index(first, codes.shape), message))
    if found:
        raise ValueError(min(found)[1]) from None


def _rules(parameter: cp.Parameter) -> list[tuple[str, Any]]:
    rules: list[tuple[str, Any]] = [
        ("finite", lambda M: ~np.isfinite(M).reshape(len(M), -1).all(axis=1))
    ]
    if not parameter.is_complex():
        rules.append(("real", lambda M: M.dtype.kind == "c" and _largest(M.imag) > _TOL))

    def moves(M: Array) -> Array:
        images = map(parameter.project, M)
        M = M - [image.toarray() if scipy.sparse.issparse(image) else image for image in images]
        return _largest(M) > _TOL

    for name, setting in parameter.attributes.items():
        if name != "complex" and setting is not None and setting is not False:
            word, breaks = _RULES.get(name, (f"as its attribute {name} says", moves))
            rules.append((word, lambda M, breaks=breaks: breaks(as_value(parameter, M))))
    return rules


def as_value(parameter: cp.Parameter, chunk: Array) -> Array:
    """In double precision, and real if the Parameter is."""
    is_complex = parameter.is_complex() and chunk.dtype.kind == "c"
    return chunk.astype(complex, copy=False) if is_complex else chunk.real.astype(float, copy=False)
