"""SCS and Clarabel on a larger model, judged by the built-in solver's certificate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.certificate.point import Point
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.larger.formulations import Formulation
from cvxpsdp.solvers.larger.kernel_form import KernelForm
from cvxpsdp.solvers.larger.solver import CompositeJob, CompositeSolver
from cvxpsdp.solvers.monitor import Monitor


@dataclass
class Conic(CompositeSolver):
    """A back end, whose answer is projected onto the cones and certified."""

    name: str
    special_options = frozenset(("reduce", "backend"))

    def suits_as_written(self, model: Any, reduced: Reduction) -> bool:
        rows, size = len(model.misfit.target), model.space.size
        return self.name == "CLARABEL" and size <= 1830 and rows * math.sqrt(size) <= 2e6

    def default_iters(self, job: CompositeJob) -> int:
        return backends.BACKENDS[self.name].default_iters

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        # The start is only there to fall back on: the back end runs even if it is the answer.
        monitor.report(start)
        if monitor.limited:
            return
        certificate, reduced = job.certificate, job.reduced
        formulation: Formulation | KernelForm
        if job.options.reduce and KernelForm.suits(certificate):
            formulation = KernelForm(certificate, self.name)
        elif job.options.reduce:
            size = max(norm(start.x), norm(certificate.guess)) / math.sqrt(len(start.x)) or 1.0
            unit = start.tally.size if 0 < start.tally.size < math.inf else 1.0
            formulation = Formulation(
                reduced, self.name, np.full(len(start.x), size), unit=unit / 100
            )
        else:
            misfit = None if reduced.pinned else job.model.misfit
            formulation = Formulation(reduced, self.name, None, misfit=misfit)
        settings = {"verbose": job.options.verbose, **job.options.backend}
        failure = solve_conic(self.name, formulation, job, monitor, settings)
        if failure is not None and job.fault(monitor) is None:
            raise cp.SolverError(f'{self.name} failed ({failure}); try solver="AN-ADMM".')


def solve_conic(
    solver: str,
    formulation: Formulation | KernelForm,
    job: CompositeJob,
    monitor: Monitor[Point],
    settings: Mapping[str, Any],
) -> str | None:
    """Run a back end, and report to the monitor. Returns the status that it failed with."""
    certificate, tol = job.certificate, job.options.tol
    certificate.curvature.is_thorough = True

    def judge(solution: backends.ConicSolution) -> Point:
        x, multipliers = formulation.point(solution.x), formulation.multipliers(solution.z)
        job.raw_eigenvalue = _least_eigenvalue(job, x)
        pairs = zip(certificate.terms, multipliers, strict=True)
        multipliers = [each.term.admissible(y) for each, y in pairs]
        point = certificate.judge(*certificate.feasibility.projected(x), multipliers, tol)
        return certificate.proven(point, tol)

    return backends.solve_until_certified(
        solver, formulation.program, judge, monitor, tol, settings
    )


def _least_eigenvalue(job: CompositeJob, x: Array) -> float | None:
    block = job.model.principal
    return None if block is None else float(np.linalg.eigvalsh(block.unpack(x[block.span]))[0])
