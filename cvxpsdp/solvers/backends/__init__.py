"""SCS and Clarabel as back ends, called directly on a `ConicProgram`."""

from cvxpsdp.solvers.backends.attempts import solve_once, solve_until_certified
from cvxpsdp.solvers.backends.calls import OBSERVER, ConicSolution, shows_iterations, solve_program
from cvxpsdp.solvers.backends.catalogue import (
    BACKENDS,
    SolverMemoryError,
    check_memory,
    for_order,
    limits,
    owner,
)

__all__ = [
    "BACKENDS",
    "OBSERVER",
    "ConicSolution",
    "SolverMemoryError",
    "check_memory",
    "for_order",
    "limits",
    "owner",
    "shows_iterations",
    "solve_once",
    "solve_program",
    "solve_until_certified",
]
