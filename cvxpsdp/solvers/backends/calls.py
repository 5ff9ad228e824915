"""One call of SCS or Clarabel, through its own interface."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse
import scs

from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.backends.standard_form import StandardForm, standard_form

#: A setting of our own: a function that is told the iteration and the back end's own measure of
#: its error, the worst of the relative residuals and gap.
OBSERVER = "_observer"

# Below this order of cone, Clarabel's threads gain little, and cost five times on a busy machine.
_THREADS_FROM = 50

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
    form, rows = standard_form(program, is_by_columns=solver == "SCS")
    found = solve_form(solver, form, settings, start)
    z = np.bincount(rows.source, rows.factor * found.z, len(program.d))
    return found._replace(x=found.x[: len(program.q)], z=z[: len(program.d)])


def solve_form(
    solver: str,
    form: StandardForm,
    settings: Mapping[str, Any],
    start: Mapping[str, Any] | None = None,
) -> ConicSolution:
    """The same for a program that is laid out for this back end already."""
    settings = {"verbose": False, **settings}
    settings.pop("use_quad_obj", None)  # an option of CVXPY's compiler
    return _scs(form, settings, start) if solver == "SCS" else _clarabel(form, settings)


def shows_iterations(solver: str) -> bool:
    """Whether an observer is told of every iteration, and not just of the last."""
    return solver == "CLARABEL" and hasattr(clarabel.DefaultSolver, "set_termination_callback")


def _breakdown(form: StandardForm) -> ConicSolution:
    x, z = np.full(len(form.q), np.nan), np.full(len(form.b), np.nan)
    return ConicSolution(cp.SOLVER_ERROR, x, z, 0, {})


def _scs(
    form: StandardForm, settings: dict[str, Any], start: Mapping[str, Any] | None
) -> ConicSolution:
    eps, observer = settings.pop("eps", 1e-5), settings.pop(OBSERVER, None)
    settings = {"eps_abs": eps, "eps_rel": eps, **settings}
    if "use_indirect" in settings and hasattr(scs, "LinearSolver"):  # renamed in SCS 3.3
        method = "cpu_indirect" if settings.pop("use_indirect") else "qdldl"
        settings.setdefault("linear_solver", method)
    wanted = scipy.sparse.csc_matrix  # SCS 3.2.4 warns of sparse arrays
    P, A = (M if isinstance(M, wanted) else wanted(M) for M in (form.P, form.A))
    data = {"P": P if P.nnz else None, "c": form.q, "A": A, "b": form.b}
    last = start and start.get(cp.settings.EXTRA_STATS)
    if last and (len(last.get("x", ())), len(last.get("y", ()))) == form.A.shape[::-1]:
        data |= {name: last[name] for name in "xys"}
    try:
        raw = scs.solve(data, form.cones, **settings)
    except ValueError as error:
        if "ScsWork" not in str(error):  # its word for a failed factorisation
            raise
        return _breakdown(form)
    info = raw["info"]
    if info["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    status = _SCS_STATUS.get(info["status_val"], cp.SOLVER_ERROR)
    if observer is not None and status in cp.settings.SOLUTION_PRESENT:
        sizes = {  # about those of its stopping test
            "res_pri": np.r_[form.b, raw["s"]],
            "res_dual": np.r_[form.q, form.A.T @ raw["y"]],
            "gap": [info["pobj"], info["dobj"]],
        }
        observer(info["iter"], max(info[k] / (1 + np.abs(M).max()) for k, M in sizes.items()))
    statistics = {cp.settings.SETUP_TIME: info["setup_time"] / 1000, cp.settings.EXTRA_STATS: raw}
    return ConicSolution(status, raw["x"], raw["y"], info["iter"], statistics)


def _clarabel(form: StandardForm, options: dict[str, Any]) -> ConicSolution:
    statuses, settings, sizes = _CLARABEL_STATUS, clarabel.DefaultSettings(), form.cones
    observer = options.pop(OBSERVER, None)
    if options.pop("accept_unknown", False):
        statuses = {**statuses, "InsufficientProgress": cp.OPTIMAL_INACCURATE}
    if max(sizes["s"], default=0) < _THREADS_FROM:
        settings.max_threads = 1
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
        *(clarabel.GenPowerConeT(exponents, 1) for exponents in sizes.get("pnd", ())),
    ]
    is_followed = observer is not None and shows_iterations("CLARABEL")

    def follow(info: Any) -> bool:
        observer(info.iterations, max(info.gap_rel, info.res_primal, info.res_dual))
        return False

    try:
        solver = clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings)
        if is_followed:
            solver.set_termination_callback(follow)
        raw = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is not an Exception
            raise
        return _breakdown(form)
    status = statuses.get(str(raw.status), cp.SOLVER_ERROR)
    if observer is not None and not is_followed:
        values = raw.obj_val, raw.obj_val_dual
        gap = abs(values[0] - values[1]) / max(1, min(map(abs, values)))
        observer(raw.iterations, max(gap, raw.r_prim, raw.r_dual))
    return ConicSolution(status, np.array(raw.x), np.array(raw.z), raw.iterations, {})
