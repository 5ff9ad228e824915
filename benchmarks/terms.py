"""One PSD matrix with each kind of term, beside plain CVXPY."""

from benchmarks.common import beside_plain, summary
from benchmarks.models.stiffness import KINDS, fixed_trace, measured, model


def run():
    data = measured(100, 200, 30)
    models = {name: model(kind, data) for name, kind in KINDS.items()}
    models["m = n/2 and a fixed trace"] = model(fixed_trace, measured(100, 50, 30))
    text, ratios = beside_plain(models)
    return f"{text}\n\n{summary(ratios[:-1])}"
