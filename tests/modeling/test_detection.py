import re

import cvxpy as cp
import numpy as np
import pytest
from support import assert_close, clarabel, data

import cvxpsdp
from cvxpsdp import PSDPProblem

X, B = data(3, 5)


def loss(A):
    return cp.sum_squares(A @ X - B)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda A: (cp.norm(A @ X - B, 2) ** 2, []), "term in square"),
        (lambda A: (cp.norm(A @ X - B, "fro") ** 3, []), "term in power"),
        (lambda A: (cp.trace(A), []), "no least-squares term"),
        (lambda A: (cp.trace(A), [cp.lambda_max(A) <= 1]), "plain semidefinite program"),
        (lambda A: (loss(A) + cp.tr_inv(A), []), "term in tr_inv"),
        (lambda A: (loss(A) - cp.sqrt(cp.min(A)), []), "term in sqrt"),
        (lambda A: (loss(A), [cp.tr_inv(A) <= 9]), r"Constraint 0 \(Inequality\).*tr_inv"),
        (lambda A: (loss(A), [A[0, 0] <= 1, cp.norm(A[0], 3) <= 1]), "Constraint 1 .* norm"),
    ],
)
def test_look_alikes_go_to_cvxpy_with_a_reason(model, reason):
    objective, constraints = model(cp.Variable((3, 3), PSD=True))
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    assert not problem.is_psdp() and not problem.is_built_in()
    sentence = problem.explain().splitlines()[0].split(". ", 1)[1]
    assert re.search(reason, sentence)
    with pytest.raises(cp.SolverError, match=re.escape(sentence)):
        problem.solve(solver="AN-FGM")
    expected = cp.Problem(problem.objective, constraints).solve("CLARABEL")
    assert problem.solve("CLARABEL") == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert problem.diagnostics is None


@pytest.mark.parametrize(
    "model",
    [
        lambda A: (cp.sum_squares(cp.multiply(B, A @ X) - B), []),
        lambda A: (cp.sum_squares(cp.multiply(A, X[:, :3]) - 1), []),
        lambda A: (cp.sum_squares(X.T @ A @ X - 1), []),
        lambda A: (cp.sum_squares(cp.upper_tri(A - 1)), []),
        lambda A: (cp.norm(A @ X - B, "fro") + loss(A), []),
        lambda A: (loss(A), [A[0, 0] <= 0.01]),
        lambda A: (loss(A), [A << 0.1 * np.eye(3)]),
        lambda A: (loss(A), [A[:2, :2] >> np.eye(2)]),
        lambda A: (loss(A), [A >> np.diag([1, -1, 0])]),
        lambda A: (loss(A) + cp.square(cp.Variable() - 1), []),
        lambda A: (cp.sum_squares(A @ X[:, 0] - 1) + cp.trace(A), []),
        lambda A: (cp.sum_squares(A @ X[:, 0] - 1), [cp.trace(A) == 1]),
    ],
)
def test_near_misses_of_the_pure_problem_are_larger_models(model):
    objective, constraints = model(cp.Variable((3, 3), PSD=True))
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    assert problem.is_psdp() and problem.explain().startswith("A larger model")
    with pytest.raises(cp.SolverError, match="AN-FGM"):
        problem.solve(solver="AN-FGM")
    expected = cp.Problem(problem.objective, constraints).solve("CLARABEL")
    assert problem.solve() == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert problem.diagnostics.status == "optimal"


@pytest.mark.parametrize(
    ("model", "is_fit", "words"),
    [
        (lambda A: (cp.norm(A @ X - B), []), False, "spectral norm"),
        (lambda A: (cp.sum(cp.norm(A @ X - B, axis=0)), []), False, "norm of 5 vectors"),
        (lambda A: (cp.sum(cp.abs(A @ X - B)), []), False, "abs of 15 entries"),
        (lambda A: (loss(A) - cp.log_det(A), []), False, "log_det"),
        (lambda A: (loss(A) - cp.sum(cp.sqrt(cp.diag(A))), []), False, "sqrt of 3 entries"),
        (lambda A: (loss(A) + cp.norm(A, 1), []), True, "norm(., 1)"),
        (lambda A: (loss(A) + cp.normNuc(A - 1), []), True, "nuclear norm"),
        (lambda A: (loss(A), [cp.log_det(A) >= -1]), False, "1 bound on log_det"),
        (lambda A: (loss(A), [cp.norm(A[0]) <= A[1, 1]]), True, "1 bound on one norm"),
        (lambda A: (cp.sum_squares(A @ X + cp.Variable((3, 1)) - B), []), True, "X + the offset"),
    ],
)
def test_other_terms_are_built_in_and_named_in_the_users_words(model, is_fit, words):
    objective, constraints = model(cp.Variable((3, 3), PSD=True))
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    assert problem.is_built_in() and problem.is_psdp() == is_fit and words in problem.explain()
    expected = cp.Problem(problem.objective, constraints).solve("CLARABEL")
    assert problem.solve() == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert problem.diagnostics.certified


@pytest.mark.parametrize("attributes", [{"nonneg": True}, {"nonpos": True}, {"bounds": [0, 0.1]}])
def test_declared_bounds_are_constraints(attributes):
    A = cp.Variable((3, 3), **attributes)
    problem = PSDPProblem(cp.Minimize(loss(A)), [A >> 0])
    expected = cp.Problem(problem.objective, problem.constraints).solve("CLARABEL")
    assert problem.is_psdp() and problem.solve() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("attributes", [{"diag": True}, {"NSD": True}, {"integer": True}])
def test_other_attributes_are_not_matched(attributes):
    A = cp.Variable((3, 3), **attributes)
    problem = PSDPProblem(cp.Minimize(loss(A)), [A >> 0])
    assert not problem.is_psdp() and next(iter(attributes)) in problem.explain()


def test_no_cone_is_no_match():
    assert not PSDPProblem(cp.Minimize(loss(cp.Variable((3, 3), symmetric=True)))).is_psdp()


def test_a_cone_alone_does_not_make_a_symmetric():
    target = np.array([[1, 5], [-5, 1]])
    for symmetric, tied, value in ((False, False, 0), (True, False, 50), (False, True, 50)):
        A = cp.Variable((2, 2), symmetric=symmetric)
        constraints = [A >> 0] + [A == A.T] * tied
        problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ np.eye(2) - target)), constraints)
        assert problem.solve() == pytest.approx(value, abs=1e-20)
        assert ("does not make A symmetric" in problem.explain()) == (value == 0)
    A = cp.Variable((3, 3))
    both_slips = PSDPProblem(cp.Minimize(cp.norm(A @ X - B)), [A >> 0]).explain()
    assert 'norm(R, "fro")' in both_slips and "does not make A symmetric" in both_slips


def test_a_number_on_the_right_of_the_cone_shifts_every_entry():
    A = cp.Variable((3, 3), symmetric=True)
    problem = PSDPProblem(cp.Minimize(loss(A)), [A >> 0.3])
    assert problem.is_psdp()
    assert problem.solve() == pytest.approx(clarabel(X, B - 0.3 * np.ones((3, 3)) @ X)[0], rel=1e-8)


def test_complex_data_gives_each_kind_of_variable_its_own_optimum():
    X, B = data(3, 5, complex_=True)
    H, A = cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), PSD=True)
    hermitian = PSDPProblem(cp.Minimize(cp.sum_squares(H @ X - B)), [H >> 0]).solve()
    real = PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B))).solve()
    assert hermitian == pytest.approx(clarabel(X, B)[0], rel=1e-8)
    stacked = (np.hstack([M.real, M.imag]) for M in (X, B))
    assert real == pytest.approx(clarabel(*stacked)[0], rel=1e-8)
    assert hermitian < real - 0.1 and np.isrealobj(A.value)


@pytest.mark.filterwarnings("ignore:Objective contains too many")
def test_a_term_for_each_of_a_thousand_columns(rng):
    X, B = data(5, 1000)
    A, weights = cp.Variable((5, 5), PSD=True), rng.random(1000)
    terms = [w * cp.sum_squares(A @ x - b) for w, x, b in zip(weights, X.T, B.T, strict=True)]
    expected = cvxpsdp.solve(X, B, weights=weights, tol=1e-14)
    for total in (cp.sum(cp.hstack(terms)), weights @ cp.sum(cp.square(A @ X - B), axis=0)):
        problem = PSDPProblem(cp.Minimize(total))
        assert problem.solve("AN-ADMM", tol=1e-14) == pytest.approx(expected.objective, rel=1e-12)
        assert_close(A.value, expected.A, 1e-5)


def test_explain_says_what_it_found():
    A = cp.Variable((3, 3), PSD=True)
    text = PSDPProblem(cp.Minimize(loss(A) + 2 * cp.sum_squares(A)), [cp.trace(A) == 1]).explain()
    for part in ("2 ||A||^2", "1 linear equality", "3 x 5, of rank 3", "AN-ADMM"):
        assert part in text
    assert "closed form" in PSDPProblem(cp.Minimize(cp.sum_squares(A - 1))).explain()
