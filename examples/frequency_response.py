"""Mass, damping and stiffness from a shaker test

A structure is shaken at many frequencies ω. Where are its dampers? The force f and the complex
response u obey (K + iωC − ω²M)u = f, with mass M, damping C and stiffness K all PSD. The responses
are simulated. The residual is in the forces, so noise in u biases the fit, as the noise squared.

What to see: the fitted response follows the measured one through the resonances, and the fitted
damping shows the two dampers, one at each end of the chain.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng, n = np.random.default_rng(0), 6
chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
truth = {
    "mass": np.diag(rng.uniform(1, 2, n)),
    "damping": np.diag([0.6, 0, 0, 0, 0, 0.3]),  # a damper at each end
    "stiffness": 5 * chain,
}


def receptance(M, C, K, w):
    return np.linalg.inv(K + 1j * w[:, None, None] * C - w[:, None, None] ** 2 * M)


# At each frequency a shaker drives one node, in turn, and every node is measured.
w = np.linspace(0.2, 4.2, 300)
F = np.eye(n)[:, np.arange(len(w)) % n]
U = np.einsum("kij,jk->ik", receptance(*truth.values(), w), F)
U *= 1 + 0.003 * (rng.standard_normal((*U.shape, 2)) @ [1, 1j])

M, C, K = (cp.Variable((n, n), PSD=True, name=name) for name in "MCK")
residual = K @ U + C @ (1j * w * U) - M @ (w**2 * U) - F
problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(residual)))
problem.solve()
print(problem.explain(), problem.diagnostics, sep="\n")
for (name, exact), fitted in zip(truth.items(), (M, C, K), strict=True):
    print(f"{name:9}  error {np.linalg.norm(fitted.value - exact) / np.linalg.norm(exact):.1%}")

figure, (left, right) = panels(1, 2)
left.semilogy(w[::n], np.abs(U[0, ::n]), "k.", label="measured")
fine = np.linspace(w[0], w[-1], 1000)
left.semilogy(fine, np.abs(receptance(M.value, C.value, K.value, fine)[:, 0, 0]), label="fitted")
left.set(xlabel="ω", title="Response of the first node to a force on it")
left.legend()
figure.colorbar(right.imshow(C.value, cmap="Blues"))
right.set(title="Fitted damping")
save(figure, args.output, "frequency_response")
