"""Fit positive semidefinite matrices to data, in CVXPY or from arrays, and check the answer."""

from cvxpsdp import instances
from cvxpsdp.arrays import solve
from cvxpsdp.batch import solve_batch
from cvxpsdp.comparison import cross_validate
from cvxpsdp.modeling.atoms import psdp_infimum, psdp_loss
from cvxpsdp.modeling.fallback.shrinking import PSDPReduction
from cvxpsdp.modeling.problem import PSDPProblem
from cvxpsdp.plots import plot_convergence, plot_epsilon
from cvxpsdp.results.batch import PSDPBatchResult
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.warnings import ConvergenceWarning, NotAttainedWarning, RankWarning

__all__ = [
    "ConvergenceWarning",
    "NotAttainedWarning",
    "PSDPBatchResult",
    "PSDPProblem",
    "PSDPReduction",
    "PSDPResult",
    "RankWarning",
    "cross_validate",
    "instances",
    "plot_convergence",
    "plot_epsilon",
    "psdp_infimum",
    "psdp_loss",
    "solve",
    "solve_batch",
]

__version__ = "0.1.0"
