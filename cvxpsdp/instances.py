"""The test problems of Gillis and Sharma's paper, seeded."""

import numpy as np

from cvxpsdp.inputs.validation import as_choice, as_count, as_number
from cvxpsdp.numerics.linalg import Array

__all__ = ["SCENARIOS", "diagonal_problem", "scenario"]

_KINDS = ("well-conditioned", "ill-conditioned", "rank-deficient")
_SHAPES = ("m=n", "m=2n", "n=2m")

#: The nine pairs of kind and shape, in the order of the paper's Tables 5.1 and 5.2.
SCENARIOS = tuple((kind, shape) for kind in _KINDS for shape in _SHAPES)

Seed = int | np.random.Generator | None


def scenario(
    kind: str, shape: str = "m=n", size: int = 60, *, kappa: float = 1e6, seed: Seed = 0
) -> tuple[Array, Array]:
    """One of the nine scenarios of the paper's section 5.

    Parameters
    ----------
    kind : {"well-conditioned", "ill-conditioned", "rank-deficient"}
        X is Gaussian; or has its singular values replaced by a geometric sequence from 1 to
        `kappa`; or has the smaller half of them set to zero.
    shape : {"m=n", "m=2n", "n=2m"}, optional
        X and B are n×m.
    size : int, optional
        The larger of n and m.
    kappa : float, optional
        The condition number of an ill-conditioned X.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    X, B : ndarray
        B is standard Gaussian.
    """
    kind, shape = as_choice("kind", kind, _KINDS), as_choice("shape", shape, _SHAPES)
    size, kappa = as_count("size", size, minimum=2), as_number("kappa", kappa, minimum=1)
    n, m = size // 2 if shape == "m=2n" else size, size // 2 if shape == "n=2m" else size
    X, B = np.random.default_rng(seed).standard_normal((2, n, m))
    if kind == "well-conditioned":
        return X, B
    U, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    if kind == "ill-conditioned":
        sigma = np.geomspace(1, kappa, len(sigma))
    else:
        sigma[len(sigma) - len(sigma) // 2 :] = 0
    return (U * sigma) @ Vh, B


def diagonal_problem(distribution: str = "gaussian", *, seed: Seed = 0) -> tuple[Array, Array]:
    """The 37×37 problem on which the paper compares starting points (its Table 4.1).

    Parameters
    ----------
    distribution : {"gaussian", "uniform"}, optional
        Of the entries of B: standard normal, or uniform on [0, 1].
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    X, B : ndarray
        X is diag(1, 2, …, 10, 20, …, 100, 200, …, 10000).
    """
    distribution = as_choice("distribution", distribution, ("gaussian", "uniform"))
    X = np.diag(np.append(np.outer(10.0 ** np.arange(4), np.arange(1, 10)), 1e4))
    rng = np.random.default_rng(seed)
    shape = (len(X), len(X))
    return X, rng.standard_normal(shape) if distribution == "gaussian" else rng.random(shape)
