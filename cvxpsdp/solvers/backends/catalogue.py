"""What is known of each back end: its options, its tolerances, and the memory it needs."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np

from cvxpsdp.numerics.memory import require_memory


class Backend(NamedTuple):
    """A conic solver's names for our options, and what to ask of it."""

    max_iters: str
    default_iters: int
    time_limit: str
    #: The least value worth asking for, by name.
    tolerances: dict[str, float]
    #: Its tolerances for successive attempts, as multiples of ours.
    attempts: tuple[float, ...]
    #: The names of all its options, as a pattern.
    options: str


BACKENDS = {
    "SCS": Backend(
        max_iters="max_iters",
        default_iters=100_000,
        time_limit="time_limit_secs",
        tolerances={"eps_abs": 1e-14, "eps_rel": 1e-14},
        attempts=(1, 1e-2, 1e-4),
        options=r"(eps|acceleration|adaptive)(_\w+)?|alpha|rho_x|scale|normalize|time_limit_secs"
        r"|linear_solver|use_indirect|mkl|gpu|cudss|(write_data|log_csv)_filename",
    ),
    "CLARABEL": Backend(
        max_iters="max_iter",
        default_iters=200,
        time_limit="time_limit",
        # With a tighter tol_feas it mistakes rounding for divergence, and stops early.
        tolerances={"tol_gap_abs": 1e-15, "tol_gap_rel": 1e-15, "tol_feas": 1e-8},
        attempts=(1e-2, 1e-6),
        options="|".join([*dir(clarabel.DefaultSettings()), "accept_unknown"]),
    ),
}


# Bytes. Asking the system how much is left would be a tenth of so small a solve.
_SURELY_FITS = 2**20


class SolverMemoryError(MemoryError, cp.SolverError):
    """A back end would not fit in memory. The next of a ``solver_path`` may."""


def owner(options: Collection[str]) -> str | None:
    """The back end that these are options of, if there is one."""
    for name, backend in BACKENDS.items():
        if any(re.fullmatch(backend.options, option) for option in options):
            return name
    return None


def check_memory(
    solver: str,
    orders: int | Sequence[int],
    is_complex: bool = False,
    columns: int = 0,
    *,
    nonzeros: float = 0,
    advice: str = 'The built-in solver="AN-ADMM" needs a small fraction of that.',
) -> None:
    """Refuse a model that a back end could not hold: it would abort the interpreter.

    Parameters
    ----------
    orders
        Of its dense semidefinite cones.
    columns
        Of dense data that each of them multiplies.
    nonzeros
        Any others that its rows have.
    """
    cones = [int(order) * (1 + is_complex) for order in np.atleast_1d(orders)]
    # Measured: the bytes for each nonzero of the model, and for each entry of Clarabel's Hessian.
    size = 350.0 * (nonzeros + sum(order**2 for order in cones) * (columns + 8))
    if solver == "CLARABEL":
        size += 56.0 * sum((order * (order + 1) / 2) ** 2 for order in cones)
    if size < _SURELY_FITS:
        return
    largest = max(cones, default=0)
    what = f"{solver} on a cone of order {largest:,}" if largest else f"{solver} on this model"
    require_memory(size, what, advice, SolverMemoryError)


def for_order(order: int, is_complex: bool) -> str:
    """Clarabel, whose time grows as n⁶, if it needs only seconds for such a cone; else SCS."""
    return "CLARABEL" if order * (1 + is_complex) <= 60 else "SCS"


def limits(solver: str, max_iters: int | None, time_limit: float | None) -> dict[str, Any]:
    """Our limits under the back end's names."""
    backend = BACKENDS[solver]
    settings: dict[str, Any] = {} if max_iters is None else {backend.max_iters: max_iters}
    if time_limit is not None and math.isfinite(time_limit):
        settings[backend.time_limit] = max(time_limit, 1e-6)  # SCS reads 0 as no limit
    return settings
