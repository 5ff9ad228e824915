"""Apply a function to the members of stacks, a chunk at a time: in this process, or through Dask.

A stack is an array of shape (..., n, m), and a member is one of its n×m matrices.
"""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cvxpsdp.numerics.compression import is_dask
from cvxpsdp.numerics.linalg import Array

# Enough to hide the cost of a NumPy call, and few enough for a chunk's arrays to stay in cache.
_CHUNK_ENTRIES = 2**16


class MemberError(ValueError):
    """An error in one member of a chunk; the arguments are its place there, and the message."""


def map_members(
    function: Callable[..., Array], stacks: Sequence[Array], dtype: DTypeLike, verbose: bool = False
) -> Array:
    """One value for each member of the stacks, once they are broadcast.

    `function` is given a chunk of each stack, of shape (k, n, m), and returns k values.
    """
    if not any(map(is_dask, stacks)):
        return _map_block(function, np.dtype(dtype), verbose, *np.broadcast_arrays(*stacks))
    import dask.array as da
    from dask.diagnostics import ProgressBar

    whole = da.broadcast_arrays(*(da.asarray(stack).rechunk({-2: -1, -1: -1}) for stack in stacks))
    axes = whole[0].ndim - 2
    lazy = da.map_blocks(
        functools.partial(_map_block, function, np.dtype(dtype), False),
        *whole,
        drop_axis=(axes, axes + 1),
        meta=np.empty((0,) * axes, dtype),
    )
    with ProgressBar(out=sys.stdout) if verbose else contextlib.nullcontext():
        return np.asarray(lazy.compute())


def member_name(flat: int, shape: tuple[int, ...], corner: Any = 0) -> str:
    """The member at this place in row-major order, as a user would index it."""
    return f"member {(np.array(np.unravel_index(flat, shape), int) + corner).tolist()}"


def _map_block(
    function: Callable[..., Array],
    dtype: np.dtype[Any],
    verbose: bool,
    *stacks: Array,
    block_info: Any = None,
) -> Array:
    shape, (n, m) = stacks[0].shape[:-2], stacks[0].shape[-2:]
    count, length = math.prod(shape), max(1, _CHUNK_ENTRIES // (n * max(m, 4 * n)))
    values, started = np.empty(count, dtype), time.perf_counter()
    for start in range(0, count, length):
        stop = min(start + length, count)
        # Indexing copies the chunk alone. Reshaping would copy all of a broadcast or strided view.
        index = np.unravel_index(np.arange(start, stop), shape) if shape else None
        try:
            values[start:stop] = function(*(stack[index] for stack in stacks))
        except MemberError as error:
            place, message = error.args
            corner = [at for at, _ in block_info[0]["array-location"][:-2]] if block_info else 0
            raise ValueError(f"In {member_name(start + place, shape, corner)}: {message}") from None
        if verbose and 20 * stop // count > 20 * start // count:
            elapsed = time.perf_counter() - started
            print(f"{stop:>13,} of {count:,} ({stop / count:4.0%}) in {elapsed:.2f} s", flush=True)
    return values.reshape(shape)
