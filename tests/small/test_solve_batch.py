"""`PSDPProblem.solve_batch`: its arguments, its result, and the ways that data reaches it."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import TIGHT

import cvxpsdp
from cvxpsdp import PSDPProblem


@pytest.fixture
def fit():
    """A problem with a trace that may be infeasible, its variable, and its Parameters."""
    A, X = cp.Variable((2, 2), PSD=True, name="A"), cp.Parameter((2, 5), name="X")
    B, weight = cp.Parameter((2, 5), name="B"), cp.Parameter(nonneg=True, name="weight", value=0.1)
    total = cp.Parameter(name="total", value=1.0)
    objective = cp.sum_squares(A @ X - B) + weight * cp.sum_squares(A - np.eye(2))
    return PSDPProblem(cp.Minimize(objective), [cp.trace(A) == total]), A, X, B, weight, total


def by_clarabel(problem, values, index, shape):
    for parameter, stack in values.items():
        parameter.value = np.broadcast_to(stack, shape + parameter.shape)[index]
    return cp.Problem(problem.objective, problem.constraints).solve("CLARABEL", **TIGHT)


def test_leading_axes_broadcast_and_the_problem_keeps_its_values(fit, rng):
    problem, A, X, B, weight, _ = fit
    X.value, B.value = rng.standard_normal((2, 2, 5))
    problem.solve()
    own = lambda: [problem.value, A.value, B.value, weight.value, problem.constraints[0].dual_value]  # noqa: E731
    before, diagnostics = [np.copy(each) for each in own()], problem.diagnostics
    values = {B: rng.standard_normal((3, 1, 2, 5)), weight: [0, 2]}
    result = problem.solve_batch(values)
    assert all(map(np.array_equal, own(), before)) and problem.diagnostics is diagnostics
    assert result.A is result.values[A] and result.A.shape == (3, 2, 2, 2)
    assert result.certified.all() and result.attained.all() and result.violation.max() <= 1e-8
    assert not result.A.flags.writeable and "6 optimal" in str(result)
    for index in np.ndindex(3, 2):
        expected = by_clarabel(problem, values, index, (3, 2))
        assert result.lower_bound[index] <= expected * (1 + 1e-10)
        assert result.objective[index] == pytest.approx(expected, rel=2e-8)
        np.testing.assert_allclose(result.A[index], A.value, atol=1e-4)


def test_no_members_and_no_batch_axes(fit, rng):
    problem, A, X, B, *_ = fit
    X.value, B.value = rng.standard_normal((2, 2, 5))
    assert problem.solve_batch({B: np.zeros((0, 2, 5))}).values[A].shape == (0, 2, 2)
    for values in ({}, {B: B.value}):
        result = problem.solve_batch(values)
        assert result.status.shape == () and result.objective == pytest.approx(problem.solve())


def test_infeasible_members_have_nans_and_one_warning(fit, rng):
    problem, _, X, B, _, total = fit
    data = dict(zip((X, B), rng.standard_normal((2, 40, 2, 5)), strict=True))
    totals = np.where(np.arange(40) % 20 == 3, -1.0, 1.0)
    with pytest.warns(cvxpsdp.ConvergenceWarning, match=r"2 of 40.*infeasible.*\[3\]") as caught:
        result = problem.solve_batch({**data, total: totals})
    assert len(caught) == 1 and "38 optimal, 2 infeasible" in str(result)
    is_bad = totals < 0
    assert (result.status[is_bad] == "infeasible").all() and np.isnan(result.A[is_bad]).all()
    assert (result.certified == ~is_bad).all() and (result.objective[is_bad] == np.inf).all()
    expected = problem.solve_batch(data).objective
    np.testing.assert_allclose(result.objective[~is_bad], expected[~is_bad], rtol=1e-8)


def test_any_problem_is_taken():
    x, p = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = PSDPProblem(cp.Maximize(cp.geo_mean(x)), [cp.sum(x) <= p])
    result = problem.solve_batch({p: [2, 6]})
    np.testing.assert_allclose(result.values[x], [[1, 1], [3, 3]], rtol=1e-4)
    np.testing.assert_allclose(result.objective, [-1, -3], rtol=1e-6)
    assert result.A is None and not result.certified.any() and x.value is p.value is None
    assert "2 optimal" in str(result)


def test_bad_values_are_named(fit, rng):
    problem, A, X, B, weight, _ = fit
    good = dict(zip((X, B), rng.standard_normal((2, 4, 3, 2, 5)), strict=True))
    holed = good[B].copy()
    holed[2, 1, 0, 0] = holed[3, 0, 1, 1] = np.nan
    for values, error, message in [
        ({X: good[X]}, cp.error.ParameterError, "Parameter B has no value"),
        ({**good, B: np.ones((4, 5, 2))}, ValueError, r"B needs .* \(\.\.\., 2, 5\).*\(4, 5, 2\)"),
        ({**good, weight: np.ones(4)}, ValueError, r"broadcast.*\(4,\) for weight"),
        ({**good, weight: [1, -1, -2]}, ValueError, r"weight must be nonneg.*member \[0, 1\]"),
        ({**good, B: holed}, ValueError, r"B must be finite.*member \[2, 1\].* 2 of its 12"),
        ({**good, B: 1j * good[B]}, ValueError, r"B must be real.*member \[0, 0\]"),
        ({**good, A: np.eye(2)}, TypeError, "must be Parameters"),
        ({**good, cp.Parameter(name="q"): 1}, ValueError, "q is in values, but not in this"),
        ([good[X]], TypeError, "must map Parameters"),
    ]:
        with pytest.raises(error, match=message):
            problem.solve_batch(values)
    with pytest.raises(ValueError, match="tol"):
        problem.solve_batch(good, tol=-1)


@pytest.mark.parametrize("attribute", ["PSD", "symmetric", "diag", "nonneg", "integer"])
def test_a_stack_must_have_its_parameters_attributes(attribute):
    A, S = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2), name="S", **{attribute: True})
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A - S)), [A[0, 0] <= 1])
    stack = np.array([2 * np.eye(2), [[1, -2.5], [0, 1]]])
    with pytest.raises(ValueError, match=r"S must be .* member \[1\]"):
        problem.solve_batch({S: stack})
    assert problem.solve_batch({S: stack[:1]}).objective == pytest.approx([1])


def test_progress_is_shown(fit, rng, capsys):
    problem, _, X, B, *_ = fit
    problem.solve_batch({X: np.eye(2, 5), B: rng.standard_normal((3, 2, 5))}, verbose=True)
    printed = capsys.readouterr().out
    assert "3 of 3 (100%)" in printed and "3 optimal" in printed


def test_dask_arrays_on_a_local_cluster(fit, rng):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    problem, A, X, B, weight, total = fit
    values = {X: rng.standard_normal((2, 5)), B: rng.standard_normal((6, 4, 2, 5))}
    values |= {weight: np.arange(4.0), total: np.linspace(4.5, -0.1, 24).reshape(6, 4)}
    lazy = {**values, B: da.from_array(values[B], chunks=(4, 3, 1, 2))}
    with warnings.catch_warnings(action="ignore", category=cvxpsdp.ConvergenceWarning):
        expected, threaded = problem.solve_batch(values), problem.solve_batch(lazy)
        local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
        with (
            distributed.LocalCluster(n_workers=2, protocol="tcp://", **local) as cluster,
            distributed.Client(cluster),
        ):
            clustered = problem.solve_batch(lazy)
            with pytest.raises(ValueError, match=r"B must be finite.*member \[0, 0\]"):
                problem.solve_batch({**lazy, B: lazy[B] * np.inf})
    for result in (threaded, clustered):
        assert (result.status == expected.status).all() and A.value is None
        np.testing.assert_allclose(result.objective, expected.objective, rtol=1e-8)
        np.testing.assert_allclose(result.values[A], expected.A, atol=1e-3)


def test_memory_does_not_grow_with_the_count(rng):
    A, B = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 30))
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ rng.standard_normal((2, 30)) - B)))
    stack, peaks = rng.standard_normal((2000, 2, 30)), []
    for copies in (2, 8):
        tracemalloc.start()
        result = problem.solve_batch({B: np.broadcast_to(stack, (copies, *stack.shape))})
        peaks.append(tracemalloc.get_traced_memory()[1] - result.gap.size * result.gap.strides[-1])
        tracemalloc.stop()
    assert result.certified.all() and peaks[1] < 1.2 * peaks[0]
