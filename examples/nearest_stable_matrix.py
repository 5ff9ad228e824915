"""A stable matrix near an unstable one, by alternating two PSDP solves with warm starts.

If D + Dᵀ ⪰ 0 and Q ⪰ 0, no eigenvalue of −DQ has a positive real part. The misfit ‖DQ + M‖ is a
non-symmetric PSDP problem in D and a symmetric one in Q. It is not convex in both, so alternating
finds a good stable matrix, and not surely the nearest.
"""

import numpy as np

import cvxpsdp

n, sweeps = 20, 60
M = np.random.default_rng(0).standard_normal((n, n))


def alternate(warm):
    Q, for_D, for_Q, iterations = np.eye(n), None, None, 0
    for _ in range(sweeps):
        for_D = cvxpsdp.solve(Q, -M, symmetric=False, init=for_D if warm else None)
        # A floor on Q keeps the next problem well-conditioned.
        for_Q = cvxpsdp.solve(for_D.A.T, -M.T, min_eig=0.01, init=for_Q if warm else None)
        Q = for_Q.A
        iterations += for_D.iterations + for_Q.iterations
    return -for_D.A @ Q, iterations


stable, warm_iterations = alternate(warm=True)
abscissa = np.linalg.eigvals(M).real.max()
print(f"largest real part: {abscissa:.2f} before, {np.linalg.eigvals(stable).real.max():.1e} after")
print(f"distance: {np.linalg.norm(stable - M):.2f}; a shift would cost {abscissa * n**0.5:.2f}")
print(f"iterations: {warm_iterations} with warm starts, {alternate(warm=False)[1]} without")
