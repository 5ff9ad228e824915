"""What the driver asks of a solver, and of the family of models that the solver belongs to."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import cvxpy as cp

from cvxpsdp.results.result import PSDPResult
from cvxpsdp.solvers.monitor import Keeper, Monitor, PointT
from cvxpsdp.solvers.options import Options


class SolverChoiceError(cp.SolverError, ValueError):
    """The solver that was asked for does not exist, or cannot take the model."""


@dataclass
class Job(ABC, Generic[PointT]):
    """One solve: a model, its reduction, and what was asked for.

    Attributes
    ----------
    deadline
        By `time.perf_counter`.
    solver_name
        What the result will say has run. A solver that hands over to another changes it.
    """

    model: Any
    reduced: Any
    options: Options
    deadline: float
    solver_name: str

    @abstractmethod
    def describe(self) -> str:
        """The problem, for the head of the log."""

    @abstractmethod
    def keeper(self) -> Keeper[PointT]:
        """A fresh keeper of the best iterate."""

    def was_cut_short(self, monitor: Monitor[PointT]) -> bool:
        """Whether the user's own limit ended the run, so that nothing more may be tried."""
        is_users = self.options.max_iters is not None or monitor.iterations < monitor.max_iters
        return self.options.tol == 0 or (monitor.limited and is_users)


JobT = TypeVar("JobT", bound=Job[Any])


class Solver(ABC, Generic[JobT, PointT]):
    """One algorithm for one family of models."""

    name: str
    #: Which it takes of the options that not every solver does.
    special_options: ClassVar[frozenset[str]] = frozenset(("init",))

    def refusal(self, reduced: Any) -> str | None:
        """Why it cannot take this problem, or None if it can."""
        return None

    def is_affordable(self, reduced: Any) -> bool:
        """Whether cross-validation should run it unasked."""
        return True

    def suits_as_written(self, model: Any, reduced: Any) -> bool:
        """Whether cross-validation should run it once more, with ``reduce=False``."""
        return False

    @abstractmethod
    def default_iters(self, job: JobT) -> int:
        """Its iteration limit, where the user gives none."""

    @abstractmethod
    def start(self, job: JobT) -> PointT:
        """Its first point: the user's, an earlier solution, or its own default."""

    @abstractmethod
    def run(self, job: JobT, start: PointT, monitor: Monitor[PointT]) -> None:
        """Report `start` and each later point to the monitor, until told to stop or stuck."""


@dataclass(frozen=True)
class Family:
    """A kind of model, with the steps that all of its solvers share.

    Attributes
    ----------
    reduce
        From a model and ``rcond`` to the problem that the solvers work on.
    diagnose
        From a job and the monitor of its finished run to the result.
    run
        Has a solver run on a job, from a start, under a monitor.
    """

    model: type
    reduce: Callable[..., Any]
    job: Callable[..., Job[Any]]
    solvers: tuple[Solver[Any, Any], ...]
    diagnose: Callable[[Any, Monitor[Any]], PSDPResult]
    run: Callable[..., None] = lambda solver, *rest: solver.run(*rest)
