"""A stable matrix near an unstable one

The system dx/dt = Mx blows up if an eigenvalue of M has a positive real part. How little must M
change to prevent that? Any matrix −DQ with D + Dᵀ ⪰ 0 and Q ⪰ 0 is safe. Fitting D and fitting Q
are both PSD fits, so we do them by turns, each from its last answer. The misfit is not convex in
both at once, so this finds a good stable matrix, and not surely the nearest. M is random.

What to see: no eigenvalue is left to the right of the axis, and the change is much smaller than
that of shifting them all to the left.
"""

import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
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

figure, axes = panels(1, 2, sharex=True, sharey=True)
for ax, (name, matrix) in zip(axes, {"M": M, "the stable matrix": stable}.items(), strict=True):
    values = np.linalg.eigvals(matrix)
    ax.axvspan(0, 1.1 * abscissa, color="C3", alpha=0.1)
    ax.plot(values.real, values.imag, "o")
    ax.set(xlabel="real part", title=f"Eigenvalues of {name}")
axes[0].set(ylabel="imaginary part")
save(figure, args.output, "nearest_stable_matrix")
