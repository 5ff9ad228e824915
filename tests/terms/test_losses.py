"""Models under each loss: right, certified in any units, and solved again with new Parameters."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from larger_models import assert_duals, by_clarabel

from cvxpsdp import PSDPProblem


def setting(n, d, weight=1.0):
    """The unknown P is U/(d·dᵀ) for a U in plain units, so no optimum depends on d."""
    rng = np.random.default_rng(0)
    S = np.corrcoef(rng.standard_normal((n, n)) @ rng.standard_normal((n, 4 * n)))
    (X, noise), Z = rng.standard_normal((2, n, 3 * n)), rng.standard_normal((2 * n * n, n))
    q, D = np.sum(Z @ S * Z, axis=1), np.outer(d, d)
    s = SimpleNamespace(n=n, w=weight, P=cp.Variable((n, n), PSD=True), D=D, S=S * D)
    s.U, s.shift = cp.multiply(D, s.P), 2 * np.log(d).sum()
    s.image = np.diag(d) @ s.P @ (X * d[:, None])
    s.R, s.f = s.image - S @ X - 0.1 * noise, cp.sum(cp.multiply((Z * d) @ s.P, Z * d), axis=1)
    s.counts, s.off = rng.poisson(q), 0.1 * (1 - np.eye(n)) * D
    s.signs = np.sign(q - np.median(q) + 0.3 * q.std() * rng.standard_normal(len(q)))
    s.margins = cp.multiply(s.signs, s.f - cp.Variable())
    return s


def likelihood(s, P):
    return cp.trace(s.S @ P) - cp.log_det(P) - s.shift


def latent(s):
    Q = cp.Variable((s.n, s.n), symmetric=True)
    l1 = cp.sum(cp.abs(cp.multiply(s.off, Q)))
    return likelihood(s, Q - s.P) + s.w * l1 + 0.2 * cp.trace(s.U), []


MODELS = {
    "graphical lasso": lambda s: (
        likelihood(s, s.P) + s.w * cp.sum(cp.abs(cp.multiply(s.off, s.P))),
        [],
    ),
    "zero pattern": lambda s: (s.w * likelihood(s, s.P), [s.P[0, 2:] == 0]),
    "latent": latent,
    "squares and log_det": lambda s: (cp.sum_squares(s.R) - s.w * (cp.log_det(s.P) + s.shift), []),
    "bound on log_det": lambda s: (s.w * cp.trace(s.S @ s.P), [cp.log_det(s.P) >= -s.shift]),
    "ellipsoid": lambda s: (
        -cp.log_det(s.P) - s.shift,
        [cp.norm(s.image + cp.Variable((s.n, 1)), axis=0) <= s.w],
    ),
    "huber": lambda s: (cp.sum(cp.huber(s.R, 0.1 * s.w)), []),
    "bound on huber": lambda s: (cp.trace(s.U), [cp.sum(cp.huber(s.R, 0.1)) <= s.w * s.n**2 / 9]),
    "l1": lambda s: (s.w * cp.sum(cp.abs(s.R)), []),
    "column norms": lambda s: (s.w * cp.sum(cp.norm(s.R, axis=0)), []),
    "a norm for each sample": lambda s: (s.w * sum(cp.norm(s.R[:, j]) for j in range(6)), []),
    "max abs": lambda s: (s.w * cp.max(cp.abs(s.R)), []),
    "spectral": lambda s: (s.w * cp.sigma_max(s.R), []),
    "nuclear": lambda s: (s.w * cp.normNuc(s.R), []),
    "1-norm": lambda s: (cp.sum_squares(s.R) + s.w * cp.norm(s.U, 1), []),
    "fourth powers": lambda s: (s.w * cp.sum(cp.power(5 * s.R, 4)), []),
    "Poisson": lambda s: (s.w * cp.sum(s.f) - s.counts @ cp.log(s.f), []),
    "divergence": lambda s: (s.w * cp.sum(cp.kl_div(s.counts + 0.5, s.f)), []),
    "sqrt": lambda s: (s.w * cp.sum(s.f) - np.sqrt(s.counts) @ cp.sqrt(s.f), []),
    "inv_pos": lambda s: (s.w * cp.sum(s.f) + s.counts @ cp.inv_pos(s.f), []),
    "entr": lambda s: (-s.w * cp.sum(cp.entr(s.f)) - np.log(s.counts + 1) @ s.f, []),
    "logistic": lambda s: (cp.sum(cp.logistic(-s.margins)) + s.w * cp.trace(s.U), []),
    "hinge": lambda s: (cp.sum(cp.pos(1 - s.margins)) + s.w * cp.trace(s.U), []),
    "maximum": lambda s: (cp.sum(cp.maximum(s.f, s.counts)) - s.w * cp.sum(s.f) / 4, []),
    "lambda_max": lambda s: (cp.sum_squares(s.R) + 3 * s.w * cp.lambda_max(s.U), []),
    "l1 ball": lambda s: (cp.sum_squares(s.R), [cp.sum(cp.abs(s.U)) <= s.w * s.n]),
}


def build(cls, name, d, weight=1.0):
    objective, constraints = MODELS[name](setting(len(d), d, weight))
    return cls(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_certified_in_any_units(name):
    expected = by_clarabel(build(cp.Problem, name, np.ones(4)))
    for d in (np.logspace(-2, 4, 4), np.full(4, 1e-4), np.ones(4)):
        problem = build(PSDPProblem, name, d)
        assert problem.solve("AN-ADMM") == pytest.approx(expected, rel=3e-7, abs=3e-7)
        assert problem.diagnostics.certified
        assert problem.diagnostics.lower_bound <= expected + 1e-8 * (abs(expected) + 1)
        assert problem.objective.value == pytest.approx(problem.value, rel=1e-9, abs=1e-9)
    if problem.constraints:
        assert_duals(problem, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_parameter_is_followed(name):
    weight = cp.Parameter(nonneg=True)
    problem = build(PSDPProblem, name, np.ones(3), weight)
    problem.solve_batch({weight: [1.0]})
    weight.value = 1.0
    problem.solve()
    weight.value = 1.5
    expected = by_clarabel(build(cp.Problem, name, np.ones(3), 1.5))
    for options in ({}, {"solver": "AN-ADMM"}):
        assert problem.solve(**options) == pytest.approx(expected, rel=3e-7, abs=3e-7)
        assert problem.diagnostics.certified


@pytest.mark.parametrize("name", ["graphical lasso", "latent", "ellipsoid", "huber", "l1 ball"])
def test_with_no_matrix_formed(name):
    """From order 18 on, the structured plan runs. Its optimum does not depend on the units."""
    problems = [build(PSDPProblem, name, d) for d in (np.ones(18), np.logspace(-2, 4, 18))]
    plain, mixed = (each.solve("AN-ADMM") for each in problems)
    assert plain == pytest.approx(mixed, rel=1e-7) and all(
        p.diagnostics.certified for p in problems
    )


def test_the_graphical_lasso_meets_its_kkt_conditions():
    s = setting(30, np.ones(30))
    problem = PSDPProblem(cp.Minimize(MODELS["graphical lasso"](s)[0]))
    problem.solve(tol=1e-12)
    slope, P = np.linalg.inv(s.P.value) - s.S, s.P.value
    assert (np.abs(slope) <= s.off + 1e-5).all() and problem.diagnostics.attained
    np.testing.assert_allclose(
        slope[np.abs(P) > 1e-6], (s.off * np.sign(P))[np.abs(P) > 1e-6], atol=1e-5
    )


def test_an_l1_ball_and_lambda_max_have_their_closed_forms():
    A, G = cp.Variable((3, 3), PSD=True), np.diag([5.0, 3, -1])
    ball = cp.sum(cp.abs(A)) <= 4
    PSDPProblem(cp.Minimize(cp.sum_squares(A - G)), [ball]).solve(tol=1e-12)
    np.testing.assert_allclose(A.value, np.diag([3, 1, 0]), atol=1e-6)
    assert ball.dual_value == pytest.approx(4, rel=1e-5)
    PSDPProblem(cp.Minimize(cp.sum_squares(A - G) + 6 * cp.lambda_max(A))).solve(tol=1e-12)
    np.testing.assert_allclose(A.value, np.diag([2.5, 2.5, 0]), atol=1e-6)
