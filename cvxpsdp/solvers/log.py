"""The progress that `verbose=True` prints, laid out like CVXPY's."""

from cvxpsdp.solvers.options import Iteration

_WIDTH = 79


def header(problem: str, solver: str, tol: float) -> None:
    """Print the problem and the titles of the columns."""
    print("=" * _WIDTH, f"cvxpsdp: {solver}".center(_WIDTH), "=" * _WIDTH, sep="\n")
    print(problem)
    print(f"Solving to a relative gap of {tol:g}.", "-" * _WIDTH, sep="\n")
    print(f"{'iteration':>9}  {'objective':>18}  {'gap':>9}  {'time (s)':>9}")


def row(state: Iteration, *, always: bool = False) -> None:
    """Print an iteration, if its number has one significant digit: long runs stay short."""
    if always or is_printed(state.iteration):
        k, objective, gap, time = state
        print(f"{k:9d}  {objective:18.10e}  {gap:9.2e}  {time:9.3f}", flush=True)


def is_printed(iteration: int) -> bool:
    """Whether `row` prints this iteration unasked."""
    return len(str(iteration).rstrip("0")) <= 1


def footer(last: Iteration | None, summary: str) -> None:
    """Print the last iteration, and the result."""
    if last is not None and not is_printed(last.iteration):
        row(last, always=True)
    print("-" * _WIDTH, summary, "=" * _WIDTH, sep="\n")
