"""The entry point for many small problems."""

import functools

from numpy.typing import ArrayLike

from cvxpsdp.arrays import warn_of_samples_in_rows
from cvxpsdp.inputs.chunks import map_members
from cvxpsdp.inputs.stack_data import as_stacks, check_members, is_faulty, seems_turned
from cvxpsdp.inputs.validation import as_flag, as_number, precision
from cvxpsdp.numerics.compression import is_dask
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.procrustes.model import Model
from cvxpsdp.results.batch import PSDPBatchResult, from_records, record_type, warn_once
from cvxpsdp.solvers.options import Options
from cvxpsdp.solvers.procrustes.splitting.members import solve_members


def solve_batch(
    X: ArrayLike,
    B: ArrayLike,
    *,
    tol: float = 1e-8,
    max_iters: int | None = None,
    ridge: float = 0.0,
    min_eig: float = 0.0,
    weights: ArrayLike | None = None,
    verbose: bool = False,
) -> PSDPBatchResult:
    r"""Fit many small PSD matrices at once, far faster than a loop over `solve`.

    Each member of the batch is the problem of `solve`, and its answer is checked in the same way:

    .. math::

        \text{minimise} \quad \sum_j w_j \|A x_j - b_j\|^2 + \mathrm{ridge} \cdot \|A\|_F^2
        \qquad \text{subject to} \quad A \succeq \mathrm{min\_eig} \cdot I.

    Parameters
    ----------
    X, B : (..., n, m) array_like
        One measurement in each column. The leading axes broadcast, so one X can serve for many B.
        If either is complex, A is Hermitian. Strided views, memory-mapped files and Dask arrays
        are read a chunk at a time. Neither is changed. Data frames, and lists of them, are matched
        by label as in `solve`.
    tol : float, optional
        Each member stops at this certified relative gap.
    max_iters : int, optional
        For each member; the default is that of `solve`. 0 returns the starting points.
    ridge, min_eig : float, optional
        As in the problem above. A positive `ridge` makes every minimiser exist and be unique.
    weights : (..., m) array_like, optional
        Nonnegative. The leading axes broadcast with those of X and B.
    verbose : bool, optional
        Print the progress, and a summary.

    Returns
    -------
    PSDPBatchResult
        NumPy arrays of A, the objectives, the lower bounds, and the statuses.

    Raises
    ------
    ValueError
        If an entry is not finite, or a weight is negative. The first such member is named.

    Warns
    -----
    ConvergenceWarning, RankWarning, NotAttainedWarning
        Where `solve` would for some member. There is one warning with all the counts, of the first
        of these categories that applies.

    See Also
    --------
    solve : One problem, with more options and diagnostics.

    Notes
    -----
    Members whose X has full row rank, or that have a ridge, are solved together. Any others are
    solved one by one, no faster than by `solve`.

    Examples
    --------
    >>> import cvxpsdp
    >>> result = cvxpsdp.solve_batch([[1, 0], [0, 2]], [[[3, 0], [0, -1]], [[1, 0], [0, 4]]])
    >>> result.status.tolist(), result.infimum.round(6).tolist()
    (['optimal', 'optimal'], [1.0, 0.0])
    >>> result.A[1].round(6).tolist()
    [[1.0, 0.0], [0.0, 2.0]]
    """
    options = Options(tol=tol, max_iters=max_iters)
    verbose = as_flag("verbose", verbose)
    terms = as_number("ridge", ridge), as_number("min_eig", min_eig)
    stacks = as_stacks(X, B, weights)
    if seems_turned(X) or seems_turned(B):
        warn_of_samples_in_rows(*stacks[0].shape[-2:])
    # Dask data may be dear to compute, so it is searched for its first fault only if it has one.
    if not any(map(is_dask, stacks)):
        check_members(stacks)
    solve_chunk = functools.partial(_solve_chunk, options, *terms)
    try:
        records = map_members(solve_chunk, stacks, record_type(*stacks[:2]), verbose)
    except _FaultyChunkError:
        check_members(stacks)
        raise
    result = from_records(records)
    if verbose:
        print(result)
    warn_once(result)
    return result


class _FaultyChunkError(ValueError):
    """Some member has a bad entry, though not necessarily the first that has."""


def _solve_chunk(options: Options, ridge: float, min_eig: float, *chunks: Array) -> Array:
    if is_faulty(*chunks).any():
        raise _FaultyChunkError("X, B and weights must be finite, and weights nonnegative.")
    X, B, *weights = chunks
    model = Model(
        X,
        B,
        weights=weights[0][:, 0] if weights else None,
        ridge=ridge,
        lower=min_eig or None,
        precision=(precision(X), precision(B)),
    )
    # Here and not round the whole batch, since a chunk may run in one of Dask's processes.
    with threads_for(X.shape):
        return solve_members(model, options)
