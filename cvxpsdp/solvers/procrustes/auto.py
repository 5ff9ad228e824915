"""The default: a closed form where one exists, and else AN-ADMM."""

from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.solvers.options import AUTO
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob
from cvxpsdp.solvers.procrustes.splitting.admm import KernelADMM


class PureAuto(KernelADMM):
    """Names in the result whichever gave the answer."""

    name = AUTO

    def start(self, job: ProcrustesJob) -> Iterate:
        job.solver_name = KernelADMM.name if job.exact is None else "closed-form"
        start = super().start(job)  # which checks `init`, even where it is not needed
        return job.exact or start
