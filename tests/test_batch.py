"""Each member of a batch gets the certificate and the verdict that it would get alone.

CVXPSDP_PLANTED sets the number of planted problems.
"""

import tracemalloc
import warnings
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from planted import COUNT, DECADES, faults, planted
from support import assert_close, assert_psd, clarabel, gaussian, loss, uncertified, with_spectrum

import cvxpsdp
from cvxpsdp.inputs import chunks
from cvxpsdp.solvers.procrustes.splitting import members

FIELDS = ("A", "objective", "infimum", "lower_bound", "gap", "status", "attained", "undecided")
near_the_cut_off = pytest.mark.filterwarnings("ignore::cvxpsdp.RankWarning")


@pytest.fixture
def alone(monkeypatch):
    """The members that are solved one by one during the test."""
    models, run = [], members.run
    monkeypatch.setattr(members, "run", lambda model, *rest: models.append(0) or run(model, *rest))
    return models


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_ENTRIES", 200)


def member(result, k):
    fields = {name: getattr(result, name)[k] for name in FIELDS}
    fields["attained"] = None if fields["undecided"] else bool(fields["attained"])
    return SimpleNamespace(**fields)


def assert_as_alone(X, B, weights=None, rtol=1e-6, **options):
    result = cvxpsdp.solve_batch(X, B, weights=weights, **options)
    shape = result.status.shape
    X, B = (np.broadcast_to(M, shape + M.shape[-2:]) for M in (X, B))
    for k in np.ndindex(shape):
        own = None if weights is None else np.broadcast_to(weights, (*shape, X.shape[-1]))[k]
        ours, one = member(result, k), cvxpsdp.solve(X[k], B[k], weights=own, **options)
        assert (ours.status, ours.attained) == (one.status, one.attained)
        rounding = 1e-20 * np.linalg.norm(B[k].astype(complex)) ** 2
        for name in ("objective", "infimum", "lower_bound"):
            assert getattr(ours, name) == pytest.approx(getattr(one, name), rel=1e-8, abs=rounding)
        assert ours.lower_bound <= ours.infimum <= ours.objective
        assert ours.gap == pytest.approx(one.gap, rel=1e-3, abs=options.get("tol", 1e-8))
        scale = np.sqrt(one.A.diagonal().real)
        assert (np.abs(ours.A - one.A) <= rtol * np.outer(scale, scale)).all()
    return result


def assert_same(result, expected):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name), strict=True)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 2), (3, 12), (6, 7), (10, 30)])
def test_members_are_solved_together_as_they_would_be_alone(rng, alone, shape, complex_):
    X, B = gaussian(rng, 2, 20, *shape, complex_=complex_)
    result = assert_as_alone(X, B)
    assert not alone and (result.status == "optimal").all() and (result.gap <= 1e-8).all()
    np.testing.assert_array_equal(result.A, result.A.conj().mT)


@pytest.mark.parametrize("complex_", [False, True])
def test_kkt_conditions(rng, complex_):
    X, B = gaussian(rng, 2, 2000, 4, 9, complex_=complex_)
    result = cvxpsdp.solve_batch(X, B, tol=1e-18)
    residual = result.A @ X - B
    gradient = residual @ X.conj().mT + X @ residual.conj().mT
    assert np.linalg.eigvalsh(result.A).min() > -1e-14
    assert np.linalg.eigvalsh(gradient).min() > -1e-7
    assert np.abs(gradient @ result.A).max() < 1e-7
    np.testing.assert_allclose(result.objective, (np.abs(residual) ** 2).sum((1, 2)), rtol=1e-13)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(
    ("m", "ridge", "min_eig"), [(8, 0, 0), (8, 0, 0.3), (8, 2, 0), (2, 1, 0.3)]
)
def test_ridge_floor_and_weights_against_clarabel(rng, alone, m, ridge, min_eig, complex_):
    X, B = gaussian(rng, 2, 3, 3, m, complex_=complex_)
    weights, model = rng.random((3, m)), {"ridge": ridge, "min_eig": min_eig}
    result = assert_as_alone(X, B, weights, **model)
    assert not alone
    for k in range(3):
        value, A = clarabel(X[k], B[k], weights=weights[k], **model)
        assert result.lower_bound[k] <= value * (1 + 1e-9)
        assert result.objective[k] == pytest.approx(value, rel=2e-8)
        assert np.abs(result.A[k] - A).max() < 1e-3


@pytest.mark.parametrize("kappa", [1e3, 1e6])
def test_ill_conditioned_members(rng, alone, kappa):
    X = np.array([with_spectrum(rng, 4, 6, np.geomspace(1, kappa, 4)) for _ in range(15)])
    result = assert_as_alone(X, gaussian(rng, 15, 4, 6), rtol=1e-4)
    assert not alone and (result.status == "optimal").all()


def test_closed_forms(rng):
    X, F = gaussian(rng, 10, 3, 7), gaussian(rng, 10, 3, 2)
    A = F @ F.mT
    fit = assert_as_alone(X, A @ X)
    zero = assert_as_alone(X, -(A + np.eye(3)) @ np.linalg.pinv(X).mT)  # BXᴴ is negative definite
    assert_close(fit.A, A, 1e-13)
    assert not (fit.lower_bound.any() or zero.A.any() or assert_as_alone(X, 0 * X).objective.any())


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01, 10])
def test_mixed_units_are_solved_together_on_each_rows_scale(rng, alone, noise, complex_):
    d = 2.0 ** rng.integers(-10, 11, (15, 4, 1))
    X, F, R = gaussian(rng, 3, 15, 4, 9, complex_=complex_)
    A = F @ F.conj().mT
    result = assert_as_alone(d * X, (A @ X + noise * R) / d, rtol=1e-4)
    assert not alone
    if not noise:
        np.testing.assert_allclose(result.A, A / d / d.mT, rtol=1e-10)
        assert not result.lower_bound.any()


@uncertified
@near_the_cut_off
@pytest.mark.parametrize("decades", DECADES)
def test_no_verdict_on_planted_problems_is_false(decades):
    groups = defaultdict(list)
    for seed in range(COUNT // len(DECADES)):
        problem = planted(seed, decades)
        groups[problem.X.shape, problem.X.dtype].append(problem)
    for problems in groups.values():
        result = cvxpsdp.solve_batch([p.X for p in problems], [p.B for p in problems])
        for k, problem in enumerate(problems):
            ours = member(result, k)
            ours.rank_X = problem.rank
            assert not list(faults(problem, ours))


@uncertified
def test_low_precision_loses_no_small_row(rng, alone):
    d = 2.0 ** np.array([[-12], [0], [12]])
    X, B = gaussian(rng, 2, 10, 3, 9)
    X[4, 0] = X[4, 1] / 3 + X[4, 2]
    assert_as_alone((d * X).astype("f4"), (B / d).astype("f4"), rtol=1e-4)
    assert len(alone) == 1


def test_each_member_has_its_own_magnitude(rng):
    X, B = gaussian(rng, 2, 3, 8)
    x, b = 10.0 ** np.array([[0, 140, -140, 100], [0, 140, -140, -100]])[..., None, None]
    result = cvxpsdp.solve_batch(x * X, b * B)
    assert_close(result.A * x / b, np.broadcast_to(result.A[0], (4, 3, 3)), 1e-12)
    np.testing.assert_allclose(result.lower_bound / b.ravel() ** 2, result.lower_bound[0])


@near_the_cut_off
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_only_rank_deficient_members_are_solved_alone(rng, alone, dtype):
    X, B = gaussian(rng, 2, 8, 3, 6)
    X[1, 2], X[4] = X[1, 0] / 3 + X[1, 1], 0
    X[6, 0] = B[6, 0] = 0
    B[1] = -X[1] + B[1] / 10
    result = assert_as_alone(X.astype(dtype), B.astype(dtype))
    assert len(alone) == 3
    assert result.attained.tolist() == [k != 1 for k in range(8)]


@pytest.mark.parametrize("shape", [(4, 2), (40, 50), (2, 3000)])
def test_tall_large_and_wide_members(rng, shape):
    assert_as_alone(*gaussian(rng, 2, 3, *shape))


def test_members_are_solved_alone_if_slow_or_if_lapack_fails(rng, alone, monkeypatch):
    X, B = gaussian(rng, 2, 30, 3, 4)
    monkeypatch.setattr(members, "_LOCKSTEP_ITERS", 3)
    assert_as_alone(X, B)
    assert 0 < len(alone) < 30
    svd = np.linalg.svd

    def failing(M, **options):
        if M.ndim > 2:
            raise np.linalg.LinAlgError
        return svd(M, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)
    assert_as_alone(X, B)


@uncertified
@pytest.mark.parametrize("max_iters", [0, 1, 4])
def test_a_limit_leaves_true_bounds(rng, alone, max_iters):
    X, B = gaussian(rng, 2, 30, 4, 5)
    result, exact = cvxpsdp.solve_batch(X, B, max_iters=max_iters), cvxpsdp.solve_batch(X, B)
    statuses = [cvxpsdp.solve(x, b, max_iters=max_iters).status for x, b in zip(X, B, strict=True)]
    assert result.status.tolist() == statuses and "user_limit" in statuses and not alone
    assert ((result.gap <= 1e-8) == (result.status == "optimal")).all()
    assert (result.lower_bound <= exact.infimum).all()
    for A, x, b, objective in zip(result.A, X, B, result.objective, strict=True):
        assert_psd(A)
        assert objective == pytest.approx(loss(A, x, b))


@pytest.mark.parametrize(
    "leading",
    [((), (5,), ()), ((5,), (), (5,)), ((2, 1), (3,), (2, 1, 1)), ((), (), (4,)), ((), (), ())],
)
def test_broadcasting(rng, short_chunks, leading):
    X, B = (gaussian(rng, *shape, 3, 5) for shape in leading[:2])
    result = assert_as_alone(X, B * (1 + 1j), rng.random((*leading[2], 5)))
    assert result.A.shape == (*np.broadcast_shapes(*leading), 3, 3)


def test_an_empty_batch():
    result = cvxpsdp.solve_batch(np.ones((0, 2, 3)), np.ones((2, 3)), verbose=True)
    assert (result.A.shape, result.gap.shape) == ((0, 2, 2), (0,)) and "0 problems" in str(result)


@pytest.mark.parametrize("dtype", ["i1", "?", "f2", "c8", "g"])
def test_any_numeric_dtype_and_nothing_is_changed(rng, dtype):
    X, B = (rng.integers(0, 120, (2, 4, 2, 9)) * (rng.random((2, 4, 2, 9)) < 0.6)).astype(dtype)
    X.flags.writeable = B.flags.writeable = False
    result = assert_as_alone(X, B, np.arange(9, dtype="i1"), min_eig=2)
    with pytest.raises(ValueError, match="read-only"):
        result.A[0] = 0


def test_frames_and_lists_of_them_are_matched_by_label(rng):
    pd = pytest.importorskip("pandas")
    (X, B), weights = gaussian(rng, 2, 2, 3, 5), rng.random((2, 5))
    Xs, Bs = ([pd.DataFrame(M, list("xyz"), list("abcde")) for M in stack] for stack in (X, B))
    Bs, table = [Bs[0].iloc[::-1], Bs[1].iloc[:, ::-1]], pd.DataFrame(weights, None, list("abcde"))
    table = table[list("cadeb")]
    for labelled, plain in [
        ((Xs[0], Bs[0], table), (X[0], B[0], weights)),
        ((Xs, Bs, table), (X, B, weights)),
        ((Xs[0], Bs, table.iloc[1]), (X[0], B, weights[1])),
        ((Xs, Bs[1], weights), (X, B[1], weights)),
    ]:
        result, expected = (cvxpsdp.solve_batch(x, b, weights=w) for x, b, w in (labelled, plain))
        assert_close(result.A, expected.A, 1e-12)
    turned = [pd.DataFrame(x.T, columns=list("xyz")) for x in X]
    with pytest.warns(UserWarning, match=r"A is 5 x 5.*X\.T"):
        cvxpsdp.solve_batch(turned, turned)


def test_memory_beyond_the_output_does_not_grow(rng):
    extra = []
    for count in (4000, 16_000):
        X, B = sliding_window_view(gaussian(rng, 2, 2, count), 20, axis=2).swapaxes(1, 2)
        tracemalloc.start()
        result = cvxpsdp.solve_batch(X, B)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert held < 200 * count and (result.status == "optimal").all()
        extra.append(peak - held)
    assert extra[1] < 1.1 * extra[0]


def test_one_warning_has_all_the_counts(rng, short_chunks):
    X, B = gaussian(rng, 2, 2, 10, 2, 4)
    X[1, 3:5], B[1, 3:5] = [[1, 0, 0, 0], [0, 0, 0, 0]], [[0, 0, 0, 0], [1, 0, 0, 0]]

    def warning(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = cvxpsdp.solve_batch(X, B, **options)
        (only,) = caught
        assert only.filename == __file__
        return only.category, str(only.message), result

    category, message, result = warning()
    assert category is cvxpsdp.NotAttainedWarning
    assert "In 2 of 20 problems the infimum is not attained" in message and "[1, 3]" in message
    assert "20 optimal" in str(result) and "18 yes, 2 no" in result._repr_html_()
    X[0, 7] = B[0, 7] = [[1, 0, 0, 0], [0, 1e-18, 0, 0]]
    category, message, _ = warning()
    assert category is cvxpsdp.RankWarning and "In 1 of 20 problems X has singular" in message
    category, message, result = warning(max_iters=1, tol=1e-15)
    limited = np.count_nonzero(result.status == "user_limit")
    assert category is cvxpsdp.ConvergenceWarning and "not attained" in message
    assert f"In {limited} of 20 problems max_iters" in message and f": {limited}" in repr(result)


def test_progress(rng, short_chunks, capsys):
    X, B = gaussian(rng, 2, 300, 3, 12)
    cvxpsdp.solve_batch(X[:9], B[:9])
    assert not capsys.readouterr().out
    cvxpsdp.solve_batch(X, B, verbose=True)
    out = capsys.readouterr().out
    assert out.count(" of 300 (") == 20 and "300 of 300 (100%)" in out and "300 optimal" in out


@pytest.mark.parametrize("lazy", [False, True])
def test_the_first_bad_member_is_named(rng, short_chunks, alone, lazy):
    X, B, weights = gaussian(rng, 4, 9, 3, 5), gaussian(rng, 9, 3, 5), np.ones((4, 1, 5))

    def refused(pattern):
        stack = pytest.importorskip("dask.array").from_array(X, (2, 4, 2, 5)) if lazy else X
        with pytest.raises(ValueError, match=pattern):
            cvxpsdp.solve_batch(stack, B, weights=weights)

    X[3, 8] *= 1e-305
    refused(r"In member \[3, 8\]: X and B have entries of order")
    X[3, 8] *= 1e305
    X[3, 1, 0, 0] = X[2, 7, 1, 4] = np.nan
    refused(r"X must be finite, but X\[2, 7, 1, 4\] is NaN.*member \[2, 7\]; 2 of 36")
    weights[1, 0, 3] = -1
    refused(r"weights must be nonnegative, but weights\[1, 0, 3\] is -1.*member \[1, 0\]")
    B[6, 2, 0] = -np.inf
    refused(r"B must be finite, but B\[6, 2, 0\] is -inf.*member \[0, 6\]")
    assert len(alone) == 1


ONES = np.ones((4, 2, 3))


@pytest.mark.parametrize(
    ("arguments", "error", "pattern"),
    [
        ({"X": np.ones(3)}, ValueError, r"X must have shape \(\.\.\., n, m\).*\(3,\)"),
        ({"B": np.ones((4, 2, 0))}, ValueError, "B must have shape.*at least 1"),
        ({"B": ONES.mT}, ValueError, r"last two axes.*\(4, 3, 2\).*swapaxes"),
        ({"B": ONES[..., :1]}, ValueError, "last two axes"),
        ({"B": ONES[:3]}, ValueError, r"broadcast.*\(4, 2, 3\).*\(3, 2, 3\)"),
        ({"X": [np.ones((2, 3)), np.ones((2, 4))]}, ValueError, "X is ragged"),
        ({"X": "data.npy"}, TypeError, "X must be a numeric array"),
        ({"B": np.ma.masked_equal(ONES, 1)}, ValueError, "B has masked entries"),
        ({"weights": np.ones(4)}, ValueError, r"weights must have shape \(\.\.\., 3\)"),
        ({"weights": np.ones((5, 3))}, ValueError, r"broadcast.*weights is \(5, 3\)"),
        ({"weights": np.ones(3) * 1j}, TypeError, "weights must be real"),
        ({"ridge": -1}, ValueError, "ridge must be at least 0"),
        ({"min_eig": [1, 2]}, TypeError, "min_eig must be a real number"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"max_iters": 2.5}, ValueError, "max_iters must be a whole number"),
        ({"verbose": "no"}, TypeError, "verbose must be True or False"),
    ],
)
def test_bad_input(arguments, error, pattern):
    with pytest.raises(error, match=pattern):
        cvxpsdp.solve_batch(**{"X": ONES, "B": ONES, **arguments})


def test_dask_stacks(rng, capsys):
    da = pytest.importorskip("dask.array")
    X, B, weights = gaussian(rng, 7, 3, 6), gaussian(rng, 2, 7, 3, 6), rng.random((2, 1, 6))
    X[5, 0] = 0
    lazy = da.from_array(X, (3, 2, 4)), da.from_array(B, (1, 4, 3, 6))
    assert_same(
        cvxpsdp.solve_batch(*lazy, weights=weights, verbose=True),
        cvxpsdp.solve_batch(X, B, weights=weights),
    )
    assert "100%" in capsys.readouterr().out
    assert_same(cvxpsdp.solve_batch(X[0], lazy[1]), cvxpsdp.solve_batch(X[0], B))
    assert_same(cvxpsdp.solve_batch(lazy[0][0], B[0, 0]), cvxpsdp.solve_batch(X[0], B[0, 0]))
    with pytest.raises(ValueError, match=r"X has masked entries, such as X\[5, 0, "):
        cvxpsdp.solve_batch(da.ma.masked_equal(lazy[0], 0), B)


def test_dask_stacks_on_a_local_cluster(rng):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    X, B = gaussian(rng, 2, 40, 3, 6, complex_=True)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        distributed.LocalCluster(n_workers=2, protocol="tcp://", **local) as cluster,
        distributed.Client(cluster),
    ):
        result = cvxpsdp.solve_batch(da.from_array(X, 15), B)
        with pytest.raises(ValueError, match=r"member \[33\]"):
            cvxpsdp.solve_batch(da.from_array(X, 15), np.insert(B[1:], 33, np.nan, axis=0))
    assert_close(result.A, cvxpsdp.solve_batch(X, B).A, 1e-12)
