import cvxpy as cp
import numpy as np
import pytest
from support import assert_close, clarabel, data, loss

import cvxpsdp
from cvxpsdp import psdp_infimum, psdp_loss

X, B = data(4, 6)


def has_quadratic_objective(problem):
    return problem.get_problem_data("CLARABEL")[0]["P"].nnz > 0


def test_loss_in_objectives_and_constraints():
    A, t = cp.Variable((4, 4), PSD=True), cp.Variable()
    expected = clarabel(X, B)[0]
    direct = cp.Problem(cp.Minimize(psdp_loss(A, X, B)))
    assert has_quadratic_objective(direct)
    assert direct.solve("CLARABEL") == pytest.approx(expected, rel=1e-7)
    assert direct.solve(method="psdp", solver="AN-ADMM") == pytest.approx(expected, rel=1e-8)
    bounded = cp.Problem(cp.Minimize(t), [psdp_loss(2 * A, X, B) <= t])
    assert bounded.solve("CLARABEL") == pytest.approx(expected, rel=1e-7)
    assert psdp_loss(np.eye(4), X[:, 0], B[:, 0]).value == pytest.approx(
        loss(np.eye(4), X[:, 0], B[:, 0])
    )


def test_dcp_and_dpp_verdicts():
    A, V, P = cp.Variable((4, 4)), cp.Variable((4, 6)), cp.Parameter((4, 6))
    assert psdp_loss(A, X, V).is_convex() and psdp_loss(A, P, V + P).is_dpp()
    assert not psdp_loss(A, V, B).is_dcp() and not psdp_loss(cp.abs(A), X, B).is_dcp()
    assert not psdp_loss(cp.Parameter() * A, P, B).is_dpp()
    assert psdp_infimum(X, V + P).is_dpp() and psdp_infimum(X, V).is_nonneg()
    assert psdp_infimum(P, V).is_convex() and not psdp_infimum(P, V).is_dpp()
    assert not psdp_infimum(X, V).is_concave()
    assert not psdp_infimum(V, B).is_dcp() and not psdp_infimum(X, cp.abs(V)).is_dcp()


def test_shapes_are_checked():
    with pytest.raises(ValueError, match=r"A is \(4, 4\) and X is \(6, 4\)\. X\.T would fit"):
        psdp_loss(cp.Variable((4, 4)), X.T, B)
    with pytest.raises(ValueError, match=r"B\.T would fit"):
        psdp_loss(cp.Variable((4, 4)), X, B.T)
    with pytest.raises(ValueError, match=r"B\.T would fit"):
        psdp_infimum(X, cp.Variable((6, 4)))


@pytest.mark.parametrize("m", [2, 6])
def test_infimum_value_and_gradient(m):
    X, B = data(4, m)
    V, direction = cp.Variable((4, m)), data(4, m, seed=1)[0]
    V.value = B
    atom = psdp_infimum(X, V)
    assert atom.value == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=1e-8)
    ahead, behind = (psdp_infimum(X, B + h * direction).value for h in (1e-4, -1e-4))
    slope = atom.grad[V].toarray().ravel() @ direction.ravel(order="F")
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_infimum_in_a_model_is_the_joint_minimum(complex_, solver):
    X, B = data(3, 5, complex_=complex_)
    A = cp.Variable((3, 3), **{"hermitian" if complex_ else "symmetric": True})
    b, t = cp.Variable((3, 1)), cp.Variable()
    joint = cp.Problem(cp.Minimize(psdp_loss(A, X, B + b) + cp.sum_squares(b)), [A >> 0])
    expected, offset = joint.solve("CLARABEL"), b.value
    atom = psdp_infimum(X, B + b)
    direct = cp.Problem(cp.Minimize(atom + cp.sum_squares(b)))
    for problem in (direct, cvxpsdp.PSDPProblem(cp.Minimize(t + cp.sum_squares(b)), [atom <= t])):
        assert problem.solve(solver) == pytest.approx(expected, rel=1e-6 if solver else 1e-3)
        assert_close(b.value, offset, 1e-2)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_infimum_has_no_unattained_direction():
    x, b = cp.Parameter(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(psdp_infimum(x, b)), [b == [-2, 1, 0]])
    for x.value, expected in (([1, 0, 0], 4), ([0, 0, 3], 0), ([0, 0, 0], 5)):
        assert problem.solve("CLARABEL", warm_start=False) == pytest.approx(expected, abs=1e-12)
        assert problem.solution.opt_val == pytest.approx(expected, abs=1e-7)
        assert problem.status == "optimal"
    x.value = [1, 1, 0]
    assert problem.get_problem_data("CLARABEL")[0]["dims"].psd == [1]
