"""Several matrices, free variables and general measurements, beside plain CVXPY."""

from functools import partial

import cvxpsdp
from benchmarks.common import beside_plain, seconds, solved, summary, timed
from benchmarks.models.applications import MODELS, structure


def run():
    text, ratios = beside_plain({name: make() for name, make in MODELS.items()})
    time, problem = timed(partial(solved, cvxpsdp.PSDPProblem, structure(200)), 1)
    assert problem.diagnostics.certified
    return (
        f"{text}\n\n{summary(ratios[:-1])} At n = 200, mass, damping and stiffness take "
        f"{seconds(time)} and {problem.diagnostics.iterations} iterations."
    )
