"""Apply a function to the members of stacks, a chunk at a time: in this process, or through Dask.

The leading axes of a stack count its members, and the last ones are those of each member.
"""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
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
    function: Callable[..., Array],
    stacks: Sequence[Array],
    dtype: DTypeLike,
    verbose: bool = False,
    *,
    axes: Sequence[int] | None = None,
    length: int | None = None,
) -> Array:
    """One value for each member of the stacks, once their leading axes are broadcast.

    `function` is given a chunk of each stack, with k members along its first axis, and returns k
    values.

    Parameters
    ----------
    axes
        How many axes a member of each stack has. By default all are matrices, which broadcast too.
        With this, a stack of one value that all members share comes as a chunk of length 1.
    length
        Of a chunk, where `axes` is given; by default, one that suits the first stack.
    """
    if axes is None:
        whole = np.broadcast_shapes(*(stack.shape for stack in stacks))
        stacks, axes = [np.broadcast_to(stack, whole) for stack in stacks], [2] * len(stacks)
        n, m = whole[-2:]
        length = max(1, _CHUNK_ENTRIES // (n * max(m, 4 * n)))
    cuts = [stack.ndim - own for stack, own in zip(stacks, axes, strict=True)]
    shape = np.broadcast_shapes(*(s.shape[:cut] for s, cut in zip(stacks, cuts, strict=True)))
    shapes = [stack.shape[cut:] for stack, cut in zip(stacks, cuts, strict=True)]
    if length is None:
        length = max(1, _CHUNK_ENTRIES // max(math.prod(shapes[0]), 1))
    shared = {
        k: np.asarray(stack).reshape(1, *own)
        for k, (stack, own) in enumerate(zip(stacks, shapes, strict=True))
        if stack.size == math.prod(own) and math.prod(shape) > 1
    }
    # Dask wants as many axes in each stack.
    width = max(axes, default=0)
    varying: list[Any] = [
        np.broadcast_to(stack, shape + own)[(..., *[None] * (width - len(own)))]
        for k, (stack, own) in enumerate(zip(stacks, shapes, strict=True))
        if k not in shared
    ]
    on_chunk = functools.partial(_on_chunk, function, shapes, shared)
    on_block = functools.partial(_map_block, on_chunk, np.dtype(dtype), length, len(shape))
    if not any(map(is_dask, varying)):
        return on_block(verbose, *varying)
    import dask.array as da
    from dask.diagnostics import ProgressBar

    corners = (stack[(..., *[0] * width)] for stack in varying if is_dask(stack))
    chunks = da.broadcast_arrays(*corners)[0].chunks + (-1,) * width
    lazy = da.map_blocks(
        functools.partial(on_block, False),
        *(
            s.rechunk(chunks) if is_dask(s) else da.from_array(s, chunks, name=False)
            for s in varying
        ),
        drop_axis=tuple(range(len(shape), len(shape) + width)),
        meta=np.empty((0,) * len(shape), dtype),
    )
    with ProgressBar(out=sys.stdout) if verbose else contextlib.nullcontext():
        return np.asarray(lazy.compute())


def member_name(flat: int, shape: tuple[int, ...], corner: Any = 0) -> str:
    """The member at this place in row-major order, as a user would index it."""
    return f"member {(np.array(np.unravel_index(flat, shape), int) + corner).tolist()}"


def _on_chunk(
    function: Callable[..., Array],
    shapes: list[tuple[int, ...]],
    shared: dict[int, Array],
    chunks: Iterator[Array],
) -> Array:
    return function(
        *(
            shared[k] if k in shared else next(chunks).reshape(-1, *own)
            for k, own in enumerate(shapes)
        )
    )


def _map_block(
    function: Callable[[Iterator[Array]], Array],
    dtype: np.dtype[Any],
    length: int,
    batch_axes: int,
    verbose: bool,
    *stacks: Array,
    block_info: Any = None,
) -> Array:
    shape = stacks[0].shape[:batch_axes] if stacks else ()
    count = math.prod(shape)
    values, started = np.empty(count, dtype), time.perf_counter()
    for start in range(0, count, length):
        stop = min(start + length, count)
        # Indexing copies the chunk alone. Reshaping would copy all of a broadcast or strided view.
        index: Any = slice(start, stop) if shape else None
        if len(shape) > 1:
            index = np.unravel_index(np.arange(start, stop), shape)
        try:
            values[start:stop] = function(np.ascontiguousarray(stack[index]) for stack in stacks)
        except MemberError as error:
            place, message = error.args
            corner = [at for at, _ in block_info[None]["array-location"]] if block_info else 0
            raise ValueError(f"In {member_name(start + place, shape, corner)}: {message}") from None
        if verbose and 20 * stop // count > 20 * start // count:
            elapsed = time.perf_counter() - started
            print(f"{stop:>13,} of {count:,} ({stop / count:4.0%}) in {elapsed:.2f} s", flush=True)
    return values.reshape(shape)
