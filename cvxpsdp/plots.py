"""Pictures of results. They need matplotlib, which the extra ``plot`` installs."""

import textwrap
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpsdp.curves import Curve
from cvxpsdp.inputs.validation import as_array, as_choice, as_number
from cvxpsdp.numerics.linalg import EPS
from cvxpsdp.results.result import PSDPResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_convergence", "plot_epsilon"]

# Curves differ in dashes as well as in colour, for print and for colour-blind readers.
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vP*X"


def plot_convergence(
    results: PSDPResult | Iterable[PSDPResult] | Mapping[str, PSDPResult],
    ax: "Axes | None" = None,
    *,
    x: str = "iteration",
    y: str = "gap",
) -> "Axes":
    """Draw the history of one or more results.

    Parameters
    ----------
    results : PSDPResult, or an iterable or mapping of them
        Curves are labelled by the keys of a mapping, and otherwise by solver.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    x : {"iteration", "time"}, optional
    y : {"gap", "error", "objective"}, optional
        The certified relative gap; the objective less the best lower bound of all the results,
        which must then be of one problem; or the objective itself. The first two are on a log
        scale, where what is exact to rounding is drawn at that level.

    Returns
    -------
    matplotlib.axes.Axes
    """
    x = as_choice("x", x, ("iteration", "time"))
    y = as_choice("y", y, ("gap", "error", "objective"))
    if isinstance(results, Mapping):
        curves = list(results.items())
    else:
        listed = [results] if isinstance(results, PSDPResult) else results
        curves = [(getattr(result, "solver", ""), result) for result in listed]
    if not curves or not all(isinstance(result, PSDPResult) for _, result in curves):
        raise TypeError("results must hold one or more PSDPResult objects.")
    ax = _axes(ax)
    bound = max(result.lower_bound for _, result in curves)
    for (label, result), dashes in zip(curves, cycle(_DASHES)):
        history = result.history
        values = {
            "gap": np.maximum(history.gap, EPS),
            "error": np.maximum(history.objective - bound, EPS * abs(bound)),
            "objective": history.objective,
        }[y]
        marker = "o" if len(history) <= 10 else None
        ax.plot(history[x], values, linestyle=dashes, marker=marker, markersize=4, label=label)
    names = {"gap": "certified relative gap", "error": "objective − lower bound"}
    ax.set(
        xlabel="time (s)" if x == "time" else x,
        ylabel=names.get(y, y),
        yscale="linear" if y == "objective" else "log",
    )
    ax.legend()
    return ax


def plot_epsilon(
    result: PSDPResult, ax: "Axes | None" = None, *, epsilons: ArrayLike | None = None
) -> "Axes":
    """Draw how large A has to be, to come within ε of an infimum that is not attained.

    Parameters
    ----------
    result : PSDPResult
        If its infimum is attained, the curve is flat.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    epsilons : array_like, optional
        By default, six decades upwards from ``result.epsilon``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(result, PSDPResult) or result._details.norm_of_A() is None:
        raise TypeError("result must be the PSDPResult of a feasible problem.")
    if epsilons is None:
        epsilons = (result.epsilon or 1e-12) * np.logspace(0, 6, 13)
    values = [as_number("epsilons", e, strict=True) for e in as_array("epsilons", epsilons).flat]
    ax = _axes(ax)
    results = [result._details.with_epsilon(result, epsilon) for epsilon in values]
    norms = np.array([each._details.norm_of_A() for each in results])
    ax.plot(values, norms, marker="o", markersize=4, label=result.solver)
    ax.set(xlabel="ε, the distance allowed above the infimum", xscale="log")
    ax.set(ylabel=r"$\Vert A_\varepsilon \Vert_F$", yscale="log")
    return ax


def plot_curves(curves: Mapping[str, Curve], axes: Any) -> Any:
    """See `Report.plot`."""
    is_ours = axes is None
    axes = _subplots(1, 2, figsize=(10, 5), sharey=True) if is_ours else np.ravel(axes)
    if len(axes) != 2:
        raise ValueError(f"axes must be a pair, for time and for iterations, not {len(axes)}.")
    methods: dict[str, list[str]] = {}
    styles = zip(cycle(_DASHES), cycle(_MARKERS))
    for k, ((label, curve), (dashes, marker)) in enumerate(
        zip(curves.items(), styles, strict=False)
    ):
        methods.setdefault(curve.method, []).append(label)
        for ax, x in zip(axes, (curve.time, curve.iteration), strict=True):
            is_shown = x > 0
            style = {"color": f"C{k}", "linestyle": dashes, "marker": marker, "markersize": 4}
            every = None if len(x) <= 40 else [-1]
            error = np.maximum(curve.error[is_shown], EPS)
            ax.plot(x[is_shown], error, label=label, markevery=every, **style)
    for ax, name in zip(axes, ("time (s)", "iterations"), strict=True):
        ax.set(xlabel=name, xscale="log", yscale="log")
        # Labels between the powers of ten would overlap, so there must be two of those.
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        low, high = ax.get_xlim()
        if high < 100 * low:
            ax.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes[0].set_ylabel("relative error")
    if is_ours:
        axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    else:
        axes[0].legend(loc="lower left", fontsize="small")
    notes = (f"{', '.join(labels)}: {method}." for method, labels in methods.items())
    caption = "\n".join(textwrap.fill(note, 140) for note in notes)
    axes[0].figure.supxlabel(caption, fontsize="small", x=0.01, ha="left")
    return axes


def _axes(ax: "Axes | None") -> "Axes":
    return _subplots() if ax is None else ax


def _subplots(*grid: int, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with `pip install matplotlib`, or install "
            "cvxpsdp with its `plot` extra."
        ) from error
    return plt.subplots(*grid, layout="constrained", **options)[1]
