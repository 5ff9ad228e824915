import sys

import numpy as np
import pytest
from support import data

import cvxpsdp


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.parametrize("x", ["iteration", "time"])
def test_convergence(ax, x):
    results = [cvxpsdp.solve(*data(4, 9), solver=solver) for solver in ("AN-ADMM", "FGM")]
    assert cvxpsdp.plot_convergence(results, ax, x=x) is ax
    assert ax.get_yscale() == "log" and x in ax.get_xlabel() and "gap" in ax.get_ylabel()
    for line, result in zip(ax.lines, results, strict=True):
        assert line.get_label() == result.solver
        np.testing.assert_array_equal(line.get_xdata(), result.history[x])
        np.testing.assert_allclose(line.get_ydata(), result.history.gap, atol=1e-15)


def test_the_norm_grows_as_epsilon_shrinks(ax):
    epsilons = np.logspace(-8, -4, 3)
    assert cvxpsdp.plot_epsilon(cvxpsdp.solve([1, 0], [0, 1]), ax, epsilons=epsilons) is ax
    # A = [[t, 1], [1, 1/t]] costs t², and takes nine tenths of epsilon.
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (0.9 * epsilons) ** -0.5, rtol=1e-3)


def test_without_matplotlib_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        cvxpsdp.plot_convergence(cvxpsdp.solve([1], [1]))
