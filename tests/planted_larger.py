"""Larger models whose infimum and attainment are known, and a judge of what is claimed of them.

In an orthonormal basis the data measures the first columns of a matrix, [H; K] with H ⪰ 0. Terms
are drawn so that a planted point and planted multipliers meet the KKT conditions of the model
without its free directions. The fit is the same at every minimiser, so none exists if K does not
vanish on the null space of H. Otherwise the planted point is one.
"""

import os
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

COUNT = int(os.environ.get("CVXPSDP_PLANTED", "50"))
ATTAINED, NOT_ATTAINED, UNBOUNDED = "attained", "not attained", "unbounded"


class Planted(NamedTuple):
    cost: Any
    constraints: list
    matrices: list
    infimum: float
    answer: str
    size: float
    is_mixed: bool
    is_close: bool


def gaussian(rng, shape, complex_):
    real, imag = rng.standard_normal((2, *shape))
    return real + 1j * imag if complex_ else real


def gram(F):
    return F @ F.conj().T


def inner(P, Q):
    return sum(np.vdot(p, q).real for p, q in zip(P, Q, strict=True))


class Matrix:
    """One PSD matrix: `measured` directions, then `pinned` ones, and the rest free.

    `best`, `inside`, `direction` and `dual` are the planted point, a point inside the cone, a
    receding direction and the cone's multiplier, all in the orthonormal `basis`.
    """

    def __init__(self, rng, complex_, leak, least, decades):
        self.rng, self.complex_ = rng, complex_
        self.n = n = int(rng.integers(3, 6))
        self.measured = r = int(rng.integers(1, n))
        self.pinned = q = int(rng.integers(n - r + (not leak))) * (rng.random() < 0.5)
        rank = int(rng.integers(r + (not leak)))
        T = np.linalg.qr(self.random(r, r))[0]
        F, null = T[:, :rank] * np.geomspace(least**0.5, 1, rank), T[:, rank:]
        G = self.random(n - r, r) @ np.linalg.pinv(gram(F), 1e-9) * least**0.5 * 0.5
        G /= max(1, np.abs(G @ F).max(initial=0))
        self.best = gram(np.vstack([F, G @ F]))
        if leak:
            K = np.outer(rng.choice([-leak, leak], n - r - q), null[:, -1].conj())
            self.best[r + q :, :r] += K
            self.best[:r, r + q :] += K.conj().T
        # One time in eight the cone has no multiplier on the null space of H.
        self.dual = np.zeros_like(self.best)
        self.dual[:r, :r] = gram(null * rng.uniform(0.5, 1.5, r - rank)) * (rng.random() < 0.875)
        self.is_tight = bool(q and rank and rng.random() < 0.5)
        if self.is_tight:
            self.dual[: r + q, : r + q] += gram(np.vstack([-G[:q].conj().T, np.eye(q)]))
        else:
            self.best[r:, r:] += np.eye(n - r)
        self.pin = np.diag([0.0] * r + [1.0] * q + [0.0] * (n - r - q))
        self.inside = np.eye(n) + self.pin * (np.vdot(self.pin, self.best).real / max(q, 1) - 1)
        self.direction = np.diag([0.0] * (r + q) + [0.02] * (n - r - q))
        self.direction[-1, -1] *= 50

        self.is_aligned = rng.random() < 0.25
        positive = rng.uniform(0.7, 1, (n, 1))
        Q = np.linalg.qr(np.hstack([positive, self.random(n, n - 1)]))[0][:, ::-1]
        self.basis = np.eye(n)[rng.permutation(n)] if self.is_aligned else Q
        self.units = 2.0 ** np.round(rng.uniform(-1, 1, (n, 1)) * decades * np.log2(10))
        self.parts, self.cones = self._spelled()
        self.A = sum(self.parts[1:], self.parts[0])

    def random(self, *shape):
        return gaussian(self.rng, shape, self.complex_)

    def hermitian(self, is_measured):
        """A random one; if `is_measured`, one whose inner product with A the data determines."""
        E, r = self.random(self.n, self.n), self.measured
        E[r:, r:] *= not is_measured
        return (E + E.conj().T) / 2

    def _spelled(self):
        """As a PSD variable, a sum of two, or an expression that is held in the cone."""
        shape, kind = (self.n, self.n), "hermitian" if self.complex_ else "symmetric"
        spelling = self.rng.choice(
            ["variable", "sum", "shifted", "turned"], p=[0.6, 0.1, 0.15, 0.15]
        )
        if spelling == "variable" and not self.complex_:
            return [cp.Variable(shape, PSD=True)], []
        parts = [cp.Variable(shape, **{kind: True}) for _ in range(1 + (spelling == "sum"))]
        if spelling == "shifted":
            parts = [parts[0] - np.diag(self.units.ravel() ** -2)]
        elif spelling == "turned":
            T = np.linalg.qr(self.random(*shape))[0] / self.units
            parts = [T @ parts[0] @ T.conj().T]
        return parts, [part >> 0 for part in parts]

    def point(self, M):
        """From the basis to the user's units."""
        return self.basis @ M @ self.basis.conj().T / self.units / self.units.T

    def functional(self, E):
        """⟨E, A⟩, for E in the basis."""
        E = self.basis @ E @ self.basis.conj().T * self.units * self.units.T
        total = cp.sum(cp.multiply(E.conj(), self.A))
        return cp.real(total) if self.complex_ else total

    def misfit(self, pull, is_weighted):
        """A residual whose square has the gradient `pull` at the planted point; and its norms."""
        rng, r, d = self.rng, self.measured, self.units
        m = r + int(rng.integers(3))
        Q = np.linalg.qr(self.random(m, m))[0]
        sigma, skew = rng.uniform(0.5, 2, (r, 1)), self.random(r, r) * np.abs(pull).max() / 4
        X = d * (self.basis[:, :r] @ (sigma * Q[:r]))
        R = np.vstack([pull[:r, :r] / 2 + skew - skew.conj().T, pull[r:, :r]]) @ (Q[:r] / sigma)
        R = self.basis @ R * (1 if is_weighted else d)
        R = R + self.random(self.n, m - r) @ Q[r:] * np.abs(R).max()
        fit = self.basis @ self.best[:, :r] @ (sigma * Q[:r]) / d
        if rng.random() < 0.2:  # a free offset, with a column that determines it
            z = np.append(rng.standard_normal(m), 1)[None]
            X, fit = np.pad(X, ((0, 0), (0, 1))), np.pad(fit, ((0, 0), (0, 1)))
            R = np.hstack([R, -R @ z[:, :-1].T])
            offset = cp.Variable((self.n, 1), complex=self.complex_) @ z
        else:
            offset = 0
        weights = d if is_weighted else np.ones_like(d)
        residual = self.A @ X + offset - (fit - R / weights)
        if is_weighted and (d != 1).any():
            residual = np.diag(d.ravel()) @ residual
        return residual, np.linalg.norm(R), np.linalg.norm(weights * fit - R)


class Terms:
    """Draws the terms of a model, and keeps what their multipliers leave for the misfit to do."""

    def __init__(self, rng, matrices, level):
        self.rng, self.matrices, self.level = rng, matrices, level
        self.costs, self.constraints, self.value = [], [], 0.0
        self.pulls = [each.dual.copy() for each in matrices]
        self.best, self.direction = (
            [getattr(M, k) for M in matrices] for k in ("best", "direction")
        )
        self.inwards = [each.inside - each.best for each in matrices]

    def row(self, E, multiplier):
        """⟨E, A⟩ less its planted value, summed over the matrices."""
        self.pulls = [pull - multiplier * e for pull, e in zip(self.pulls, E, strict=True)]
        pairs = zip(self.matrices, E, strict=True)
        return sum(M.functional(e) for M, e in pairs) - inner(E, self.best)

    def drawn(self, is_measured):
        """An E that neither the receding direction nor the way into the cone changes."""
        E, *others = ([M.hermitian(is_measured) for M in self.matrices] for _ in range(3))
        moves = [self.inwards, self.direction]
        system = [[inner(other, move) for other in others] for move in moves]
        shares = np.linalg.lstsq(system, [inner(E, move) for move in moves], 1e-9)[0]
        E = [e - shares[0] * a - shares[1] * b for e, a, b in zip(E, *others, strict=True)]
        # What should cancel must do so exactly, or it would be a constraint in units of its own.
        return [e * (np.abs(e) > 1e-11) / (1 + np.abs(shares).max()) for e in E]

    def require(self, t, is_equality, is_mixed):
        t = t * 10.0 ** self.rng.integers(-4, 5) if is_mixed else t
        if self.rng.random() < 0.15:  # through a free variable
            slack = cp.Variable()
            self.constraints.append(t == slack)
            t = slack
        self.constraints.append(t == 0 if is_equality else t <= 0)

    def add_pin(self, M, is_mixed):
        """What keeps the pinned directions from growing: a constraint, or a cost."""
        E = [each.pin * (each is M) for each in self.matrices]
        t, kind = self.row(E, M.is_tight), self.rng.choice(["equality", "inequality", "cost"])
        if kind != "cost":
            self.require(t, kind == "equality", is_mixed)
        else:
            self.costs.append(self.level * (t + 1 if M.is_tight else cp.abs(t)))
            self.value += self.level * M.is_tight

    def add(self, kind, is_mixed):
        rng, level, M = self.rng, self.level, self.matrices[0]
        binds = rng.random() < 0.5
        y = rng.uniform(0.2, 1) * binds
        if kind in ("equality", "inequality"):
            self.require(self.row(self.drawn(binds), y), kind == "equality", is_mixed)
        elif kind == "receding":
            E = [-gram(each.random(each.n, 2)) for each in self.matrices]
            slack = max(inner(E, self.inwards), 0) + rng.random()
            self.require(self.row(E, 0) - slack, False, is_mixed)
        elif kind == "l1":
            self.costs.append(level * (y or 0.5) * cp.abs(self.row(self.drawn(binds), y) + binds))
            self.value += level * y
        elif kind == "norm":
            rows = [self.row(self.drawn(binds), y * c) + binds * c for c in (0.6, 0.8)]
            self.costs.append(level * (y or 0.5) * cp.norm(cp.hstack(rows)))
            self.value += level * y
        elif kind == "ball":
            rows = [self.row(self.drawn(False), 0) for _ in range(2)]
            self.constraints.append(cp.norm(cp.hstack(rows)) <= 1)
        elif kind == "entries" and not M.complex_ and (M.point(M.direction) >= 0).all():
            lower = np.minimum(M.point(M.best), M.point(M.inside)) - 0.5 / M.units / M.units.T
            self.constraints.append(lower <= M.A)
        else:
            lower = np.minimum(*(M.point(P).diagonal().real for P in (M.best, M.inside)))
            diagonal = cp.real(cp.diag(M.A)) if M.complex_ else cp.diag(M.A)
            self.constraints.append(diagonal >= lower - 0.5 / M.units.ravel() ** 2)


KINDS = ("equality", "inequality", "receding", "l1", "norm", "ball", "entries", "diagonal")


def planted(seed):
    """Odd seeds are in mixed units. One model in four is close to having the other answer."""
    rng, is_mixed = np.random.default_rng([19, seed]), bool(seed % 2)
    answer = rng.choice([ATTAINED, NOT_ATTAINED, UNBOUNDED], p=[0.4, 0.5, 0.1])
    complex_, is_close, is_weighted = rng.random(3) < [0.25, 0.25, 0.6]
    margin = 10.0 ** -rng.integers(2, 5) if is_close else 1.0
    leaks = [margin * (answer == NOT_ATTAINED), 0][: 1 + (rng.random() < 0.25)]
    # Weights on the residual's rows undo the units; without them the fit itself is lopsided.
    decades = is_mixed * (3 if is_weighted else 1)
    least = margin if answer == ATTAINED else 1.0
    matrices = [Matrix(rng, bool(complex_), leak, least, decades) for leak in leaks]
    level = 1.0 if is_weighted else max(M.units.max() for M in matrices) ** -2
    terms = Terms(rng, matrices, level)
    for M in matrices:
        if M.pinned:
            terms.add_pin(M, is_mixed)
    for kind in rng.choice(KINDS, rng.integers(1, 4)):
        terms.add(kind, is_mixed)
    if answer == UNBOUNDED:
        if not any(D.any() for D in terms.direction):
            answer = ATTAINED
        else:
            terms.costs.append(-10 * margin * level * terms.row(terms.direction, 0))
    pairs = zip(matrices, terms.pulls, strict=True)
    fits = [M.misfit(level * pull, is_weighted) for M, pull in pairs]
    factor = 10.0 ** rng.integers(-6, 7) if is_mixed else 1.0
    cost = factor * sum([cp.sum_squares(residual) for residual, _, _ in fits] + terms.costs)
    infimum = factor * (terms.value + sum(length**2 for _, length, _ in fits))
    return Planted(
        cost,
        terms.constraints + [cone for M in matrices for cone in M.cones],
        matrices,
        -np.inf if answer == UNBOUNDED else infimum,
        str(answer),
        factor * (level + sum(size**2 for _, _, size in fits)),
        is_mixed,
        bool(is_close),
    )


def verdict(result):
    if result.status == "unbounded":
        return UNBOUNDED
    return {True: ATTAINED, False: NOT_ATTAINED, None: None}[result.attained]


def faults(model, result):
    """The names of the result's false claims. The variables must hold its values."""
    if verdict(result) not in (model.answer, None) or result.status == "infeasible":
        yield "false verdict"
    if result.status in ("infeasible", "unbounded"):
        return
    rounding = 1e-13 * model.size
    if result.lower_bound > model.infimum + 1e-11 * abs(result.lower_bound) + rounding:
        yield "false bound"
    if not (result.certified and result.status == "optimal"):
        return
    room = 1e-7 * abs(model.infimum) + 1e-9 * model.size
    if not abs(result.infimum - model.infimum) <= room:
        yield "false infimum"
    # Rounding may put the default epsilon out of reach, which the warning then says.
    allowed = (
        0 if result.attained else max(result.epsilon, 1e-3 * abs(model.infimum), 1e-8 * model.size)
    )
    if not -room <= model.cost.value - model.infimum <= allowed + room:
        yield "false objective"
    for M in model.matrices:
        values = scipy.linalg.eigvalsh(M.A.value * M.units * M.units.T)
        if values[0] < -1e-7 - 1e-12 * values[-1]:
            yield "not semidefinite"
    for constraint in model.constraints if not model.is_mixed else ():
        if np.max(constraint.violation()) > 1e-6 + 1e-12 * max(
            abs(M.A.value).max() for M in model.matrices
        ):
            yield "not feasible"
