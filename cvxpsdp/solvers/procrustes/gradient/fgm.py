"""AN-FGM, the paper's method: the reduction, then the fast gradient method."""

import math

from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.gradient.descent import MAX_ITERS, ScaledKernel, descend, nesterov
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob, ReducedSolver
from cvxpsdp.solvers.procrustes.starts import reduced_start


class ANFGM(ReducedSolver):
    """In the paper's variable A₁₁, or with `precondition` in that of the kernel."""

    name = "AN-FGM"
    special_options = frozenset(("init", "precondition"))

    def default_iters(self, job: ProcrustesJob) -> int:
        sigma = job.reduced.sigma
        if job.options.tol and sigma.size:
            # The rate is 1 − 1/κ. Allow what that calls for, unless it is hopeless.
            kappa = sigma[0] / sigma[-1]
            needed = 20 * (math.sqrt(kappa) if job.options.precondition else kappa)
            if needed <= 1e6:
                return max(math.ceil(needed), MAX_ITERS)
        return MAX_ITERS

    def cold_start(self, job: ProcrustesJob) -> Iterate:
        return reduced_start(job.reduced, "recursive", job.deadline)

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        reduced, precondition = job.reduced, job.options.precondition
        scaled = ScaledKernel(reduced.kernel, reduced.sigma ** (0 if precondition else 1))
        descend(scaled, nesterov(scaled, restart=precondition), start, monitor)
