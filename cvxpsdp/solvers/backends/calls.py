"""One call of SCS or Clarabel, through its own interface."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scs

from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.backends.standard_form import StandardForm, standard_form

_SCS_STATUS = {
    1: cp.OPTIMAL,
    2: cp.OPTIMAL_INACCURATE,
    -1: cp.UNBOUNDED,
    -6: cp.UNBOUNDED_INACCURATE,
    -2: cp.INFEASIBLE,
    -7: cp.INFEASIBLE_INACCURATE,
}
_CLARABEL_STATUS = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL_INACCURATE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "MaxIterations": cp.USER_LIMIT,
    "MaxTime": cp.USER_LIMIT,
}


class ConicSolution(NamedTuple):
    """What a back end found.

    Attributes
    ----------
    status
        One of CVXPY's.
    x
        If "unbounded", a ray: Px = 0, qᵀx < 0, and Kx is in the cones.
    z
        A multiplier for each row of the program. If "infeasible", a ray: Kᵀz = 0 and dᵀz < 0.
    statistics
        What the back end adds to CVXPY's `solver_stats`.
    """

    status: str
    x: Array
    z: Array
    iterations: int
    statistics: dict[str, Any]


def solve_program(
    solver: str,
    program: ConicProgram,
    settings: Mapping[str, Any],
    start: Mapping[str, Any] | None = None,
) -> ConicSolution:
    """Run "SCS" or "CLARABEL" once. A breakdown has the status "solver_error".

    Parameters
    ----------
    settings
        Under the back end's own names, or CVXPY's, and with CVXPY's defaults.
    start
        The `statistics` of an earlier solve by SCS, which begins there if the sizes agree.
    """
    form = standard_form(program, is_by_columns=solver == "SCS")
    settings = {"verbose": False, **settings}
    settings.pop("use_quad_obj", None)  # an option of CVXPY's compiler
    found = _scs(form, settings, start) if solver == "SCS" else _clarabel(form, settings)
    z = np.bincount(form.rows.source, form.rows.factor * found.z, len(program.d))
    return found._replace(x=found.x[: len(program.q)], z=z[: len(program.d)])


def _breakdown(form: StandardForm) -> ConicSolution:
    x, z = np.full(len(form.q), np.nan), np.full(len(form.b), np.nan)
    return ConicSolution(cp.SOLVER_ERROR, x, z, 0, {})


def _scs(
    form: StandardForm, settings: dict[str, Any], start: Mapping[str, Any] | None
) -> ConicSolution:
    eps = settings.pop("eps", 1e-5)
    settings = {"eps_abs": eps, "eps_rel": eps, **settings}
    if "use_indirect" in settings and hasattr(scs, "LinearSolver"):  # renamed in SCS 3.3
        method = "cpu_indirect" if settings.pop("use_indirect") else "qdldl"
        settings.setdefault("linear_solver", method)
    data = {"P": form.P if form.P.nnz else None, "c": form.q, "A": form.A, "b": form.b}
    last = start and start.get(cp.settings.EXTRA_STATS)
    if last and (len(last.get("x", ())), len(last.get("y", ()))) == form.A.shape[::-1]:
        data |= {name: last[name] for name in "xys"}
    try:
        raw = scs.solve(data, form.rows.cones, **settings)
    except ValueError as error:
        if "ScsWork" not in str(error):  # its word for a failed factorisation
            raise
        return _breakdown(form)
    info = raw["info"]
    if info["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    status = _SCS_STATUS.get(info["status_val"], cp.SOLVER_ERROR)
    statistics = {cp.settings.SETUP_TIME: info["setup_time"] / 1000, cp.settings.EXTRA_STATS: raw}
    return ConicSolution(status, raw["x"], raw["y"], info["iter"], statistics)


def _clarabel(form: StandardForm, options: dict[str, Any]) -> ConicSolution:
    statuses, settings, sizes = _CLARABEL_STATUS, clarabel.DefaultSettings(), form.rows.cones
    if options.pop("accept_unknown", False):
        statuses = {**statuses, "InsufficientProgress": cp.OPTIMAL_INACCURATE}
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except TypeError as error:
            raise TypeError(f"Clarabel: Incorrect type for setting '{name}'.") from error
        except AttributeError as error:
            raise TypeError(f"Clarabel: unrecognized solver setting '{name}'.") from error
    cones = [
        *[clarabel.ZeroConeT(sizes["z"])] * bool(sizes["z"]),
        *[clarabel.NonnegativeConeT(sizes["l"])] * bool(sizes["l"]),
        *map(clarabel.SecondOrderConeT, sizes["q"]),
        *map(clarabel.PSDTriangleConeT, sizes["s"]),
        *[clarabel.ExponentialConeT()] * sizes["ep"],
        *map(clarabel.PowerConeT, sizes["p"]),
    ]
    try:
        raw = clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is not an Exception
            raise
        return _breakdown(form)
    status = statuses.get(str(raw.status), cp.SOLVER_ERROR)
    return ConicSolution(status, np.array(raw.x), np.array(raw.z), raw.iterations, {})
