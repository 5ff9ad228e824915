"""AN-IPM as a solver that is chosen by name, for the pure problem and for larger models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import EPS, Array, eigh, hermitian_part
from cvxpsdp.numerics.memory import require_memory
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers.backends import SolverMemoryError
from cvxpsdp.solvers.interior.method import KINDS, MAX_ITERS, InteriorPoint
from cvxpsdp.solvers.interior.program import Arranged, for_products
from cvxpsdp.solvers.interior.stacked_systems import weighted_gram
from cvxpsdp.solvers.larger.formulations import Formulation
from cvxpsdp.solvers.larger.solver import CompositeJob, CompositeSolver
from cvxpsdp.solvers.monitor import Monitor, PointT
from cvxpsdp.solvers.procrustes.formulations import on_kernel
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob, ProcrustesSolver
from cvxpsdp.solvers.procrustes.starts import reduced_start

NAME = "AN-IPM"
# With this many unknowns a solve takes about a second, and it grows as their cube.
_AFFORDABLE = 800


class PureInterior(ProcrustesSolver):
    """On the kernel."""

    name = NAME
    special_options = frozenset()

    def is_affordable(self, reduced: Reduced) -> bool:
        return _unknowns(reduced) <= _AFFORDABLE

    def default_iters(self, job: ProcrustesJob) -> int:
        return MAX_ITERS

    def start(self, job: ProcrustesJob) -> Iterate:
        return reduced_start(job.reduced, "zero", job.deadline)

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        _check_memory(_unknowns(job.reduced))
        program, certify = on_kernel(job.reduced)

        def judge(x: Array, z: Array) -> Iterate:
            point, raw = certify(x, z)
            job.raw_eigenvalue = float(eigh(hermitian_part(raw))[0][0]) * job.reduced.unit_A
            return point

        _follow(program, 0.0, start, judge, monitor)


class LargerInterior(CompositeSolver):
    """On the reduced model, if its terms need no exponential or power cone."""

    name = NAME
    special_options = frozenset()

    def refusal(self, reduced: Reduction) -> str | None:
        for each in reduced.terms:
            if any(cones.kind not in KINDS for cones in each.term.conic_form().cones):
                costs, constraints = each.term.words()
                return (
                    f"{NAME} takes linear, second-order and semidefinite cones, which cannot "
                    f'express {(costs or constraints)[0]}; "AN-ADMM" can take it.'
                )
        return None

    def is_affordable(self, reduced: Reduction) -> bool:
        return _order(reduced) <= _AFFORDABLE

    def default_iters(self, job: CompositeJob) -> int:
        return MAX_ITERS

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        solve_interior(job, start, monitor)


def solve_interior(job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
    """Run the method on a larger model, and report each iterate to the monitor."""
    certificate, reduced, tol = job.certificate, job.reduced, job.options.tol
    _check_memory(_order(reduced))
    certificate.curvature.is_thorough = True
    formulation = Formulation(reduced, "SCS", None)
    _, q, K, d, cones = formulation.program
    # The program ends with an unknown and a row for each residual, which a dense method is spared.
    rows, size = len(d) - cones[-1].size, len(q) - cones[-1].size
    own, L, offset = reduced.model.space.size, K[rows:, :size], d[rows:]
    P = scipy.sparse.csr_array(
        2 * weighted_gram(for_products(L[:, :own]), np.ones((1, len(offset))))[0]
    )
    P.resize(size, size)
    program = ConicProgram(P, q[:size] + 2 * (L.T @ offset), K[:rows, :size], d[:rows], cones[:-1])

    def judge(x: Array, z: Array) -> Point:
        pairs = zip(certificate.terms, formulation.multipliers(z), strict=True)
        multipliers = [each.term.admissible(y) for each, y in pairs]
        inside = certificate.feasibility.projected(formulation.point(x))
        return certificate.judge(*inside, multipliers, tol)

    _follow(program, float(offset @ offset), start, judge, monitor)


def _follow(
    program: ConicProgram,
    constant: float,
    start: PointT,
    judge: Callable[[Array, Array], PointT],
    monitor: Monitor[PointT],
) -> None:
    """Report each iterate, until the monitor has enough or rounding has the upper hand."""
    quiet: Any = np.errstate(all="ignore")
    arranged = quiet(Arranged)(program, constant)
    method = quiet(InteriorPoint)(arranged)
    while not method.has_stalled[0]:
        x, z = method.x[0], arranged.multipliers(method.x, method.multipliers())[0]
        if not np.abs(np.concatenate([x, z])).max(initial=0) < _RUNAWAY:
            break
        if monitor.report(judge(x, z)) or method.progress[0] < EPS**2:
            return
        quiet(method.step)()
    if not monitor.history:
        monitor.report(start)


# Iterates beyond this, whose squares would overflow, are those of a model with no solution.
_RUNAWAY = 1e100


def _unknowns(reduced: Reduced) -> int:
    order = len(reduced.sigma)
    return order * order if np.iscomplexobj(reduced.C) else order * (order + 1) // 2


def _order(reduced: Reduction) -> int:
    """Of the matrix to factor. Only the extra variables of l1 and hinge losses are eliminated."""
    forms = (each.term.conic_form() for each in reduced.terms)
    kept = (form for form in forms if any(cones.length > 1 for cones in form.cones))
    return int(reduced.model.space.size + sum(form.on_extra.shape[1] for form in kept))


def _check_memory(unknowns: int) -> None:
    advice = 'solver="AN-ADMM" needs a small fraction of that.'
    require_memory(
        80.0 * unknowns**2, f"{NAME} on {unknowns:,} unknowns", advice, SolverMemoryError
    )
