"""Iterations of the default solver on every kind of spectrum, crossed with every kind of B."""

import numpy as np

import cvxpsdp
from benchmarks.common import table, with_spectrum

NOISE = (1e-2, 1e-4, 1e-6, 1e-8, 1e-12, 0)


def spectra(n, kappa):
    return {
        "graded": np.geomspace(1, 1 / kappa, n),
        "two clusters": np.repeat([1, 1 / kappa], n // 2),
        "four clusters": np.repeat(np.geomspace(1, 1 / kappa, 4), n // 4),
        "one far above": np.r_[1, np.full(n - 1, 1 / kappa)],
        "one far below": np.r_[np.ones(n - 1), 1 / kappa],
    }


def targets(rng, X):
    n = len(X)
    F, (H, E) = rng.standard_normal((n, n // 4)), rng.standard_normal((2, n, n))
    exact = F @ F.T @ X
    noisy = [exact + level * np.linalg.norm(exact) / n * E for level in NOISE]
    return [E, *noisy, (H + H.T) @ X]


def iterations(X, B):
    result = cvxpsdp.solve(X, B)
    assert result.status == "optimal"
    return result.iterations


def run():
    rows = []
    for kappa in (1e3, 1e6, 1e9):
        for name in spectra(4, kappa):
            counts = []
            for seed, n in enumerate((20, 40, 60, 200)):
                rng = np.random.default_rng(seed)
                X = with_spectrum(rng, spectra(n, kappa)[name])
                counts.append([iterations(X, B) for B in targets(rng, X)])
            rows.append([f"{kappa:.0e}", name, *np.max(counts, axis=0)])
    header = ["κ", "spectrum", "random", *(f"noise {level:g}" for level in NOISE), "indefinite"]
    return f"{table(header, rows)}\n\nMost iterations: {max(max(row[2:]) for row in rows)}."
