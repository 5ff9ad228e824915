from decimal import Decimal
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from support import assert_close, data, gaussian, with_spectrum

import cvxpsdp

X, B = np.random.default_rng(0).integers(0, 120, (2, 4, 7))


def read_only(M):
    M = M.astype(float)
    M.flags.writeable = False
    return M


def frame(M, dtype):
    return pytest.importorskip("pandas").DataFrame(M).astype(dtype)


FORMS = {
    "lists": lambda M: M.tolist(),
    "tuples": lambda M: tuple(map(tuple, M)),
    **{
        t: lambda M, t=t: M.astype(t) for t in ("i1", "u1", "u8", "f2", "f4", ">f8", "g", "c8", "O")
    },
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "strided": lambda M: np.repeat(M[::-1].astype(float), 2, axis=1)[::-1, ::2],
    "matrix": lambda M: M.view(np.matrix),
    "sparse array": scipy.sparse.csr_array,
    "sparse matrix": scipy.sparse.coo_matrix,
    "unmasked": np.ma.array,
    "fractions": np.frompyfunc(Fraction, 1, 1),
    "decimals": np.frompyfunc(Decimal, 1, 1),
    "frame": lambda M: frame(M, float),
    "nullable frame": lambda M: frame(M, "Int64"),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_as_people_hold_them(form):
    result = cvxpsdp.solve(FORMS[form](X), FORMS[form](B))
    assert type(result.A) is np.ndarray
    assert_close(result.A, cvxpsdp.solve(X.astype(float), B.astype(float)).A, 1e-9)


def test_single_precision_rounding_is_not_rank(rng):
    X, F = with_spectrum(rng, 8, 10, [3, 2, 1]), gaussian(rng, 8, 2)
    for B, attained in ((F @ F.T @ X, True), (gaussian(rng, 8, 10), False)):
        clean, rough = cvxpsdp.solve(X, B), cvxpsdp.solve(X.astype("f4"), B.astype("f4"))
        assert (rough.status, rough.rank_X, rough.attained) == ("optimal", 3, attained)
        assert rough.infimum == pytest.approx(clean.infimum, rel=1e-5, abs=1e-10)
        assert rough.objective == pytest.approx(clean.infimum, rel=1e-3, abs=1e-9)


def test_inputs_are_neither_changed_nor_kept():
    X, B = data(5, 3)
    init, weights, before = np.eye(5), np.ones(3), (X.copy(), B.copy())
    result = cvxpsdp.solve(X, B, init=init, weights=weights)
    np.testing.assert_array_equal((X, B), before)
    np.testing.assert_array_equal(init, np.eye(5))
    result = cvxpsdp.solve(X, B)
    expected = result.with_epsilon(0.1).objective
    X[:] = B[:] = 0
    assert result.with_epsilon(0.1).objective == expected


def spoiled(value, dtype=float):
    M = B.astype(dtype)
    M[2, 5] = value
    return M


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (B.T, ValueError, r"X is \(4, 7\) and B is \(7, 4\)\. B\.T would fit"),
        (B[:3], ValueError, r"X is \(4, 7\) and B is \(3, 7\)\.$"),
        (spoiled(np.nan), ValueError, r"B\[2, 5\] is NaN"),
        (spoiled(-np.inf), ValueError, r"B\[2, 5\] is infinite"),
        (spoiled("1", object), TypeError, r"B\[2, 5\] is text"),
        (spoiled(None, object), TypeError, r"B\[2, 5\] is None"),
        (np.ma.masked_invalid(spoiled(np.nan)), ValueError, r"masked entries.*B\[2, 5\]"),
        (list(np.ma.masked_invalid(spoiled(np.nan))), ValueError, "B has masked entries"),
        (B.astype(str), TypeError, "B must be numeric, but holds text"),
        (B.astype("m8[s]"), TypeError, "B must be numeric"),
        ("B.npy", TypeError, "B must be a numeric array, but is text"),
        (None, TypeError, "B must be a numeric array"),
        ([[1, 2], [3]], ValueError, "B is ragged"),
        (np.zeros((4, 0)), ValueError, "B is empty"),
        (np.zeros((4, 7, 1)), ValueError, "B must be 1-D or 2-D, but is 3-D"),
        (3.0, ValueError, "B must be 1-D or 2-D"),
        (cp.Variable((4, 7)), TypeError, "B must be an array, but is a CVXPY expression"),
        (1e200 * B, ValueError, "range of double precision"),
    ],
)
def test_bad_data(bad, error, message):
    with pytest.raises(error, match=message):
        cvxpsdp.solve(X, bad)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tol", [-1, np.nan, "small", None, 1j]),
        ("max_iters", [-1, 2.5, True]),
        ("time_limit", [-1, "1s"]),
        ("epsilon", [0, np.inf]),
        ("rcond", [-1, 1]),
        ("init", ["best", np.eye(3), 1j * np.eye(4), cvxpsdp.solve([1], [1])]),
        ("ridge", [-1, np.ones(2)]),
        ("min_eig", [-1, np.nan]),
        ("weights", [np.ones(4), -np.ones(7), 1j * np.ones(7), 2.0]),
        ("symmetric", ["False", None]),
        ("precondition", [True, "yes"]),
        ("reduce", [False]),
        ("callback", [3]),
        ("solver", ["MAGIC", 3]),
    ],
)
def test_bad_options_are_named(name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            cvxpsdp.solve(X, B, **{name: value})


def test_an_unknown_solver_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'AN-FGM'.*'CLARABEL'.*'ecos'"):
        cvxpsdp.solve(X, B, solver="ecos")


def test_singular_values_near_the_cut_off_are_reported():
    with pytest.warns(cvxpsdp.RankWarning, match="1.0e-15.*rcond"):
        assert cvxpsdp.solve(np.diag([1, 1e-15]), np.eye(2)).rank_X == 2
    with pytest.warns(cvxpsdp.RankWarning, match="5.0e-04"):
        result = cvxpsdp.solve(np.diag([1, 5e-4]), np.eye(2), rcond=1e-3)
    assert (result.rank_X, result.infimum) == (1, 1)
    assert "cut-off" in str(result)


@pytest.mark.filterwarnings("error::cvxpsdp.RankWarning")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_plain_rank_deficiency_is_not(rng, dtype):
    for n in range(2, 30):
        X = with_spectrum(rng, n, n, np.ones(n // 2)).astype(dtype)
        assert cvxpsdp.solve(X, X).rank_X == n // 2


@pytest.mark.filterwarnings("error::cvxpsdp.RankWarning")
@pytest.mark.parametrize("n", [26, 28, 31, 60])
def test_zeros_that_lapack_blurs_still_count_as_zero(monkeypatch, rng, n):
    """As the LAPACK of NumPy 2.5 does, and here on any version."""

    def blurred(M, svd=np.linalg.svd, **keywords):
        U, sigma, Vh = svd(M, **keywords)
        return U, np.maximum(sigma, 32 * 2.0**-52 * sigma.max(initial=0)), Vh

    monkeypatch.setattr(np.linalg, "svd", blurred)
    projector = (basis := np.linalg.qr(gaussian(rng, n, 5))[0]) @ basis.T
    result = cvxpsdp.solve(projector, projector)
    assert (result.rank_X, result.attained, result.unique) == (5, True, False)

    A = cp.Variable((n, n), PSD=True)
    cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A - np.eye(n))), [A @ projector == 0]).solve()
    assert_close(A.value, np.eye(n) - projector, 1e-12)


@pytest.mark.parametrize("m", [9, 3000])
@pytest.mark.parametrize("chunk", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, np.ma.array])
def test_dask_chunks_may_be_sparse_or_have_an_empty_mask(chunk, m):
    da = pytest.importorskip("dask.array")
    X, B = data(4, m)
    lazy = [da.from_array(M, (2, m // 3)).map_blocks(chunk) for M in (X, B)]
    expected = cvxpsdp.solve(X, B, tol=1e-20).A
    assert_close(cvxpsdp.solve(*lazy, tol=1e-20).A, expected, 1e-8)
    assert_close(cvxpsdp.solve(X, lazy[1], tol=1e-20).A, expected, 1e-8)


@pytest.mark.parametrize("m", [9, 3000])
def test_masked_dask_arrays_are_refused(m):
    da = pytest.importorskip("dask.array")
    X, B = data(4, m)
    B[3, m - 2] = -999
    masked = da.ma.masked_equal(da.from_array(B, (2, m // 3)), -999)
    undeclared = masked.map_blocks(lambda chunk: chunk, meta=np.empty((0, 0)))
    for lazy in (masked, undeclared):
        with pytest.raises(ValueError, match=rf"B has masked entries.*B\[3, {m - 2}\]"):
            cvxpsdp.solve(X, lazy)
    with pytest.raises(ValueError, match=rf"weights has masked entries.*\[{m - 2}\]"):
        cvxpsdp.solve(X, B, weights=abs(masked[3]))
