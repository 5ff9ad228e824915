"""Iterations for each kind of term, as the data gets worse conditioned."""

import cvxpsdp
from benchmarks.common import solved, table
from benchmarks.models.stiffness import KINDS, fixed_trace, measured, model

KAPPAS = (30, 1e4, 1e6)


def cell(kind, data):
    result = solved(cvxpsdp.PSDPProblem, model(kind, data)).diagnostics
    is_ours = result.certified and result.solver == "AN-ADMM"
    return f"{result.iterations}{'' if is_ours else f' ({result.status}, {result.solver})'}"


def run():
    data = [measured(40, 80, kappa) for kappa in KAPPAS]
    rows = [[name, *(cell(kind, each) for each in data)] for name, kind in KINDS.items()]
    short = (cell(fixed_trace, measured(40, 20, kappa)) for kappa in KAPPAS)
    rows.append(["m = n/2 and a fixed trace", *short])
    return table(["model", "κ = 30", "κ = 1e4", "κ = 1e6"], rows)
