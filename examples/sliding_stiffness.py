"""Stiffness in a sliding window

When did a joint crack? We fit a 3×3 stiffness to each window of 40 samples, some 20,000 fits in one
call of `solve_batch`. The record is simulated.

What to see: the softest mode drops to zero at 12 s. From then on plain least squares gives it a
negative stiffness about half the time, and the PSD fit never does.
"""

import numpy as np
from figures import options, panels, save
from numpy.lib.stride_tricks import sliding_window_view

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)
time, width = np.arange(20_000) / 1000, 40

# Motion in m and load in N, along three axes. The softest mode tires, and is gone after 12 s.
modes = np.linalg.qr(rng.standard_normal((3, 3)))[0]
softest = np.where(time < 12, 300 - 5 * time, 0)
true = np.stack([softest, 900 + 60 * np.sin(time), np.full_like(time, 1500)], axis=1)
stiffness = (modes * true[:, None]) @ modes.T
motion = 1e-3 * rng.standard_normal((len(time), 3))
load = np.einsum("tij,tj->ti", stiffness, motion) + 0.15 * rng.standard_normal(motion.shape)

# Views of shape (windows, 3, width), which copy nothing.
X, B = (sliding_window_view(record, width, axis=0) for record in (motion, load))
result = cvxpsdp.solve_batch(X, B)
print(result)

ends, fitted = time[width - 1 :], np.linalg.eigvalsh(result.A)
free = B @ np.linalg.pinv(X)
unconstrained = np.linalg.eigvalsh(free + free.mT)[:, 0] / 2
print(f"plain least squares gives a negative stiffness in {np.sum(unconstrained < 0):,} windows")
print(f"crack found at {ends[np.argmax(fitted[:, 0] < 100)]:.1f} s")

figure, (left, right) = panels(1, 2)
left.plot(ends, fitted, color="C0", linewidth=0.4)[0].set_label("solve_batch")
left.plot(time, true, "k--", linewidth=1)[0].set_label("true")
left.set(xlabel="time (s)", ylabel="principal stiffness (N/m)", title="One fit for each window")
left.legend(loc="center left", bbox_to_anchor=(0, 0.38))
right.plot(ends, unconstrained, color="C1", linewidth=0.8, label="plain least squares")
right.plot(ends, fitted[:, 0], color="C0", linewidth=1.2, label="solve_batch")
right.set(xlim=(11.8, 12.8), xlabel="time (s)", title="The softest mode stays nonnegative")
right.legend()
save(figure, args.output, "sliding_stiffness")
