"""Reproduce the tables and figures of Gillis and Sharma's paper, beside its own numbers.

Clarabel, on the model as written, takes the place of SDPT3, and AN-ADMM is added. The default run
takes about two minutes. docs/paper.md discusses the outcome.
"""

import contextlib
import sys
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp
from cvxpsdp.instances import SCENARIOS, diagonal_problem, scenario

STARTS = ("zero", "unconstrained", "diagonal", "recursive")
METHODS = ("GRADIENT", "FGM", "PARTAN", "AN-FGM", "AN-ADMM")
DASHES = (":", "--", "-.", "-", (0, (4, 1, 1, 1, 1, 1)))

# The paper's numbers. Those of section 5 are in the order of SCENARIOS.
TABLE_4_1 = {"gaussian": (36.97, 8764.30, 36.73, 33.72), "uniform": (21.37, 5799.61, 21.08, 17.45)}
TABLE_5_1 = {
    "GRADIENT": (6.71, 1.48, 5.58, 5.87, 1.37, 5.49, 6.22, 1.67, 5.33),
    "FGM": (6.57, 1.49, 5.59, 5.67, 1.32, 5.20, 6.56, 1.42, 5.33),
    "PARTAN": (8.16, 2.13, 6.31, 7.49, 2.00, 6.75, 7.27, 2.22, 6.55),
    "AN-FGM": (7.01, 1.52, 1.45, 5.64, 1.33, 1.28, 1.58, 0.34, 0.36),
}
TABLE_5_2 = {
    "AN-FGM": (83.77, 93.06, 60.85, 78.09, 89.44, 54.08, 82.96, 91.85, 77.10),
    "SDPT3": (83.77, 93.06, 60.86, 76.19, 88.70, 54.36, 82.97, 91.85, 77.10),
    "time": (10.75, 2.26, 21.38, 16.91, 2.97, 25.93, 20.21, 2.96, 19.60),
    "to 0.01%": (0.36, 0.01, 0.02, np.inf, np.inf, 10.78, 0.01, 0.00, 0.00),
}


class Effort(NamedTuple):
    iterations: int
    table_4_1_repeats: int
    figure_4_1_repeats: int
    figure_5_1_size: int
    figure_5_1_repeats: int
    admm_repeats: int
    clarabel_size: int
    clarabel_repeats: int


FULL = Effort(1000, 100, 100, 100, 10, 100, 60, 10)
DEFAULT = Effort(1000, 100, 10, 60, 3, 50, 30, 2)
QUICK = Effort(10, 2, 1, 8, 1, 2, 6, 1)
STARTED = time.perf_counter()


def progress(text):
    print(f"[{time.perf_counter() - STARTED:5.0f} s] {text}", file=sys.stderr, flush=True)


def show(title, header, rows):
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print(flush=True)


def percent(squared, B):
    return 100 * np.sqrt(squared) / np.linalg.norm(B)


def table_4_1(effort):
    rows = []
    for distribution, published in TABLE_4_1.items():
        progress(f"Table 4.1, {distribution}")
        problems = [diagonal_problem(distribution, seed=s) for s in range(effort.table_4_1_repeats)]
        for init, paper in zip(STARTS, published, strict=True):
            starts = [cvxpsdp.solve(*p, solver="FGM", init=init, max_iters=0) for p in problems]
            errors = np.sqrt([start.objective for start in starts])
            rows.append([distribution, init, f"{paper:.2f}", mean_and_error(errors)])
    show("Table 4.1: mean initial ||AX - B||", ["B", "start", "paper", "ours"], rows)


def mean_and_error(values):
    return f"{np.mean(values):.2f} +- {np.std(values, ddof=1) / len(values) ** 0.5:.2f}"


def figure_4_1(effort, folder):
    figure, axes = panels(1, 2)
    for ax, distribution in zip(axes, TABLE_4_1, strict=True):
        seeds = range(effort.figure_4_1_repeats)
        problems = [diagonal_problem(distribution, seed=seed) for seed in seeds]
        best = np.mean([cvxpsdp.solve(*problem).lower_bound ** 0.5 for problem in problems])
        for init, dashes in zip(STARTS, DASHES, strict=False):
            progress(f"Figure 4.1, {distribution}, {init}")
            settings = {"solver": "FGM", "init": init, "tol": 0, "max_iters": effort.iterations}
            runs = [cvxpsdp.solve(*problem, **settings).history.objective for problem in problems]
            ax.semilogy(np.sqrt(runs).mean(axis=0) - best, linestyle=dashes, label=init)
        ax.set(xlabel="iteration of FGM", ylabel="mean ‖AX − B‖ above the optimum")
        ax.set_title(f"{distribution.capitalize()} B (optimum {best:.2f})")
        ax.legend()
    save(figure, folder, "figure_4_1")


def figure_5_1(effort, folder):
    """And Table 5.1, which times the same runs."""
    figure, axes = panels(3, 3, sharex=True)
    size, count, times, finals = effort.figure_5_1_size, effort.iterations, [], []
    for k, (case, ax) in enumerate(zip(SCENARIOS, axes.flat, strict=True)):
        name = ", ".join(case)
        progress(f"Figure 5.1 and Table 5.1, {name}")
        problems = [scenario(*case, size, seed=seed) for seed in range(effort.figure_5_1_repeats)]
        best = np.mean([percent(cvxpsdp.solve(X, B, tol=1e-13).infimum, B) for X, B in problems])
        times.append([name])
        finals.append([name, f"{best:.3f}"])
        for method, dashes in zip(METHODS, DASHES, strict=True):
            tol = 0 if method in TABLE_5_1 else 1e-12
            curves, seconds = [], []
            for X, B in problems:
                result = cvxpsdp.solve(X, B, solver=method, tol=tol, max_iters=count)
                errors = percent(result.history.objective, B)
                curves.append(np.pad(errors, (0, count + 1 - len(errors)), mode="edge"))
                seconds.append(result.solve_time)
            mean = np.mean(curves, axis=0)
            color = "black" if method == "AN-ADMM" else None  # it often lies on top of AN-FGM
            ax.semilogx(range(1, count + 1), mean[1:], linestyle=dashes, color=color, label=method)
            paper = f" ({TABLE_5_1[method][k]:.2f})" if method in TABLE_5_1 else ""
            times[-1].append(f"{np.mean(seconds):.3f}{paper}")
            finals[-1].append(f"{mean[-1]:.3f}")
        span = ax.lines[0].get_ydata()[0] - best
        ax.set(title=name, ylim=(best - 0.05 * span, best + 1.05 * span))
    figure.supxlabel("iteration")
    figure.supylabel("mean relative error (%)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save(figure, folder, "figure_5_1")
    title = f"Figure 5.1: relative error (%) after {count} iterations, at size {size}"
    show(title, ["scenario", "optimum", *METHODS], finals)
    title = (
        f"Table 5.1: seconds for {count} iterations at size {size} (the paper's, at size 100).\n"
        "AN-ADMM stops at a gap of 1e-12."
    )
    show(title, ["scenario", *METHODS], times)


def race(X, B):
    """Clarabel, then AN-FGM for as long, then AN-ADMM: errors in percent, and seconds."""
    A = cp.Variable((len(X), len(X)), PSD=True)
    started, value = time.perf_counter(), np.nan
    with contextlib.suppress(cp.SolverError):
        cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B))).solve("CLARABEL")
    seconds = time.perf_counter() - started
    if A.value is not None:
        value = cvxpsdp.solve(X, B, solver="FGM", init=A.value, max_iters=0).objective  # projected
    fgm = cvxpsdp.solve(X, B, solver="AN-FGM", time_limit=seconds, max_iters=10**9)
    admm = cvxpsdp.solve(X, B)
    goal = admm.infimum if np.isnan(value) else value
    close = fgm.history.time[fgm.history.objective <= 1.0001**2 * goal].min(initial=np.inf)
    errors = percent([fgm.objective, value, admm.objective], B)
    return (*errors, seconds, close, admm.solve_time)


def table_5_2(effort):
    optima, races = [], []
    for k, case in enumerate(SCENARIOS):
        name, paper = ", ".join(case), {key: column[k] for key, column in TABLE_5_2.items()}
        progress(f"Table 5.2, {name}")
        problems = (scenario(*case, 60, seed=seed) for seed in range(effort.admm_repeats))
        errors = [percent(cvxpsdp.solve(X, B).objective, B) for X, B in problems]
        published = (f"{paper[key]:.2f}" for key in ("AN-FGM", "SDPT3"))
        sampling = f"+- {np.std(errors, ddof=1) / 10**0.5:.2f}"
        optima.append([name, *published, sampling, mean_and_error(errors)])

        seeds = range(effort.clarabel_repeats)
        runs = np.array([race(*scenario(*case, effort.clarabel_size, seed=s)) for s in seeds])
        fgm, _, admm, seconds, close, quick = runs.mean(axis=0)
        solved = ~np.isnan(runs[:, 1])
        # Over the runs that Clarabel finished, so as an excess over the optimum of those runs.
        excess = f"{np.mean(runs[solved, 1] - runs[solved, 2]):+z.3f}" if solved.any() else "-"
        errors = [f"{admm:.2f}", f"{fgm - admm:+z.3f}", excess, str(np.sum(~solved))]
        clocks = [f"{seconds:.2f} ({paper['time']:.2f})", f"{close:.3f} ({paper['to 0.01%']:.2f})"]
        races.append([name, *errors, *(c.replace("inf", "/") for c in clocks), f"{quick:.3f}"])
    header = ["scenario", "paper: AN-FGM", "SDPT3", "their sampling error", "ours: AN-ADMM"]
    show("Table 5.2: mean relative error (%) at size 60", header, optima)
    title = (
        f"Table 5.2, the race, at size {effort.clarabel_size}: AN-ADMM's error (%) and the others' "
        "excess over it.\nThen seconds (the paper's, at size 60); / is not within Clarabel's time."
    )
    errors = ["AN-ADMM", "AN-FGM", "Clarabel", "failures"]
    show(title, ["scenario", *errors, "Clarabel", "AN-FGM to 0.01%", "AN-ADMM"], races)


def main():
    args = options(
        __doc__,
        full="the paper's sizes and repeats: most of an hour",
        quick="tiny sizes, to check that the script runs",
    )
    effort = FULL if args.full else QUICK if args.quick else DEFAULT
    warnings.simplefilter("ignore")  # fixed budgets and unattained infima are the point here
    table_4_1(effort)
    figure_4_1(effort, args.output)
    figure_5_1(effort, args.output)
    table_5_2(effort)
    progress("done")


if __name__ == "__main__":
    main()
