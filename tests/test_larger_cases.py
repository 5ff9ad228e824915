"""Public data in larger models. See the README of the folder of cases for its sources."""

import cvxpy as cp
import numpy as np
import pytest
from larger_models import by_clarabel
from support import assert_psd

from cvxpsdp import PSDPProblem

DISTANCES = {
    "high02": 0.527790464,
    "tec03": 0.037416673,
    "bhwi01": 0.150554221,
    "mmb13": 30.332357037,
    "fing97": 0.049078081,
    "tyda99r1": 1.404550724,
    "tyda99r2": 0.774652150,
    "tyda99r3": 0.672260039,
    "beyu11": 0.009591118,
    "usgs13": 0.055051059,
}


def repaired(G, H=1.0, fixed=None):
    A = cp.Variable(G.shape, PSD=True)
    constraints = [cp.diag(A) == 1] + ([] if fixed is None else [A[fixed] == G[fixed]])
    problem = PSDPProblem(cp.Minimize(cp.norm(cp.multiply(H, A - G), "fro")), constraints)
    problem.solve("AN-ADMM")
    assert problem.diagnostics.certified
    assert max(np.max(each.violation()) for each in constraints) < 2e-8
    assert_psd(A.value)
    return np.linalg.norm(H * (A.value - G))


@pytest.mark.parametrize("name", DISTANCES)
def test_invalid_correlation_matrices(cases, name):
    G = np.load(cases / "larger" / "higham_small.npz")[name]
    assert repaired(G) == pytest.approx(DISTANCES[name], rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(("name", "distance"), [("fing97", 0.049515781), ("usgs13", 0.063698025)])
def test_with_their_fixed_entries(cases, name, distance):
    matrices = np.load(cases / "larger" / "higham_small.npz")
    value = repaired(matrices[name], fixed=matrices[f"{name}_fixed"])
    assert value == pytest.approx(distance, abs=1e-9)


def test_weights_over_eight_powers_of_ten(cases):
    case = np.load(cases / "larger" / "qsdpnal_weighted.npz")
    # The quoted figure has seven good digits: there are feasible points at 1213.55315.
    assert 1213.553 < repaired(case["G"], case["H"]) <= 1213.5533


def complex_state(kets, seen):
    rho = cp.Variable((8, 8), hermitian=True)
    misfit = cp.sum_squares(cp.real(cp.sum(cp.multiply(kets.conj() @ rho, kets), axis=1)) - seen)
    return cp.Minimize(misfit), [rho >> 0, cp.real(cp.trace(rho)) == 1], rho


def real_state(kets, seen):
    R, S = cp.Variable((8, 8), symmetric=True), cp.Variable((8, 8))
    embedding, Z = cp.bmat([[R, -S], [S, R]]), np.hstack([kets.real, kets.imag])
    misfit = cp.sum_squares(cp.diag(Z @ embedding @ Z.T) - seen)
    return cp.Minimize(misfit), [embedding >> 0, S == -S.T, cp.trace(R) == 1], R + 1j * S


@pytest.mark.parametrize("number", range(20))
def test_ion_tomograms_in_both_spellings(cases, number):
    case = np.load(cases / "larger" / "ion_tomography.npz")
    kets, seen = case["kets"].reshape(-1, 8), case["counts"].reshape(20, -1)[number] / 200
    expected, states = by_clarabel(cp.Problem(*complex_state(kets, seen)[:2])), []
    for spelling in (complex_state, real_state):
        objective, constraints, rho = spelling(kets, seen)
        problem = PSDPProblem(objective, constraints)
        assert problem.solve("AN-ADMM") == pytest.approx(expected, rel=1e-7)
        assert problem.diagnostics.certified
        assert np.linalg.eigvalsh(rho.value)[0] > -1e-8
        states.append(rho.value)
    np.testing.assert_allclose(*states, atol=1e-4)


def test_diffusion_tensors_through_one_model(cases):
    case = np.load(cases / "larger" / "dipy_small.npz")
    g, b = np.nan_to_num(case["bvecs_64D"]), case["bvals_64D"]
    signals = np.log(case["signal_64D"].reshape(-1, len(b)).clip(1).astype(float))
    design = np.column_stack(
        [np.ones(len(b)), -b[:, None] * (g[:, :, None] * g[:, None]).reshape(-1, 9)]
    )
    plain = np.linalg.lstsq(design, signals.T)[0]
    is_indefinite = np.linalg.eigvalsh(plain[1:].T.reshape(-1, 3, 3))[:, 0] < 0
    assert is_indefinite.sum() == 28

    D, level, seen = cp.Variable((3, 3), PSD=True), cp.Variable(), cp.Parameter(len(b))
    decay = cp.multiply(b, cp.sum(cp.multiply(g @ D, g), axis=1))
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(level - decay - seen)))
    reference = cp.Problem(problem.objective)
    for k in np.flatnonzero(is_indefinite | (np.arange(1000) % 20 == 0)):
        seen.value = signals[k]
        expected = np.sum((design @ plain[:, k] - signals[k]) ** 2)
        expected = by_clarabel(reference) if is_indefinite[k] else expected
        assert problem.solve() == pytest.approx(expected, rel=1e-7)
        assert problem.diagnostics.certified and problem.diagnostics.solver == "AN-ADMM"
        assert_psd(D.value)
