"""Turn what users pass into arrays and numbers, or say what is wrong with it."""

import decimal
import functools
import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cvxpsdp.numerics.compression import is_dask
from cvxpsdp.numerics.linalg import EPS, Array

_ENTRIES_AT_A_TIME = 2**16


def precision(array: Array) -> float:
    """The relative rounding error that the array's dtype leaves in its entries."""
    if array.dtype.kind not in "fc" or array.dtype.char in "dD":
        return EPS
    return max(EPS, float(np.finfo(array.dtype).eps))


def as_array(name: str, value: Any) -> Array:
    """A finite numeric array of one or two dimensions.

    Dask arrays are checked for NaN when they are computed.
    """
    array = as_numeric(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D, but is {array.ndim}-D: shape {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    if not is_dask(array):
        check_finite(name, array)
    return array


def as_numeric(name: str, value: Any) -> Array:
    """A dense numeric array of any shape.

    Numeric arrays keep their dtype and are not copied, so a memory-mapped file stays on disk. Dask
    arrays stay lazy.
    """
    array = _from_dask(name, value) if is_dask(value) else _from_container(name, value)
    if array.dtype.kind == "O":
        array = _from_objects(name, np.asarray(array))
    if array.dtype.kind not in "biufc":
        content = "text" if array.dtype.kind in "SUT" else "other values"
        raise TypeError(f"{name} must be numeric, but holds {content} (dtype {array.dtype}).")
    return array


def as_matrix(name: str, value: Any) -> Array:
    """As `as_array`, with a 1-D array as one column."""
    array = as_array(name, value)
    return array[:, None] if array.ndim == 1 else array


def as_square(name: str, value: Any, n: int) -> Array:
    """As `as_matrix`, for a matrix that must be n×n."""
    matrix = np.asarray(as_matrix(name, value))
    if matrix.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, but has shape {matrix.shape}.")
    return matrix


def check_finite(name: str, array: Array) -> None:
    """Raise, with its position, if an entry is NaN or infinite."""
    if array.dtype.kind not in "fc":
        return
    width = max(1, _ENTRIES_AT_A_TIME * array.shape[-1] // array.size)
    for start in range(0, array.shape[-1], width):
        finite = np.isfinite(np.asarray(array[..., start : start + width]))
        if not finite.all():
            index = np.argwhere(~finite)[0]
            index[-1] += start
            entry = np.asarray(array[tuple(index)])
            cause = "NaN" if np.isnan(entry) else f"infinite ({entry})"
            raise ValueError(f"{name} must be finite, but {name}{index.tolist()} is {cause}.")


def as_number(name: str, value: Any, *, minimum: float = 0.0, strict: bool = False) -> float:
    """A finite real number, at least (or, if `strict`, above) `minimum`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} must be a real number, but is {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {value}.")
    if number < minimum or (strict and number == minimum):
        bound = "above" if strict else "at least"
        raise ValueError(f"{name} must be {bound} {minimum:g}, but is {value}.")
    return number


def as_count(name: str, value: Any, *, minimum: int = 0) -> int:
    """A whole number, at least `minimum`."""
    number = as_number(name, value, minimum=minimum)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, but is {value}.")
    return int(number)


def as_flag(name: str, value: Any) -> bool:
    """True or False. Truthiness is not enough: the text "False" is true."""
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """The one of `choices` that `value` names, in any letter case."""
    if isinstance(value, str):
        for choice in choices:
            if choice.lower() == value.lower():
                return choice
    known = ", ".join(map(repr, choices))
    raise ValueError(f"{name} must be one of {known}, but is {value!r}.")


def _from_dask(name: str, value: Any) -> Array:
    """The array with plain chunks. What a chunk is cannot be known until it is computed."""
    if math.isnan(value.size):
        raise ValueError(f"{name} has unknown shape; call {name}.compute_chunk_sizes() first.")
    meta = np.empty((0,) * value.ndim, value.dtype)
    return value.map_blocks(functools.partial(_from_chunk, name), dtype=value.dtype, meta=meta)


def _from_chunk(name: str, chunk: Any, block_info: Any = None) -> Array:
    return _from_container(name, chunk, [start for start, _ in block_info[0]["array-location"]])


def _from_container(name: str, value: Any, corner: ArrayLike = 0) -> Array:
    """A plain array. `corner` is where it lies in the whole, if it is a chunk."""
    if type(value) is np.ndarray:
        return value
    if type(value).__module__.startswith("cvxpy"):
        raise TypeError(f"{name} must be an array, but is a CVXPY expression; see PSDPProblem.")
    if scipy.sparse.issparse(value):
        return value.toarray()
    if hasattr(value, "todense"):  # other sparse arrays, which refuse np.asarray
        return np.asarray(value.todense())
    try:
        # np.asarray would drop the masks of a list of masked rows.
        array = np.ma.asarray(value) if isinstance(value, list | tuple) else value
        plain = np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows differ in length.") from error
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        index = (np.argwhere(np.ma.getmaskarray(array))[0] + corner).tolist()
        raise ValueError(
            f"{name} has masked entries, such as {name}{index}; fill them, or drop their "
            "columns from both X and B."
        )
    if plain.ndim == 0 and plain.dtype.kind not in "biufc":
        content = "text" if isinstance(value, str | bytes) else f"of type {type(value).__name__}"
        raise TypeError(f"{name} must be a numeric array, but is {content}.")
    return plain


def _from_objects(name: str, array: Array) -> Array:
    for index, entry in np.ndenumerate(array):
        if isinstance(entry, list | tuple | np.ndarray):
            raise ValueError(f"{name} is ragged: {name}{list(index)} is itself a sequence.")
        if not isinstance(entry, numbers.Complex | decimal.Decimal | np.bool_):
            cause = f"text ({entry!r})" if isinstance(entry, str | bytes) else repr(entry)
            raise TypeError(f"{name} must be numeric, but {name}{list(index)} is {cause}.")
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in array.flat)
    return array.astype(complex if is_complex else float)
