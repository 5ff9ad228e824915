"""Certified, fast positive semidefinite Procrustes problems: minimise ‖AX − B‖²_F over A ⪰ 0."""

from cvxpsdp import instances
from cvxpsdp.arrays import solve
from cvxpsdp.core.exceptions import ConvergenceWarning, NotAttainedWarning, RankWarning
from cvxpsdp.core.result import PSDPResult
