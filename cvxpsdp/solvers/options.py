"""The options of a solve, checked once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxpsdp.core.result import PSDPResult
from cvxpsdp.core.validation import as_choice, as_count, as_flag, as_number

BUILT_IN = ("AN-ADMM", "AN-FGM", "FGM", "GRADIENT", "PARTAN")
UNREDUCED = ("FGM", "GRADIENT", "PARTAN")
CONIC = ("SCS", "CLARABEL")
SOLVERS = ("auto", *BUILT_IN, *CONIC)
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
    unaided
        Report the solver's own answer, with no closed form or tightening to improve on it.
    """

    solver: str = "auto"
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
    unaided: bool = False

    def __post_init__(self) -> None:
        self.solver = as_choice("solver", "auto" if self.solver is None else self.solver, SOLVERS)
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

        if self.precondition and self.solver != "AN-FGM":
            raise ValueError(f"precondition applies to AN-FGM only, but solver is {self.solver!r}.")
        if self.solver in CONIC:
            if self.init is not None:
                raise ValueError(f"init applies to the built-in solvers, not to {self.solver}.")
        elif not self.reduce:
            raise ValueError(
                f"reduce=False applies to SCS and Clarabel only, but solver is {self.solver!r}."
            )
        elif self.backend:
            raise TypeError(
                f"{', '.join(self.backend)}: not an option of solver {self.solver!r}. To pass "
                'options to another solver, name it, as in solver="SCS".'
            )

    @property
    def is_reduced(self) -> bool:
        """Whether the solver works on the reduced problem."""
        return self.reduce and self.solver not in UNREDUCED
