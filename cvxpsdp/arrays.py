"""The entry point for arrays."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from cvxpsdp.inputs.data import as_data, as_weights, in_order_of_data
from cvxpsdp.inputs.labels import has_samples_in_rows
from cvxpsdp.inputs.validation import as_flag, as_number, precision
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.procrustes.model import Model
from cvxpsdp.results.result import PSDPResult, warn
from cvxpsdp.results.warnings import warn_caller
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import Iteration, Options


def solve(
    X: ArrayLike,
    B: ArrayLike,
    *,
    solver: str = "auto",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    epsilon: float | None = None,
    rcond: float | None = None,
    init: str | ArrayLike | PSDPResult | None = None,
    precondition: bool = False,
    reduce: bool = True,
    ridge: float = 0.0,
    min_eig: float = 0.0,
    weights: ArrayLike | None = None,
    symmetric: bool = True,
    verbose: bool = False,
    callback: Callable[[Iteration], object] | None = None,
) -> PSDPResult:
    r"""Find the positive semidefinite (PSD) matrix A that best maps X to B.

    This is the PSD Procrustes problem. With all its options, it is

    .. math::

        \text{minimise} \quad \sum_j w_j \|A x_j - b_j\|^2 + \mathrm{ridge} \cdot \|A\|_F^2
        \qquad \text{subject to} \quad A \succeq \mathrm{min\_eig} \cdot I,

    where :math:`x_j` and :math:`b_j` are the columns of X and B, and :math:`w_j` their weights.
    The answer is checked against a lower bound on the best possible fit.

    Parameters
    ----------
    X, B : (n, m) array_like
        One measurement in each column; a 1-D array is one column. If either is complex, A is
        Hermitian. Sparse, memory-mapped and Dask arrays are accepted. Neither is changed. Two
        data frames with the same labels are matched by label, and A follows the rows of X.
    solver : str, optional
        ``"auto"`` uses a formula where one exists, and else ``"AN-ADMM"``. The others are
        ``"AN-IPM"``, ``"AN-FGM"``, ``"FGM"``, ``"GRADIENT"``, ``"PARTAN"``, ``"SCS"`` and
        ``"CLARABEL"``, in any letter case.
    tol : float, optional
        Stop once the objective is within this relative distance of the lower bound. A is accurate
        to about its square root. 0 runs all `max_iters` iterations.
    max_iters : int, optional
        The default depends on the solver. 0 returns the starting point.
    time_limit : float, optional
        In seconds, checked after each iteration. The best point so far is returned.
    epsilon : float, optional
        If no matrix is best, because ever larger ones fit ever better: how far the objective may
        lie above the value that they approach, the infimum. A larger `epsilon` gives a smaller A.
        The default is ``max(1e-6 * infimum, 1e-12 * ‖B‖²)``.
    rcond : float, optional
        Singular values of X below `rcond` times the largest count as zero. The default is the
        rounding level of the dtype of X.
    init : str, (n, n) array_like or PSDPResult, optional
        Where to start: ``"zero"``, ``"unconstrained"``, ``"diagonal"``, ``"recursive"``, an earlier
        result, or a matrix, of which the nearest PSD one is taken.
    precondition : bool, optional
        AN-FGM only: iterate in the coordinates that AN-ADMM uses, with restarts.
    reduce : bool, optional
        SCS and Clarabel only: False hands them the problem as written.
    ridge, min_eig : float, optional
        A penalty on the size of A, and a floor on its eigenvalues. A positive `ridge` makes the
        best matrix exist and be unique.
    weights : (m,) array_like, optional
        A nonnegative weight for each measurement.
    symmetric : bool, optional
        If False, A is any matrix whose Hermitian part (A + Aᴴ)/2 meets the constraint.
    verbose : bool, optional
        Print the progress.
    callback : callable, optional
        Called after each iteration with a named tuple of ``iteration``, ``objective``, ``gap`` and
        ``time``. It may raise StopIteration to end the solve.

    Returns
    -------
    PSDPResult
        The matrix ``A``, its objective, the lower bound, and whether a best matrix exists.

    Warns
    -----
    NotAttainedWarning
        If no matrix attains the infimum.
    ConvergenceWarning
        If the status is not ``"optimal"``.
    RankWarning
        If X has singular values close to the rank cut-off.
    UserWarning
        If a data frame seems to hold its samples in rows.

    See Also
    --------
    PSDPProblem : The same from a CVXPY model, with constraints and other losses too.
    cross_validate : Compare the solvers on one problem.

    References
    ----------
    N. Gillis and P. Sharma, "A semi-analytical approach for the positive semidefinite Procrustes
    problem", Linear Algebra and its Applications 540 (2018), 112–137.

    Examples
    --------
    >>> import cvxpsdp
    >>> result = cvxpsdp.solve([[1, 0], [0, 2]], [[3, 0], [0, -1]])
    >>> result.status, result.attained, round(result.infimum, 6)
    ('optimal', True, 1.0)
    """
    options = Options(
        solver=solver,
        tol=tol,
        max_iters=max_iters,
        time_limit=time_limit,
        epsilon=epsilon,
        rcond=rcond,
        init=in_order_of_data("init", init, X, B, 0, 0),
        precondition=precondition,
        reduce=reduce,
        verbose=verbose,
        callback=callback,
    )
    model = array_model(X, B, ridge=ridge, min_eig=min_eig, weights=weights, symmetric=symmetric)
    with threads_for(model.X.shape):
        result = run(model, options)
    warn(result)
    return result


def array_model(
    X: Any,
    B: Any,
    *,
    ridge: Any = 0.0,
    min_eig: Any = 0.0,
    weights: Any = None,
    symmetric: Any = True,
) -> Model:
    """Check the arguments of `solve` that state the problem."""
    is_turned = has_samples_in_rows(X) or has_samples_in_rows(B)
    weights = in_order_of_data("weights", weights, X, B, 1)
    X, B = as_data(X, B)
    if is_turned:
        warn_of_samples_in_rows(*X.shape)
    return Model(
        X,
        B,
        weights=None if weights is None else as_weights(weights, X.shape[1]),
        ridge=as_number("ridge", ridge),
        lower=as_number("min_eig", min_eig) or None,
        symmetric=as_flag("symmetric", symmetric),
        precision=(precision(X), precision(B)),
    )


def warn_of_samples_in_rows(n: int, m: int) -> None:
    """Say that an n×m frame was probably meant to be transposed."""
    warn_caller(
        f"The data is a frame that seems to hold a sample in each of its {n} rows, but each "
        f"column is read as one measurement, so A is {n} x {n}. For a {m} x {m} A, pass the "
        "transposes X.T and B.T. If this is what you meant, pass arrays, as from X.to_numpy()."
    )
