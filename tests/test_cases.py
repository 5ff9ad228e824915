"""Outside data, with stored and published figures."""

import numpy as np
import pytest
import scipy.io
from support import assert_close, assert_psd, loss

import cvxpsdp


def test_stored_infima(cases):
    files = sorted(cases.glob("*.npz"))
    assert files
    for file in files:
        case = np.load(file)
        result = cvxpsdp.solve(case["X"], case["B"])
        assert result.status == "optimal", file.name
        assert result.infimum == pytest.approx(case["infimum"], rel=1e-7), file.name
        assert result.lower_bound <= case["infimum"] * (1 + 1e-10), file.name
        assert_psd(result.A)


def test_published_complex_solution(cases):
    case = np.load(cases / "kiskiras_complex.npz")
    result = cvxpsdp.solve(case["X"], case["B"])
    assert round(result.infimum**0.5, 2) == case["published"]
    assert np.abs((result.A - case["A_published"]).view(float)).max() < 1e-4
    # One entry lies 2e-7 from a rounding boundary, and A is good to the root of the gap.
    sharp = cvxpsdp.solve(case["X"], case["B"], tol=1e-14)
    np.testing.assert_allclose(sharp.A.round(4), case["A_published"], atol=1e-12)


def test_published_nonsymmetric_figures(cases):
    tiger = np.load(cases / "krislock_tiger.npz")
    result = cvxpsdp.solve(tiger["X"], tiger["B"], symmetric=False)
    assert round(result.objective**0.5 / np.linalg.norm(tiger["B"]), 4) == 0.1899
    case = np.load(cases / "kiskiras_complex.npz")
    assert round(cvxpsdp.solve(case["X"], case["B"], symmetric=False).objective ** 0.5, 2) == 3.04


@pytest.mark.parametrize("name", ["bcsstk01", "bcsstk02", "bcsstk03"])
@pytest.mark.parametrize("loads_per_row", [0.5, 2])
def test_stiffness_is_recovered(cases, rng, name, loads_per_row):
    K = scipy.io.mmread(cases / f"{name}.mtx").toarray()
    B = rng.standard_normal((len(K), int(loads_per_row * len(K))))
    X = np.linalg.solve(K, B)
    exact = cvxpsdp.solve(X, B)
    assert (exact.status, exact.attained, exact.unique) == ("optimal", True, loads_per_row > 1)
    # Too few loads fix K on the measured displacements only.
    assert_close(exact.A @ X, B, 1e-8)
    if loads_per_row > 1:
        assert_close(exact.A, K, 1e-8)

    X = X + 1e-3 / np.linalg.norm(K, 2) * rng.standard_normal(X.shape)
    noisy = cvxpsdp.solve(X, B)
    assert noisy.status == "optimal"
    assert noisy.infimum <= loss(K, X, B)
    assert_close(noisy.A if loads_per_row > 1 else noisy.A @ X, K if loads_per_row > 1 else B, 1e-2)
