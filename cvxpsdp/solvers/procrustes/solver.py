"""What the solvers of the pure problem have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

from cvxpsdp.numerics.memory import require_memory
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.solvers.interface import Job, Solver
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes import starts
from cvxpsdp.solvers.procrustes.selection import Selection, Settling


@dataclass
class ProcrustesJob(Job[Iterate]):
    """A solve of the pure problem. A conic solver leaves its `raw_eigenvalue` here."""

    model: Model
    reduced: Reduced
    raw_eigenvalue: float | None = None

    def __post_init__(self) -> None:
        if not self.model.symmetric:
            self.require_dense_iterate()

    def require_dense_iterate(self) -> None:
        """Refuse to go on if an n×n iterate cannot fit in memory."""
        n = len(self.reduced.U)
        advice = "The default solver, on a symmetric A, works with a thin factor instead."
        require_memory(8 * n * n * self.reduced.C.itemsize, f"A dense {n:,}×{n:,} iterate", advice)

    @cached_property
    def exact(self) -> Iterate | None:
        """The closed form, if there is one and the user has not asked to watch a solver work."""
        options, kernel = self.options, self.reduced.kernel
        if self.reduced.sigma.size == 0:
            return kernel.projection
        is_watching = options.tol == 0 or options.max_iters == 0
        return None if is_watching or options.unaided else kernel.closed_form()

    @property
    def previous(self) -> PSDPResult | None:
        """The result of the model's last solve, if it can start this one."""
        previous = self.options.previous
        return previous if previous is not None and starts.fits(self.reduced, previous) else None

    def describe(self) -> str:
        n, sigma = len(self.reduced.U), self.reduced.sigma
        text = f"A is {n} x {n}, and X has rank {self.reduced.spectrum.rank}."
        if sigma.size:
            condition = sigma[0] / sigma[-1]
            text += f"\nThe reduced problem has order {sigma.size}, condition {condition:.1e}."
        return text

    def keeper(self) -> Selection:
        return Selection(self.reduced.kernel)


class ProcrustesSolver(Solver[ProcrustesJob, Iterate]):
    """A solver that is spared the problems with nothing to iterate on."""

    def run(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        if job.reduced.sigma.size == 0:
            monitor.report(start)
        else:
            self.iterate(job, start, monitor)

    @abstractmethod
    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        """As `run`, on a kernel of order 1 or more."""


class ReducedSolver(ProcrustesSolver):
    """A built-in solver that works on the kernel."""

    @abstractmethod
    def cold_start(self, job: ProcrustesJob) -> Iterate:
        """The start when nothing better is known."""

    def run(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        if monitor.goal is not None:
            monitor.goal = Settling(job.options.tol)
        super().run(job, start, monitor)

    def start(self, job: ProcrustesJob) -> Iterate:
        if job.options.init is not None:
            return starts.reduced_start(job.reduced, job.options.init, job.deadline)
        if job.exact is not None:
            return job.exact
        if job.previous is None:
            return self.cold_start(job)
        warm = starts.reduced_start(job.reduced, job.previous, job.deadline)
        if warm.gap < 0.1:
            return warm
        return min(warm, self.cold_start(job), key=lambda point: point.excess)
