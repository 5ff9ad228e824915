"""The paper's baselines: projected gradient methods on the n×n problem as stated."""

from collections.abc import Callable
from dataclasses import dataclass

from cvxpsdp.numerics.linalg import Array, inner
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.gradient.descent import (
    MAX_ITERS,
    Landscape,
    Momentum,
    Unreduced,
    descend,
    nesterov,
)
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob, ProcrustesSolver
from cvxpsdp.solvers.procrustes.starts import unreduced_start


@dataclass
class Baseline(ProcrustesSolver):
    """One loop, with a rule for its momentum."""

    name: str
    rule: Callable[[Landscape], Momentum]
    monotone: bool = False

    def refusal(self, reduced: Reduced) -> str | None:
        if reduced.model.nullspace is None:
            return None
        return f'solver {self.name!r} cannot take equality constraints; "AN-ADMM" can.'

    def is_affordable(self, reduced: Reduced) -> bool:
        return len(reduced.U) <= 200  # they decompose n×n matrices whatever the rank

    def default_iters(self, job: ProcrustesJob) -> int:
        return MAX_ITERS

    def start(self, job: ProcrustesJob) -> Iterate:
        job.require_dense_iterate()
        init = job.options.init
        return unreduced_start(
            job.reduced, job.previous or "diagonal" if init is None else init, job.deadline
        )

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        whole = Unreduced(job.reduced)
        descend(whole, self.rule(whole), start, monitor, monotone=self.monotone)


def no_momentum(landscape: Landscape) -> Momentum:
    """The plain gradient method."""
    return lambda search, before, after: 0.0


def parallel_tangents(landscape: Landscape) -> Momentum:
    """ParTan: the β that minimises the objective along the last move, ignoring the cone."""

    def momentum(search: Array, before: Array, after: Array) -> float:
        move, slope = after - before, landscape.gradient(after)
        curvature = inner(move, slope - landscape.gradient(before))
        return -inner(move, slope) / curvature if curvature > 0 else 0.0

    return momentum


BASELINES = (
    Baseline("FGM", nesterov),
    Baseline("GRADIENT", no_momentum),
    Baseline("PARTAN", parallel_tangents, monotone=True),
)
