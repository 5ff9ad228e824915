"""Seven small models that their users solve in a loop, spelt with Parameters.

Each function takes a random generator and a count, and gives the objective, the constraints, and a
stack of that many values for each Parameter.
"""

import itertools
import os
from pathlib import Path

import cvxpy as cp
import numpy as np

PAULI_KETS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(
    [[1], [1], [2], [2], [2], [2]]
)


def directions(count):
    """Unit vectors spread over a hemisphere."""
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], 1)


def flat(M):
    """The upper triangles of symmetric matrices, so that dot products are those of the matrices."""
    i, j = np.triu_indices(M.shape[-1])
    return M[..., i, j] * np.where(i == j, 1, 2**0.5)


def symmetric(x, n):
    """The reverse of `flat`, for a CVXPY vector."""
    place = np.zeros((n, n), int)
    place[np.triu_indices(n)] = np.arange(x.size)
    entry = lambda i, j: x[place[i, j]] if i == j else x[place[min(i, j), max(i, j)]] / 2**0.5  # noqa: E731
    return cp.bmat([[entry(i, j) for j in range(n)] for i in range(n)])


def fibres(rng, shape):
    """Diffusion tensors of white matter, in mm²/s."""
    axis = rng.standard_normal((*shape, 3))
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    across = rng.uniform(0.05e-3, 0.6e-3, (*shape, 1, 1))
    return across * np.eye(3) + 1.4e-3 * axis[..., None] * axis[..., None, :]


def rician(rng, signal, sigma):
    return np.hypot(signal + rng.normal(0, sigma, signal.shape), rng.normal(0, sigma, signal.shape))


def weighted_fit(design, signal, orders):
    """log(signal) ≈ design @ x, weighted by the signal; x holds log S₀ and then PSD matrices."""
    x = cp.Variable(design.shape[1], name="x")
    Z, y = cp.Parameter(design.shape, name="Z"), cp.Parameter(len(design), name="y")
    ends = np.cumsum([1, *(n * (n + 1) // 2 for n in orders)])
    cones = [symmetric(x[a:b], n) >> 0 for a, b, n in zip(ends, ends[1:], orders, strict=False)]
    values = {Z: signal[..., None] * design, y: signal * np.log(signal)}
    return cp.norm(Z @ x - y), cones, values


def tensor_design(bvals, bvecs):
    encodings = bvals[:, None, None] * bvecs[:, :, None] * bvecs[:, None]
    return np.column_stack([np.ones(len(bvals)), -flat(encodings)])


def real_voxels():
    """The design and the signals of DIPY's small brain, if CVXPSDP_CASES leads to it."""
    path = Path(os.environ.get("CVXPSDP_CASES", "")) / "larger" / "dipy_small.npz"
    if not path.exists():
        return None
    with np.load(path) as data:
        design = tensor_design(data["bvals_64D"], np.nan_to_num(data["bvecs_64D"]))
        return design, np.maximum(data["signal_64D"].reshape(-1, len(design)), 1.0)


def diffusion_tensor(rng, count):
    if (voxels := real_voxels()) is not None:
        design, signal = voxels
        return weighted_fit(design, signal[rng.integers(len(signal), size=count)], [3])
    design = tensor_design(np.r_[0, np.full(64, 1000.0)], np.vstack([np.zeros(3), directions(64)]))
    signal = 200 * np.exp(flat(fibres(rng, (count,))) @ design[:, 1:].T)
    return weighted_fit(design, rician(rng, signal, 10), [3])


def tensor_and_covariance(rng, count, shapes=(1, -0.5, 0.3, 0)):
    """Encodings that are linear (1), planar (−0.5), spherical (0) or between; b in ms/µm²."""
    g = directions(120)[rng.permutation(120)]
    shape = np.resize(shapes, 120)[:, None, None]
    b = np.repeat([0.1, 0.7, 1.4, 2.0], 30)[:, None, None]
    encodings = flat(b * (shape * g[:, :, None] * g[:, None] + (1 - shape) * np.eye(3) / 3))
    squares = flat(encodings[:, :, None] * encodings[:, None]) / 2
    design = np.column_stack([np.ones(120), -encodings, squares])
    signal = np.exp(-1e3 * flat(fibres(rng, (count, 3))) @ encodings.T).mean(axis=1)
    return weighted_fit(design, rician(rng, signal, 0.02), [3, 6])


def underdetermined(rng, count):
    return tensor_and_covariance(rng, count, shapes=(1,))


def _frequencies(rng, matrix, kets, states, shots=500):
    """The misfit of a matrix to counts of outcomes whose probabilities are vᴴ·state·v."""
    chances = np.einsum("ki,nij,kj->nk", kets.conj(), states, kets).real.clip(0, 1)
    f = cp.Parameter(len(kets), name="f")
    rows = (kets.conj()[:, :, None] * kets[:, None]).reshape(len(kets), -1)
    misfit = cp.sum_squares(cp.real(rows @ cp.vec(matrix, order="C")) - f)
    return misfit, {f: rng.binomial(shots, chances) / shots}


def _complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def two_qubit_state(rng, count):
    kets = np.array([np.kron(a, b) for a, b in itertools.product(PAULI_KETS, repeat=2)])
    psi = _complex_normal(rng, count, 4, 1)
    psi /= np.linalg.norm(psi, axis=1, keepdims=True)
    rho = cp.Variable((4, 4), hermitian=True, name="rho")
    misfit, values = _frequencies(rng, rho, kets, 0.95 * psi @ psi.conj().mT + 0.05 * np.eye(4) / 4)
    return misfit, [rho >> 0, cp.trace(rho) == 1], values


def one_qubit_process(rng, count):
    kets = np.array([np.kron(a.conj(), b) for a in PAULI_KETS[[0, 1, 2, 4]] for b in PAULI_KETS])
    gate = np.linalg.qr(_complex_normal(rng, count, 2, 2))[0].mT.reshape(count, 4, 1)
    choi = cp.Variable((4, 4), hermitian=True, name="choi")
    misfit, values = _frequencies(rng, choi, kets, 0.95 * gate @ gate.conj().mT + 0.025 * np.eye(4))
    return misfit, [choi >> 0, cp.partial_trace(choi, (2, 2), 1) == np.eye(2)], values


def link_inertia(rng, count):
    """Mass, first moments and inertia of a thin rod, from 20 wrenches; all in SI units."""
    p = cp.Variable(10, name="p")
    Y, torque = cp.Parameter((120, 10), name="Y"), cp.Parameter(120, name="torque")
    inertia = cp.bmat([[p[4], p[5], p[6]], [p[5], p[7], p[8]], [p[6], p[8], p[9]]])
    moment = cp.reshape(p[1:4], (3, 1), order="C")
    mass = cp.reshape(p[0], (1, 1), order="C")
    pseudo = cp.bmat([[cp.trace(inertia) / 2 * np.eye(3) - inertia, moment], [moment.T, mass]])
    true = np.array([2, 0.3, 0, 0, 2e-4, 0, 0, 0.0601, 0, 0.0601])
    regressors = rng.standard_normal((count, 120, 10)) * np.repeat([10, 30, 3], [1, 3, 6])
    regressors *= np.tile(np.repeat([1, 0.1], 3), 20)[:, None]  # forces, and torques
    values = {Y: regressors, torque: regressors @ true + 0.1 * rng.standard_normal((count, 120))}
    return cp.sum_squares(Y @ p - torque), [pseudo >> 0, p[0] <= 2.0], values


def nearest_correlation(rng, count, n=20):
    """The targets are correlations of 30 samples, each entry then disturbed."""
    samples = rng.standard_normal((count, n, 30)) + 0.7 * rng.standard_normal((count, 1, 30))
    samples /= np.linalg.norm(samples, axis=2, keepdims=True)
    noise = np.triu(rng.normal(0, 0.1, (count, n, n)), 1)
    A, G = cp.Variable((n, n), PSD=True, name="A"), cp.Parameter((n, n), name="G")
    return cp.sum_squares(A - G), [cp.diag(A) == 1], {G: samples @ samples.mT + noise + noise.mT}


MODELS = {
    "diffusion tensor": diffusion_tensor,
    "tensor and covariance": tensor_and_covariance,
    "the same, underdetermined": underdetermined,
    "two-qubit state": two_qubit_state,
    "one-qubit process": one_qubit_process,
    "one link's inertia": link_inertia,
    "nearest correlation": nearest_correlation,
}
