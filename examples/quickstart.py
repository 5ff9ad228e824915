"""A first fit, or your own data

How far does a truss bend under a load? Its compliance matrix maps forces to displacements, and we
estimate it from twenty simulated load tests. To fit your own data instead, run
`python examples/quickstart.py data.npz` on a file with arrays X and B, one measurement a column.

What to see: plain least squares gives a negative eigenvalue, as if the truss could move against the
force. The PSD fit does not, and is more accurate. A second solver confirms it.
"""

import argparse
import zipfile

import cvxpy as cp
import numpy as np

import cvxpsdp


def truss_compliance(bays=3):
    """The inverse stiffness of a cantilever truss of unit square bays, fixed at its left end."""
    nodes = np.array([(x, y) for x in range(bays + 1) for y in (0, 1)], dtype=float)
    stiffness = np.zeros((nodes.size, nodes.size))
    for k in range(0, 2 * bays, 2):
        for i, j in ((k, k + 2), (k + 1, k + 3), (k + 2, k + 3), (k, k + 3)):
            bar = nodes[j] - nodes[i]
            stretch = np.zeros(nodes.shape)
            stretch[i], stretch[j] = -bar, bar
            stiffness += np.outer(stretch, stretch) / np.linalg.norm(bar) ** 3
    return np.linalg.inv(stiffness[4:, 4:])


def fit(X, B):
    n = len(X)
    if np.iscomplexobj(X) or np.iscomplexobj(B):
        A = cp.Variable((n, n), hermitian=True)
        constraints = [A >> 0]
    else:
        A, constraints = cp.Variable((n, n), PSD=True), []
    problem = cvxpsdp.PSDPProblem(cp.Minimize(cvxpsdp.psdp_loss(A, X, B)), constraints)
    print(problem.explain(), end="\n\n")
    problem.solve()
    print(problem.diagnostics, end="\n\n")
    print(cvxpsdp.cross_validate(problem, solvers=["AN-ADMM", "CLARABEL"]), end="\n\n")
    return A.value


def load_tests():
    rng = np.random.default_rng(0)
    truth = truss_compliance()
    forces = rng.standard_normal((len(truth), 20))
    displacements = truth @ forces + 0.5 * rng.standard_normal(forces.shape)
    estimate = fit(forces, displacements)
    plain = displacements @ np.linalg.pinv(forces)
    for name, A in (("Plain least squares", plain), ("PSD Procrustes", estimate)):
        error = np.linalg.norm(A - truth) / np.linalg.norm(truth)
        lowest = np.linalg.eigvalsh((A + A.T) / 2)[0].round(9) + 0
        print(f"{name:19}  error {error:.1%}, smallest eigenvalue {lowest:.2f}")


def read(path):
    if not zipfile.is_zipfile(path):
        raise ValueError("no such .npz file; write one with numpy.savez(path, X=X, B=B).")
    with np.load(path) as file:
        if not {"X", "B"} <= set(file):
            raise ValueError(f"it must hold arrays named X and B, but holds {sorted(file)}.")
        return np.atleast_1d(file["X"], file["B"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="an .npz file with n x m arrays X and B")
    path = parser.parse_args().file
    if path is None:
        load_tests()
        return
    try:
        A = fit(*read(path))
    except (TypeError, ValueError) as error:
        parser.error(f"{path}: {error}")
    print("A =", np.array2string(A, precision=5, threshold=100), sep="\n")


if __name__ == "__main__":
    main()
