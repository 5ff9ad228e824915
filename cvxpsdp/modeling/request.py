"""The arguments of `PSDPProblem.solve`, sorted into ours, CVXPY's and the solver's."""

from dataclasses import dataclass, fields
from typing import Any

from cvxpsdp.expressions.internals import SOLVE_ARGUMENTS, installed_solvers
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interface import SolverChoiceError
from cvxpsdp.solvers.options import AUTO, Options
from cvxpsdp.solvers.registry import NAMES

_OURS = {each.name for each in fields(Options)} - {"backend", "previous", "store", "unaided"}
_OURS -= {"solver", "verbose"}
_PART_OF_MODEL = ("ridge", "min_eig", "weights", "symmetric")
_CVXPYS = {*SOLVE_ARGUMENTS, "solver_verbose", "use_quad_obj"}
# CVXPY's keywords that ask for another kind of solve.
_OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad")
_NAMES = {name.upper(): name for name in NAMES}


@dataclass(frozen=True)
class Request:
    """One call of `solve`.

    Attributes
    ----------
    solver
        As it was given, or None for "auto".
    name
        Our name for it; None if it is another of CVXPY's.
    ours
        Our own options, of those that were given.
    keywords
        The rest, as CVXPY would take them.
    """

    solver: Any
    name: str | None
    ours: dict[str, Any]
    keywords: dict[str, Any]

    @classmethod
    def of(cls, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Request":
        """Read and check the arguments."""
        keywords = _by_name(args, keywords)
        solver = keywords.pop("solver", None)
        name = _our_name(solver)
        if name is None and isinstance(solver, str) and not any(map(keywords.get, _OTHER_MODES)):
            _check_installed(solver)
        # Bisection, nonlinear solvers and the user's own may have options named like ours.
        is_foreign = keywords.get("qcp") or keywords.get("nlp")
        if is_foreign or not isinstance(solver, str | None):
            return cls(None if name == AUTO else solver, name, {}, keywords)
        for key in _PART_OF_MODEL:
            if key in keywords:
                raise TypeError(f"{key} is part of the model: write it in the CVXPY problem.")
        ours = {key: keywords.pop(key) for key in _OURS & keywords.keys()}
        if ours:
            Options(**ours)
        return cls(None if name == AUTO else solver, name, ours, keywords)

    @property
    def mode(self) -> str | None:
        """The keyword that asks for a kind of solve that only CVXPY has, if there is one."""
        return next(filter(self.keywords.get, _OTHER_MODES), None)

    @property
    def backend(self) -> dict[str, Any]:
        """The options that are meant for the solver itself."""
        return {key: value for key, value in self.keywords.items() if key not in _CVXPYS}

    @property
    def choice(self) -> str | None:
        """Our name for the solver of a semidefinite model, be it named or known by its options."""
        return (self.name == AUTO and backends.owner(self.backend)) or self.name


def _by_name(args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    if len(args) > len(SOLVE_ARGUMENTS):
        raise TypeError(
            f"solve() takes up to {len(SOLVE_ARGUMENTS)} positional arguments, not {len(args)}."
        )
    named = dict(zip(SOLVE_ARGUMENTS, args, strict=False))
    for key in named.keys() & keywords.keys():
        raise TypeError(f"solve() got multiple values for argument {key!r}.")
    return named | keywords


def _our_name(solver: Any) -> str | None:
    if isinstance(solver, str):
        return _NAMES.get(solver.upper())
    return AUTO if solver is None else None


def _check_installed(solver: str) -> None:
    if solver.upper() not in installed_solvers():
        known = ", ".join(map(repr, dict.fromkeys([*NAMES, *installed_solvers()])))
        error = SolverChoiceError(f"The solver {solver.upper()} is not installed.")
        error.add_note(f"solver must be one of {known}, but is {solver!r}.")
        raise error
