"""The options of a solve, each checked on its own. A solver checks which apply to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxpsdp.inputs.validation import as_choice, as_count, as_flag, as_number
from cvxpsdp.results.result import PSDPResult

AUTO = "auto"
STARTS = ("zero", "unconstrained", "diagonal", "recursive")


class Iteration(NamedTuple):
    """What a callback is told: the same fields as a row of the history."""

    iteration: int
    objective: float
    gap: float
    time: float


@dataclass
class Options:
    """See `cvxpsdp.solve`.

    Attributes
    ----------
    backend
        Options for SCS or Clarabel, under their own names.
    previous
        The result of the model's last solve, a start to use if it is a good one.
    store
        Where a solver may keep what it has compiled, if the model is to be solved again.
    unaided
        Report the solver's own answer, with no closed form or tightening to improve on it.
    """

    solver: str = AUTO
    tol: float = 1e-8
    max_iters: int | None = None
    time_limit: float | None = None
    epsilon: float | None = None
    rcond: float | None = None
    init: Any = None
    precondition: bool = False
    reduce: bool = True
    verbose: bool = False
    callback: Callable[[Iteration], object] | None = None
    backend: Mapping[str, Any] = field(default_factory=dict)
    previous: PSDPResult | None = None
    store: dict[Any, Any] | None = None
    unaided: bool = False

    def __post_init__(self) -> None:
        self.solver = AUTO if self.solver is None else self.solver
        self.tol = as_number("tol", self.tol)
        if self.max_iters is not None:
            self.max_iters = as_count("max_iters", self.max_iters)
        if self.time_limit == float("inf"):
            self.time_limit = None
        if self.time_limit is not None:
            self.time_limit = as_number("time_limit", self.time_limit)
        if self.epsilon is not None:
            self.epsilon = as_number("epsilon", self.epsilon, strict=True)
        if self.rcond is not None:
            self.rcond = as_number("rcond", self.rcond)
            if self.rcond >= 1:
                raise ValueError(f"rcond must be below 1, but is {self.rcond}.")
        if isinstance(self.init, str):
            self.init = as_choice("init", self.init, STARTS)
        self.precondition = as_flag("precondition", self.precondition)
        self.reduce = as_flag("reduce", self.reduce)
        self.verbose = as_flag("verbose", self.verbose)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, but is {self.callback!r}.")
