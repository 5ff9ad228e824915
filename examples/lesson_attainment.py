"""Lesson: an infimum that is not attained. See docs/lessons/attainment.md."""

import warnings

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
warnings.simplefilter("ignore")  # they say what the lesson is about to show

# For A = [[a, b], [b, c]] the objective is a² + (b − 1)², and A ⪰ 0 means a ≥ b²/c.
x, b = np.array([1.0, 0.0]), np.array([0.0, 1.0])
result = cvxpsdp.solve(x, b)
print(result, end="\n\n")

answers = {"cvxpsdp": result.A}
for solver in ("SCS", "CLARABEL"):
    A = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    problem.solve(solver)
    answers[f"{solver} ({problem.status})"] = A.value
ridges = np.logspace(-1, -13, 25)
path = np.array([cvxpsdp.solve(x, b, ridge=ridge).A for ridge in ridges])
answers["ridge 1e-4"] = path[6]
print(f"{'':30}{'objective':>10}{'||A||':>10}{'min eig':>10}")
for name, A in answers.items():
    figures = (np.sum((A @ x - b) ** 2), np.linalg.norm(A), np.linalg.eigvalsh(A)[0])
    print(f"{name:30}" + "".join(f"{figure:10.1e}" for figure in figures))

# A larger model: four measurements of a matrix of order 10, one of whose entries is known.
X, B = np.random.default_rng(0).standard_normal((2, 10, 4))
K = cp.Variable((10, 10), PSD=True, name="K")
objective, known = cp.Minimize(cp.sum_squares(K @ X - B)), K[0, 0] == 2
larger = cvxpsdp.PSDPProblem(objective, [known])
larger.solve()
print("", larger.diagnostics, f"\n{'trace at most':>14}{'above the infimum':>20}", sep="\n")
for cap in (1e2, 1e3, 1e4):
    least = cp.Problem(objective, [known, cp.trace(K) <= cap]).solve("CLARABEL")
    print(f"{cap:14,.0f}{least - larger.diagnostics.infimum:20.4f}")

figure, (left, right) = panels(1, 2)
height = np.linspace(0, 1.3, 200)
for c, shade in ((16, "0.92"), (4, "0.82"), (1, "0.7")):
    left.fill_betweenx(height, height**2 / c, 2, facecolor=shade, edgecolor="0.3")
    top = min(1.22, 0.85 * c**0.5)
    left.text(top**2 / c + 0.05, top, f"c = {c}", va="top")
left.plot(path[:, 0, 0], path[:, 0, 1], "o-", color="C1", markersize=3, label="ridge → 0")
left.plot(0, 1, "*", color="C3", markersize=14, label="objective 0")
left.set(xlim=(-0.1, 1), ylim=(0, 1.3), xlabel="a", ylabel="b", title="Feasible (a, b) for given c")
left.legend(loc="lower right")

cvxpsdp.plot_epsilon(result, right, epsilons=np.logspace(-12, 0, 13)).lines[0].set_label("epsilon")
errors = np.sum((path @ x - b) ** 2, axis=1)
right.plot(errors, np.linalg.norm(path, axis=(1, 2)), "--", color="C1", label="ridge")
for (name, A), marker in zip(list(answers.items())[1:3], ("C2s", "C4^"), strict=True):
    right.plot(np.sum((A @ x - b) ** 2), np.linalg.norm(A), marker, label=name.split()[0])
right.set_title("The price of coming closer")
right.legend()
save(figure, args.output, "attainment")
