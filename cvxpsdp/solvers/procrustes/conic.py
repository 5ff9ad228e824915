"""SCS and Clarabel on the pure problem, reduced or as written."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.numerics.linalg import eigh, hermitian_part
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.formulations import as_written, on_kernel
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob, ProcrustesSolver
from cvxpsdp.solvers.procrustes.starts import reduced_start, unreduced_start

# Clarabel takes some seconds on a model with this many nonzeros.
_WRITTEN_NONZEROS = 2e6


@dataclass
class PureConic(ProcrustesSolver):
    """A back end, whose answer is projected onto the cone and certified."""

    name: str
    special_options = frozenset(("reduce", "backend"))

    def suits_as_written(self, model: Any, reduced: Reduced) -> bool:
        n, m = model.X.shape
        is_small = backends.for_order(n, np.iscomplexobj(reduced.C)) == "CLARABEL"
        return self.name == "CLARABEL" and is_small and n * n * m <= _WRITTEN_NONZEROS

    def default_iters(self, job: ProcrustesJob) -> int:
        return backends.BACKENDS[self.name].default_iters

    def start(self, job: ProcrustesJob) -> Iterate:
        if job.options.reduce:
            return reduced_start(job.reduced, "zero", job.deadline)
        job.require_dense_iterate()
        return unreduced_start(job.reduced, "zero", job.deadline)

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        # The start is only there to fall back on: the back end runs even if it is the answer.
        monitor.report(start)
        if monitor.limited:
            return
        reduced, options, is_complex = job.reduced, job.options, np.iscomplexobj(job.reduced.C)
        if options.reduce:
            backends.check_memory(self.name, len(reduced.sigma), is_complex)
            program, certify = on_kernel(reduced)
        else:
            backends.check_memory(self.name, len(reduced.U), is_complex, job.model.X.shape[1])
            program, certify = as_written(job.model, reduced)

        def judge(solution: backends.ConicSolution) -> Iterate:
            point, raw = certify(solution.x, solution.z)
            job.raw_eigenvalue = float(eigh(hermitian_part(raw))[0][0]) * reduced.unit_A
            return point

        settings = {"verbose": options.verbose, **options.backend}
        earlier = None if options.previous is None else options.previous._statistics
        failure = backends.solve_until_certified(
            self.name, program, judge, monitor, options.tol, settings, earlier
        )
        if failure is not None:
            raise cp.SolverError(f'{self.name} failed ({failure}); try solver="AN-ADMM".')
