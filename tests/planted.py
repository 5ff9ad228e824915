"""Problems in mixed units whose answer is known, and a judge of what is claimed of them."""

import os
from typing import NamedTuple

import numpy as np

COUNT = int(os.environ.get("CVXPSDP_PLANTED", "420"))
DECADES = range(7)


class Planted(NamedTuple):
    X: np.ndarray
    B: np.ndarray
    residual: float
    rank: int
    attained: bool


def integers(rng, rows, columns, complex_, limit=2):
    real, imag = rng.integers(-limit, limit + 1, (2, rows, columns))
    return real + 1j * imag if complex_ else 1.0 * real


def unimodular(rng, n, complex_):
    """An integer matrix and the adjoint of its inverse, which is one too."""
    lower, upper = (np.tril(integers(rng, n, n, complex_, 1), -1) + np.eye(n) for _ in range(2))
    M = (lower @ upper.T)[rng.permutation(n)]
    return M, np.linalg.inv(M).conj().T.round()


def planted(seed, decades):
    """A problem whose answer is known from the KKT conditions, with rows scaled by powers of two.

    In integer bases X is [[I, 0], [0, 0]], and the best fit is [[H, 0], [K, 0]] with H ⪰ 0. Some
    A gives it exactly when K vanishes on the null space of H, and else only a limit does.
    """
    rng = np.random.default_rng([seed, decades])
    complex_, n, m = rng.random() < 0.4, rng.integers(2, 7), rng.integers(1, 9)
    r = rng.integers(1, min(n, m) + 1) if rng.random() < 0.5 else min(n, m)
    attained = r == n or rng.random() < 0.5
    k = rng.integers(r + attained)
    (L, L_dual), (Q, Q_dual), (T, T_dual) = (unimodular(rng, s, complex_) for s in (n, m, r))
    F, null = T[:, :k], T_dual[:, k:]
    K = integers(rng, n - r, k, complex_) @ F.conj().T
    if not attained:
        K += rng.choice([-2, -1, 1, 2], (n - r, 1)) * T[:, -1].conj()

    top = int(decades * np.log2(10) + 0.5)
    powers = rng.integers(-top, top + 1, n) if seed % 2 else top * rng.integers(-1, 2, n)
    powers[rng.permutation(n)[:2]] = -top, top
    d = 2.0 ** powers[:, None]
    X = d * (L[:, :r] @ Q[:r])
    fit = L_dual @ np.vstack([F @ F.conj().T, K]) @ Q[:r] / d

    # A residual R is optimal if RXᴴ + XRᴴ is PSD, and lies in the null space of the fit.
    active, skew = null[:, rng.random(r - k) < 0.7], integers(rng, r, r, complex_)
    inside = d * (L[:, :r] @ (active @ active.conj().T + skew - skew.conj().T) @ Q_dual[:r])
    outside = integers(rng, n, m - r, complex_) @ Q_dual[r:] / d
    # The noise is absent, or in proportion to each row, or far beyond the smallest rows of B; but
    # never so far that rounding would wipe out what was planted there.
    level, excess = (
        rng.choice([0, 0, 2.0**-20, 2.0**-7, 1]),
        rng.choice([1, 2.0 ** min(2 * top, 24)]),
    )
    R = level * (inside * excess / d.max() ** 2 + outside)
    return Planted(X, fit - R, np.linalg.norm(R), r, bool(attained))


def faults(problem, result):
    """The names of the result's false claims."""
    X, B, residual, rank, attained = problem
    size, infimum = np.linalg.norm(B), residual**2
    # Forming B has rounded it, unless the fit is exact.
    if result.lower_bound > (residual + 1e-15 * size * bool(residual)) ** 2:
        yield "false bound"
    if result.attained not in (attained, None):
        yield "false attainment"
    if result.rank_X != rank:
        yield "false rank"
    if result.status == "optimal":
        value = np.sum(np.abs(result.A.astype(np.clongdouble) @ X - B) ** 2)
        allowed = (1e-6 if attained else 1e-3) * infimum + 1e-12 * size**2
        if (
            value - infimum > allowed
            or abs(result.infimum - infimum) > 2e-8 * infimum + 1e-14 * size**2
        ):
            yield "false status"
