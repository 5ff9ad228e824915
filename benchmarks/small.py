"""Larger models of small order, where overhead is all of the time."""

import copy
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.common import table
from benchmarks.models.stiffness import KINDS, measured, model
from benchmarks.repeats import compared

ORDERS = (3, 6, 12, 20)


def swept(kind, data, rng):
    """With the noisy data as a Parameter."""
    data, name = copy.copy(data), "G" if kind is KINDS["weights on A − G"] else "B"
    parameter = cp.Parameter(getattr(data, name).shape, value=getattr(data, name))
    setattr(data, name, parameter)
    data.delta *= 1.5  # so that it stays feasible
    objective, constraints = model(kind, data)()
    return objective, parameter, *constraints


def run():
    rows = []
    for n in ORDERS:
        data, cells = measured(n, 2 * n, 5), []
        pairs = [compared(partial(swept, kind, data), (), {}) for kind in KINDS.values()]
        for ratios in np.array([(ours / plain)[:2] for ours, plain in pairs]).T:
            cells += [f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", (ratios > 1).sum()]
        rows.append([n, *cells])
    columns = ["median", "worst", "over 1"]
    return table(["n", *(f"{when}: {c}" for when in ("first", "repeat") for c in columns)], rows)
