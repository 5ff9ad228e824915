"""Diffusion tensors in a slice of brain

Where do the nerve fibres run? We fit a 3×3 diffusion tensor to each voxel of a simulated scan, with
one CVXPY model and one call of `PSDPProblem.solve_batch`. Each voxel has its own weights.

What to see: in the dense tracts, plain least squares gives tensors with a negative diffusivity,
whose anisotropy can exceed its physical limit of 1. The PSD fit has none, and differs nowhere else.
"""

import time

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)

# Grey matter diffuses alike in all directions, fluid faster, and a tract mostly along itself.
v, u = np.mgrid[-1:1:110j, -1:1:96j]
head = (u / 0.9) ** 2 + (v / 0.97) ** 2 < 1
along, share = np.zeros((*u.shape, 3)), np.zeros(u.shape)
arcs = [(0, -0.85, 0.45), (0, 0.85, 0.45), (-1.25, 0, 0.85), (1.25, 0, 0.85)]
for a, b, radius in arcs:
    distance = np.hypot(u - a, v - b)
    density = np.exp(-(((distance - radius) / 0.1) ** 4) - (np.hypot(u, v) / 0.75) ** 8)
    tangent = np.stack([b - v, u - a, 0 * u], axis=-1) / distance[..., None]
    along, share = np.where((density > share)[..., None], tangent, along), np.fmax(share, density)
is_fluid = ((abs(u) - 0.12) / 0.07) ** 2 + (v / 0.25) ** 2 < 1
across = np.where(is_fluid, 2.0, 0.8 - 0.74 * share)  # in µm²/ms
true = across[..., None, None] * np.eye(3)
true += 1.6 * (share * ~is_fluid)[..., None, None] * along[..., None] * along[..., None, :]

# Two images with no diffusion weighting, and 20 directions at b = 1 ms/µm², with Rician noise.
height, angle = (np.arange(20) + 0.5) / 20, 2.4 * np.arange(20)
g = np.column_stack([*(np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)]), height])
g, (i, j) = np.vstack([np.zeros((2, 3)), g]), np.triu_indices(3)
design = np.column_stack([np.ones(len(g)), -g[:, i] * g[:, j] * np.where(i == j, 1, 2)])
clean = np.exp(-np.einsum("ki,vij,kj->vk", g, true[head], g))
signal = np.hypot(clean + rng.normal(0, 0.06, clean.shape), rng.normal(0, 0.06, clean.shape))

# log(signal) = design @ x, where x holds log S₀ and the tensor. Weights undo the logarithm's noise.
x, Z, y = cp.Variable(7), cp.Parameter(design.shape), cp.Parameter(len(design))
place = np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]])
tensor = cp.bmat([[x[k] for k in row] for row in place])
problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.norm(Z @ x - y)), [tensor >> 0])
values = {Z: signal[..., None] * design, y: signal * np.log(signal)}
start = time.perf_counter()
result = problem.solve_batch(values)
print(f"{result}\n{head.sum():,} voxels took {time.perf_counter() - start:.2f} s")

free = (np.linalg.pinv(values[Z]) @ values[y][..., None])[..., 0]
figure, axes = panels(1, 2)
fits = {"Plain least squares": free, "PSD fit": result.values[x]}
for axis, (title, fit) in zip(axes, fits.items(), strict=True):
    diffusivities = np.linalg.eigvalsh(fit[:, place])
    is_indefinite = diffusivities[:, 0] < -1e-12
    anisotropy = np.full(head.shape, np.nan)
    anisotropy[head] = np.sqrt(1.5 * diffusivities.var(axis=1) / (diffusivities**2).mean(axis=1))
    print(
        f"{title}: {is_indefinite.sum()} indefinite, anisotropy up to {np.nanmax(anisotropy):.2f}"
    )
    image = axis.imshow(anisotropy, cmap="gray", vmin=0, vmax=1)
    axis.plot(*np.argwhere(head)[is_indefinite].T[::-1], "s", color="C3", markersize=1.5)
    axis.set_title(
        f"{title}: {is_indefinite.sum()} indefinite" + " (red)" * int(is_indefinite.any())
    )
    axis.set_axis_off()
figure.colorbar(image, label="fractional anisotropy")
save(figure, args.output, "brain_slice")
