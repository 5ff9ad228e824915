"""The claims of Gillis and Sharma's paper."""

import numpy as np
import pytest
from support import assert_psd, loss, uncertified

import cvxpsdp
from cvxpsdp.instances import SCENARIOS, diagonal_problem, scenario

TABLE_4_1 = {
    "gaussian": [(36.97, 0.81), (8764.30, 1673.09), (36.73, 0.81), (33.72, 0.78)],
    "uniform": [(21.37, 0.27), (5799.61, 726.11), (21.08, 0.26), (17.45, 0.29)],
}
# The better of the two columns.
TABLE_5_2 = (83.77, 93.06, 60.85, 76.19, 88.70, 54.08, 82.96, 91.85, 77.10)


@pytest.mark.parametrize(("kind", "shape"), SCENARIOS)
def test_instances(kind, shape):
    X, B = scenario(kind, shape, 12, seed=3)
    assert X.shape == B.shape == {"m=n": (12, 12), "m=2n": (6, 12), "n=2m": (12, 6)}[shape]
    assert np.linalg.matrix_rank(X) == min(X.shape) // (2 if kind == "rank-deficient" else 1)
    if kind == "ill-conditioned":
        assert np.linalg.cond(X) == pytest.approx(1e6)
    np.testing.assert_array_equal(X, scenario(kind, shape, 12, seed=3)[0])
    assert not np.array_equal(X, scenario(kind, shape, 12, seed=4)[0])


@pytest.mark.parametrize(("kind", "shape"), SCENARIOS)
def test_scenarios_are_certified(kind, shape):
    X, B = scenario(kind, shape)
    result = cvxpsdp.solve(X, B)
    assert result.status == "optimal" and result.gap <= 1e-8 and result.iterations <= 40
    assert loss(result.A, X, B) == pytest.approx(result.objective, rel=1e-10)
    assert result.objective <= result.lower_bound * (1 + (1e-8 if result.attained else 1.001e-6))
    assert result.attained == (result.rank_X == len(X))  # Remark 5.1
    assert_psd(result.A)
    if kind != "ill-conditioned":
        paper = cvxpsdp.solve(X, B, solver="AN-FGM")
        assert paper.status == "optimal"
        assert paper.infimum == pytest.approx(result.infimum, rel=1e-8)


@uncertified
@pytest.mark.parametrize("distribution", TABLE_4_1)
def test_table_4_1(distribution):
    problems = [diagonal_problem(distribution, seed=seed) for seed in range(25)]
    starts = ("zero", "unconstrained", "diagonal", "recursive")
    for init, (mean, deviation) in zip(starts, TABLE_4_1[distribution], strict=True):
        errors = [
            cvxpsdp.solve(X, B, solver="FGM", init=init, max_iters=0).objective ** 0.5
            for X, B in problems
        ]
        assert abs(np.mean(errors) - mean) <= 3 * deviation * np.sqrt(1 / 25 + 1 / 100)


@pytest.mark.parametrize(("case", "published"), list(zip(SCENARIOS, TABLE_5_2, strict=True)))
def test_table_5_2(case, published):
    problems = [scenario(*case, seed=seed) for seed in range(20)]
    errors = [100 * cvxpsdp.solve(X, B).objective ** 0.5 / np.linalg.norm(B) for X, B in problems]
    assert abs(np.mean(errors) - published) <= 3 * np.std(errors) * np.sqrt(1 / 20 + 1 / 10)


@uncertified
@pytest.mark.parametrize(("kind", "shape"), [case for case in SCENARIOS if case[0][0] != "w"])
def test_order_of_figure_5_1(kind, shape):
    X, B = scenario(kind, shape, 30)
    value = {
        solver: cvxpsdp.solve(X, B, solver=solver, tol=0, max_iters=300).history.objective[-1]
        for solver in ("GRADIENT", "FGM", "PARTAN", "AN-FGM")
    }
    assert value["AN-FGM"] < min(value["FGM"], value["PARTAN"])
    assert max(value["FGM"], value["PARTAN"]) < value["GRADIENT"]


@uncertified
def test_an_fgm_decomposes_matrices_of_the_order_of_the_rank(monkeypatch):
    orders, eigh = set(), np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda M: orders.add(len(M)) or eigh(M))
    cvxpsdp.solve(*scenario("rank-deficient", "n=2m", 40), solver="AN-FGM", tol=0, max_iters=5)
    assert orders == {10}
