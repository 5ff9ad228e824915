"""The default: a closed form where one exists, else AN-ADMM, and Clarabel if that gets stuck."""

import numpy as np

from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import AUTO
from cvxpsdp.solvers.procrustes.admm import ANADMM
from cvxpsdp.solvers.procrustes.conic import solve_conic
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob


class Auto(ANADMM):
    """Names in the result whichever gave the answer."""

    name = AUTO

    def start(self, job: ProcrustesJob) -> Iterate:
        job.solver_name = ANADMM.name if job.exact is None else "closed-form"
        start = super().start(job)  # which checks `init`, even where it is not needed
        return job.exact or start

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        super().iterate(job, start, monitor)
        reduced, tol = job.reduced, job.options.tol
        if reduced.kernel.equalities is None or job.was_cut_short(monitor):
            return
        solver = backends.for_order(len(reduced.U), np.iscomplexobj(reduced.C))
        if solver == "CLARABEL" and not monitor.best().meets(tol):
            limit = backends.BACKENDS[solver].default_iters
            second = Monitor(job.keeper(), monitor.goal, limit, deadline=monitor.deadline)
            second.report(monitor.best())
            solve_conic(solver, job, second, {})
            if second.best().meets(tol):
                monitor.report(second.best(), second.iterations)
                job.solver_name = solver
