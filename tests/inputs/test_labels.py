"""Data frames are matched by label, and a table that needs transposing is pointed out."""

import numpy as np
import pytest
from support import assert_close, data

import cvxpsdp

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error:The data is a frame")

X, B = data(3, 5)
WEIGHTS = np.arange(1.0, 6)
ROWS, COLUMNS = [2, 0, 1], [3, 0, 4, 2, 1]
LABELS = {
    "names": lambda k: pd.Index(list("edcba")[:k]),
    "numbers": pd.RangeIndex,
    "times": lambda k: pd.date_range("2020-01-01", periods=k),
    "levels": lambda k: pd.MultiIndex.from_product([["node"], range(k)]),
    "mixed": lambda k: pd.Index(["x", 1, 2.5, "y", 7][:k]),
    "NaN": lambda k: pd.Index([10.0, np.nan, 3, 2, 1][:k]),
    "NaT": lambda k: pd.DatetimeIndex(["2020", None, "2022", "2021", "2019"][:k]),
    "NA": lambda k: pd.Index([1, None, 3, 4, 0][:k], dtype="Int64"),
    "NaN among names": lambda k: pd.Index(["x", float("nan"), "y", "z", "a"][:k], dtype=object),
    "NaN in a level": lambda k: pd.MultiIndex.from_product([[np.nan], [1, np.nan, 2, 3, 4][:k]]),
    "NaN in a category": lambda k: pd.CategoricalIndex([1.5, np.nan, 0.5, 3, 4][:k]),
    "overlapping": lambda k: pd.IntervalIndex.from_arrays(range(k), range(2, k + 2)),
}


def frames(kind="names"):
    rows, columns = LABELS[kind](3), LABELS[kind](5)
    return pd.DataFrame(X, rows, columns), pd.DataFrame(B, rows, columns)


def test_rows_in_another_order():
    F = pd.DataFrame(np.eye(2), index=["a", "b"])
    assert_close(cvxpsdp.solve(F, (F * [1, 5]).loc[["b", "a"]]).A, np.diag([1, 5]), 1e-14)


@pytest.mark.parametrize("kind", LABELS)
def test_both_axes_and_the_weights_follow_x(kind):
    left, right = frames(kind)
    weights = pd.Series(WEIGHTS, left.columns).iloc[::-1]
    shuffled = right.iloc[ROWS, COLUMNS]
    expected = cvxpsdp.solve(X, B, weights=WEIGHTS).A
    assert_close(cvxpsdp.solve(left, shuffled, weights=weights).A, expected, 1e-12)
    assert_close(cvxpsdp.solve(X, right, weights=weights).A, expected, 1e-12)
    assert shuffled.equals(right.iloc[ROWS, COLUMNS])
    report = cvxpsdp.cross_validate(left, shuffled, weights=weights, solvers=["AN-ADMM"])
    assert_close(report.rows[0].result.A, expected, 1e-3)
    assert_close(cvxpsdp.solve_batch([left], [shuffled], weights=weights).A[0], expected, 1e-3)


def test_the_atoms_match_labels_as_solve_does():
    left, right = frames("NaN")
    shuffled, result = right.iloc[ROWS, COLUMNS], cvxpsdp.solve(X, B)
    assert cvxpsdp.psdp_infimum(left, shuffled).value == pytest.approx(result.infimum)
    assert cvxpsdp.psdp_loss(result.A, left, shuffled).value == pytest.approx(result.objective)


def test_all_kinds_of_missing_label_are_one():
    left, right = frames("NaN")
    other = right.set_axis(pd.Index([10, pd.NA, 3], dtype="Int64")).iloc[ROWS]
    assert_close(cvxpsdp.solve(left, other).A, cvxpsdp.solve(X, B).A, 1e-12)
    twice = [np.nan, np.nan, 1]
    with pytest.raises(ValueError, match=r"B has the labels .* repeats .*nan"):
        cvxpsdp.solve(left.set_axis(twice), right.set_axis(twice).iloc[::-1])


def test_series_and_starts_are_matched_too():
    left, right = frames()
    x, b = left["a"], left["a"] + 0.1 * right["a"]
    assert_close(cvxpsdp.solve(x, b.iloc[ROWS]).A, cvxpsdp.solve(x.values, b.values).A, 1e-14)
    start = pd.DataFrame(np.diag([1.0, 2, 3]), left.index, left.index)
    with pytest.warns(cvxpsdp.ConvergenceWarning):
        result = cvxpsdp.solve(left, right, init=start.iloc[ROWS, ::-1], max_iters=0)
    assert_close(result.A, start.values, 1e-13)


@pytest.mark.parametrize("index", [["fx", "fy", "fz"], ["c", "d", "other"]])
def test_other_labels_go_by_position(index):
    left, right = frames()
    other = right.set_axis(index).iloc[:, COLUMNS]
    assert_close(cvxpsdp.solve(left, other).A, cvxpsdp.solve(X, B).A, 1e-12)


def test_repeated_labels_are_refused_only_in_another_order():
    left, right = (frame.set_axis(list("aab")) for frame in frames())
    assert_close(cvxpsdp.solve(left, right).A, cvxpsdp.solve(X, B).A, 1e-12)
    with pytest.raises(ValueError, match=r"B has the labels .* repeats 'a'"):
        cvxpsdp.solve(left, right.iloc[::-1])


@pytest.mark.parametrize(
    "axes",
    [
        {"columns": list("xyz")},
        {"columns": list("xyz"), "index": np.linspace(0, 1, 12)},
        {"index": LABELS["times"](12)},
    ],
)
def test_samples_in_rows_are_pointed_out(axes):
    left, right = (pd.DataFrame(M, **axes) for M in data(12, 3))
    for pair in ((left, right), (left.values, right)):
        with pytest.warns(UserWarning, match=r"12 x 12\. For a 3 x 3 A.*X\.T and B\.T") as caught:
            cvxpsdp.solve(*pair)
        assert caught[0].filename == __file__
    assert cvxpsdp.solve(left.T, right.T).A.shape == (3, 3)


@pytest.mark.parametrize("axes", [{}, {"index": list("abcde"), "columns": ["push", "pull"]}])
def test_other_tall_frames_are_not(axes):
    assert cvxpsdp.solve(*(pd.DataFrame(M, **axes) for M in data(5, 2))).A.shape == (5, 5)
