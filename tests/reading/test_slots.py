"""A problem is compiled once, and a new value of a Parameter redoes only what depends on it."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from larger_models import by_clarabel
from support import data

from cvxpsdp import PSDPProblem
from cvxpsdp.linear import bases, compression
from cvxpsdp.reading import sorting, statements

X, B = data(4, 12)


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: counts.update([name]) or function(*a))

    count(sorting, "find_ties")
    count(statements, "read_argument")
    count(statements, "read_rows")
    count(compression, "_fewer_columns")
    count(bases, "_basis")
    return counts


def model(cls, p):
    A = cp.Variable((4, 4), PSD=True)
    objective = cp.sum_squares(A @ p["X"] - p["B"]) + p["ridge"] * cp.sum_squares(-A)
    objective += p["l1"] * cp.sum(cp.abs(A))
    return cls(cp.Minimize(objective), [cp.trace(A) <= p["cap"], A[0, 1] >= 0.01])


def parameters():
    values = {"X": X, "B": B, "ridge": 0.5, "l1": 0.3, "cap": 0.2}
    return {
        k: cp.Parameter(np.shape(v), nonneg=np.ndim(v) == 0, value=np.copy(v))
        for k, v in values.items()
    }


@pytest.mark.parametrize(
    ("name", "redone"),
    [
        ("B", {}),
        ("l1", {}),
        ("cap", {"read_rows": 1}),
        ("ridge", {"read_argument": 1}),
        ("X", {"read_argument": 1, "_fewer_columns": 1, "_basis": 1}),
    ],
)
def test_only_what_depends_on_a_parameter_is_redone(calls, name, redone):
    p = parameters()
    problem = model(PSDPProblem, p)
    problem.solve("AN-ADMM")
    assert calls["find_ties"] == 1
    calls.clear()
    p[name].value = 1.5 * p[name].value
    value = problem.solve("AN-ADMM")
    assert calls == redone and problem.diagnostics.certified
    assert value == pytest.approx(by_clarabel(model(cp.Problem, p)), rel=1e-7)


@pytest.mark.parametrize("solver", [None, "AN-ADMM"])
def test_a_value_may_change_what_is_possible(solver):
    p = parameters()
    problem, reference = model(PSDPProblem, p), model(cp.Problem, p)
    low_rank = np.outer(X[:, 0], X[0])
    for name, value in [
        ("ridge", 0),
        ("X", low_rank),
        ("l1", 0),
        ("X", 0 * X),
        ("X", X),
        ("ridge", 2),
    ]:
        p[name].value = value
        assert problem.solve(solver) == pytest.approx(by_clarabel(reference), rel=1e-7)
        assert problem.diagnostics.certified


def test_a_change_in_place_is_noticed_and_an_error_leaves_nothing_stale():
    p = parameters()
    problem = model(PSDPProblem, p)
    problem.solve("AN-ADMM")
    p["B"].value[0, 0] = np.nan
    with pytest.raises(ValueError, match="finite"):
        problem.solve("AN-ADMM")
    p["B"].value[0, 0], p["X"].value[1] = 7, 2 * X[1]
    assert problem.solve("AN-ADMM") == pytest.approx(by_clarabel(model(cp.Problem, p)), rel=1e-7)
