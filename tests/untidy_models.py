"""Random models as people really write them: redundant, rounded, in mixed units, solved again.

Each is built round a planted point, so whether it is feasible and bounded is known beforehand.
"""

import cvxpy as cp
import numpy as np
from larger_models import squares
from support import gaussian, herm

FAMILIES = ("squares", "losses")
STEPS = 3


class Case:
    """One model. While it is built, its variables hold the planted point.

    Attributes
    ----------
    units
        By the id of a variable or a constraint: the size of each of its entries.
    expected
        The right status of each solve.
    words
        The names of the pieces.
    """

    def __init__(self, family, seed):
        self.rng = rng = np.random.default_rng([seed, FAMILIES.index(family)])
        self.costs, self.constraints, self.words = [], [], []
        self.units, self.planted, self.steps = {}, [], []
        self.is_complex, self.is_mixed = self.chance(0.15, "complex"), self.chance(0.3, "mixed")
        self.has_interior = family == "losses" or not self.chance(0.25, "singular")
        self.expected = ["optimal"] * (STEPS if self.chance(0.25, "repeated") else 1)
        self.n = n = int(rng.integers(2, 5))
        self.d = self.scale(2, n) * self.scale(2)
        self.U, self.unit = np.outer(self.d, self.d), self.scale(3)
        self.noise = 0.0 if self.chance(0.1, "exact") else 0.5
        self.F = self.d[:, None] * self.draw(n, n + 2 if self.has_interior else n - 1) / np.sqrt(n)
        self.A0 = herm(self.F @ self.F.conj().T + 0.1 * self.has_interior * np.diag(self.d**2))
        self.A = self.pick(COMPLEX_MATRICES if self.is_complex else MATRICES)

        if family == "squares" or self.chance(0.5):
            self.pick(MISFITS, self.pick(RESIDUALS))
        for _ in range(rng.integers(1, 3) if family == "losses" else 0):
            self.loss()
        for _ in range(rng.integers(not self.costs, 3)):
            self.cost(self.pick(COSTS), self.weight())
        for _ in range(rng.integers(4 if family == "squares" else 3)):
            self.pick(CONSTRAINTS if self.has_interior or self.chance(0.5) else FACES)
        if self.constraints and self.chance(0.15, "said twice"):
            again = self.constraints[rng.integers(len(self.constraints))]
            self.require(type(again)(*again.args), self.units[again.id])
        if self.chance(0.08):
            self.pick(CONTRADICTIONS, self.margin())
        elif self.chance(0.03):
            self.pick(ESCAPES)
            self.expected = ["unbounded"] * len(self.expected)
        self.sign = -1 if self.chance(0.15, "Maximize") else 1
        total = sum(self.costs)
        self.objective = cp.Maximize(-total) if self.sign < 0 else cp.Minimize(total)

    def __str__(self):
        return f"n = {self.n}: {', '.join(self.words)}"

    def chance(self, p, word=None):
        is_so = bool(self.rng.random() < p)
        self.words += [word] if is_so and word else []
        return is_so

    def pick(self, table, *args):
        self.words.append(name := list(table)[self.rng.integers(len(table))])
        return table[name](self, *args)

    def scale(self, decades, size=None):
        return 10 ** (self.is_mixed * self.rng.uniform(-decades, decades, size))

    def draw(self, *shape):
        return gaussian(self.rng, *shape, complex_=self.is_complex)

    def inputs(self, m):
        """Columns that A multiplies."""
        return self.draw(self.n, m) / self.d[:, None]

    def variable(self, planted, unit, **attributes):
        """`planted` is an array, or an expression in earlier variables."""
        variable = cp.Variable(np.shape(planted), **attributes)
        self.units[variable.id] = np.broadcast_to(unit, variable.shape)
        self.planted.append((variable, cp.Constant(0) + planted))
        variable.save_value(self.planted[-1][1].value)
        return variable

    def free(self, unit, *shape):
        return self.variable(unit * self.draw(*shape), unit, complex=self.is_complex)

    def matrix(self):
        """One more PSD variable."""
        F = self.d[:, None] * self.draw(self.n, self.n) / 2
        return MATRICES["PSD"](self, herm(F @ F.conj().T))

    def parameter(self, draw, **attributes):
        """Data, which in a model that is solved again may be another draw each time."""
        if len(self.expected) == 1 or self.chance(0.3):
            return draw()
        values = [draw() for _ in self.expected]
        is_complex = np.iscomplexobj(values[0])
        each = cp.Parameter(np.shape(values[0]), value=values[0], complex=is_complex, **attributes)
        self.steps.append((each, values))
        return each

    def plant(self, step):
        """Give the Parameters their values for this solve, and the variables the planted ones."""
        for parameter, values in self.steps:
            parameter.value = values[step]
        for variable, planted in self.planted:
            variable.save_value(planted.value)

    def highest(self, expr):
        """The greatest of each entry at the planted point, over the solves."""
        values = []
        for step in reversed(range(len(self.expected))):
            self.plant(step)
            values.append(expr.value)
        return np.max(values, axis=0)

    def typical(self, expr):
        """The size of an expression about the planted point."""
        near = np.abs(expr.value).max()
        for variable, _ in self.planted:
            variable.save_value(1.5 * variable.value)
        far = np.abs(expr.value).max()
        self.plant(0)
        return max(near, far) or 1.0

    def weight(self, zero=0.2):
        choices, odds = [0.0, 0.03, 0.3, 20.0], np.array([zero, 0.3, 0.4, 0.1])
        return self.parameter(lambda: self.rng.choice(choices, p=odds / odds.sum()), nonneg=True)

    def cost(self, expr, weight=1.0):
        """Add a term, whose size is `weight` in the units of the objective."""
        if self.is_mixed:
            expr = self.unit / self.typical(expr) * expr
        self.costs.append(expr if isinstance(weight, float) and weight == 1 else weight * expr)

    def require(self, constraint, unit):
        self.constraints.append(constraint)
        self.units[constraint.id] = unit

    def at_most(self, expr, unit=None):
        """A bound on a convex expression, which the planted point meets with a little room."""
        unit = self.typical(expr) if unit is None else unit
        top, factor = self.highest(expr), self.scale(3)
        bound = self.parameter(lambda: top + self.rng.choice([0.01, 0.1, 1]) * unit)
        if self.is_mixed:
            expr, bound, unit = factor * expr, factor * bound, factor * unit
        self.require(expr <= bound if self.chance(0.7) else bound - expr >= 0, unit)

    def fix(self, expr, unit=None):
        self.require(expr == expr.value, self.typical(expr) if unit is None else unit)

    def above(self, expr):
        """A variable that bounds a convex expression."""
        unit = self.typical(expr)
        t = self.variable(expr + 0.1 * unit, unit)
        self.require(expr <= t, unit)
        return t

    def misfit(self, fitted, unit):
        """An affine expression less noisy measurements of it."""
        exact = fitted.value
        draw = self.draw if fitted.is_complex() else lambda *shape: self.rng.normal(size=shape)
        shrunk = 1 if not self.noise or self.chance(0.5) else self.rng.uniform(-0.3, 1)
        return fitted - self.parameter(
            lambda: shrunk * exact + self.noise * unit * draw(*exact.shape)
        )

    def margin(self):
        """By how much a contradiction misses; negative where it does not, in a repeat solve."""
        margins = [self.rng.choice([0.01, 0.5])] * len(self.expected)
        if len(margins) > 1:
            margins[self.rng.integers(STEPS)] = -1.0
        self.expected = ["infeasible" if each > 0 else "optimal" for each in margins]
        if len(margins) == 1:
            return margins[0]
        self.steps.append((cp.Parameter(value=margins[0]), margins))
        return self.steps[-1][0]

    def loss(self):
        name = list(LOSSES)[self.rng.integers(len(LOSSES))]
        self.words.append(name)
        expr = LOSSES[name](self)
        if self.chance(0.3, "as a constraint"):
            self.at_most(expr if self.chance(0.5) else cp.sum(expr))
            return
        if expr.size > 1:
            expr = sum(cp.vec(expr, "F")) if self.chance(0.15, "one by one") else cp.sum(expr)
        falls = not expr.is_nonneg()
        self.cost(self.above(expr) if self.chance(0.1, "epigraph") else expr, self.weight(0.05))
        if falls:  # slower than this rises
            self.cost(inner(self.A, np.diag(self.d**-2)))


def real(expr):
    return cp.real(expr) if expr.is_complex() else expr


def inner(A, E):
    return real(cp.trace(E @ A))


def length(expr):
    return cp.norm(expr, "fro" if expr.ndim == 2 else 2)


def flat(expr):
    """All the real numbers of an expression, as a vector."""
    parts = [cp.real(expr), cp.imag(expr)] if expr.is_complex() else [expr]
    return cp.hstack([cp.vec(each, "F") for each in parts])


def _declared(s, planted=None):
    planted = s.A0 if planted is None else planted
    if s.is_complex:
        return _in_cone(s, s.variable(planted, s.U, hermitian=True))
    return s.variable(planted, s.U, PSD=True)


def _in_cone(s, A):
    s.require(A >> 0, s.U)
    return A


def _symmetric(s, A):
    mirrored = A.H if A.is_complex() else A.T
    s.require(mirrored == A, s.U)
    return A


def _real_parts(s):
    R, K = s.variable(s.A0.real, s.U), s.variable(s.A0.imag, s.U)
    whole, unit = cp.bmat([[R, K], [-K, R]]), np.tile(s.U, (2, 2))
    s.require(whole >> 0, unit)
    s.require(whole == whole.T, unit)
    return R + 1j * K


MATRICES = {
    "PSD": _declared,
    "PSD again": lambda s: _in_cone(s, _declared(s)),
    "PSD and symmetric": lambda s: _symmetric(s, _declared(s)),
    "declared": _declared,
    "symmetric": lambda s: _in_cone(s, s.variable(s.A0, s.U, symmetric=True)),
    "square": lambda s: _symmetric(s, _in_cone(s, s.variable(s.A0, s.U))),
    "shifted": lambda s: _declared(s, s.A0 / 2) + s.A0 / 2,
}
COMPLEX_MATRICES = {
    "Hermitian": _declared,
    "declared": _declared,
    "square": lambda s: _symmetric(s, _in_cone(s, s.variable(s.A0, s.U, complex=True))),
    "real parts": _real_parts,
}


def _product(s, more=lambda X: 0, m=None):
    X = s.inputs(m or 2 * s.n + 2)
    if s.chance(0.1, "rounded"):
        X = (X * s.d[:, None]).round(2) / s.d[:, None]
    return s.misfit(s.A @ X + more(X), s.d[:, None])


def _offset(s):
    return s.free(s.d[:, None], s.n, 1)


def _trend(s, X):
    return _offset(s) + s.free(s.d[:, None], s.n, 2) @ np.vander(np.arange(X.shape[1]), 2).T


def _skew(s, X):
    J = np.triu(s.rng.normal(size=s.U.shape), 1) * s.U
    J = s.variable(J - J.T, s.U)
    s.require(J == -J.T, s.U)
    return J @ X


def _design(s, rank=None, decimals=15):
    rows, size = 3 * s.n**2, s.n**2
    M = s.rng.normal(size=(rows, rank or size)) @ s.rng.normal(size=(rank or size, size)) / s.n
    return s.misfit(M.round(decimals) / s.U.ravel() @ cp.vec(s.A, "F"), 1)


def _rounded_design(s):
    s.require(cp.abs(s.A) <= 1000 * s.U, 1000 * s.U)
    return _design(s, s.n, 6)


def _forms(s, count):
    Z = s.inputs(count)
    return real(cp.diag(Z.conj().T @ s.A @ Z) if count > 1 else Z.conj().T @ s.A @ Z)


def _changing_inputs(s):
    X = s.parameter(lambda: s.inputs(2 * s.n))
    return s.A @ X - s.d[:, None] * s.draw(s.n, 2 * s.n)


def _cancelled(expr):
    """Zero, but for rounding."""
    return 0.1 * expr + 0.2 * expr - 0.3 * expr


RESIDUALS = {
    "product": _product,
    "few columns": lambda s: _product(s, m=s.n - 1),
    "changing inputs": _changing_inputs,
    "nearest": lambda s: s.misfit(s.A, s.U),
    "masked": lambda s: cp.multiply((s.rng.random(s.U.shape) < 0.7) / s.U, s.misfit(s.A, s.U)),
    "row weights": lambda s: s.inputs(s.n + 1).T @ _product(s),
    "offset": lambda s: _product(s, lambda X: _offset(s)),
    "two offsets": lambda s: _product(s, lambda X: _offset(s) + _offset(s)),
    "offset and trend": lambda s: _product(s, lambda X: _trend(s, X)),
    "cancelled offset": lambda s: _product(s, lambda X: _cancelled(_offset(s))),
    "two matrices": lambda s: _product(s, lambda X: s.matrix() @ X[:, ::-1]),
    "one matrix too many": lambda s: _product(s, lambda X: s.matrix() @ X),
    "cancelled product": lambda s: _product(s, lambda X: _cancelled(s.A @ X[:, ::-1])),
    "skew": lambda s: _product(s, lambda X: _skew(s, X)),
    "design": _design,
    "design of low rank": lambda s: _design(s, s.n),
    "rounded design": _rounded_design,
    "forms": lambda s: s.misfit(_forms(s, 2 * s.n**2), 1),
    "few forms": lambda s: s.misfit(_forms(s, s.n), 1),
}


def _held(s, r):
    unit = s.typical(r)
    v = s.variable(-r, unit, complex=r.is_complex())
    s.require(r + v == 0 if s.chance(0.5) else v == -r, unit)
    return v


def _schur(s, r):
    r = cp.reshape(flat(r)[:8], (-1, 1), "F")
    unit = s.typical(r)
    t = s.variable(cp.reshape(cp.sum_squares(r) + unit**2, (1, 1), "F"), unit**2)
    sizes = np.r_[unit, np.ones(r.size)]
    s.require(cp.bmat([[t, r.T], [r, np.eye(r.size)]]) >> 0, np.outer(sizes, sizes))
    s.cost(t[0, 0])


def _second_order(s, r):
    unit = s.typical(length(r))
    t = s.variable(length(r) + unit, unit)
    s.require(cp.SOC(t, flat(r)), unit)
    s.cost(t, s.weight(0))


def _ball(s, r):
    s.at_most(length(r) if s.chance(0.5) else squares(r))
    s.cost(inner(s.A, np.eye(s.n)))


MISFITS = {
    "squares": lambda s, r: s.cost(squares(r)),
    "weighted squares": lambda s, r: s.cost(squares(r), s.weight(0.05)),
    "squares in halves": lambda s, r: s.cost(squares(r) / 2 + 0.5 * squares(-r)),
    "squares by row": lambda s, r: s.cost(sum(squares(r[k]) for k in range(min(r.shape[0], 6)))),
    "squared norm": lambda s, r: s.cost(length(r) ** 2),
    "norm": lambda s, r: s.cost(length(r)),
    "epigraph of a norm": lambda s, r: s.cost(s.above(length(r)), s.weight(0.05)),
    "epigraph of squares": lambda s, r: s.cost(s.above(squares(r))),
    "residual variable": lambda s, r: s.cost(squares(_held(s, r))),
    "Schur form": _schur,
    "second-order cone": _second_order,
    "ball": _ball,
}

COSTS = {
    "l1": lambda s: cp.sum(cp.abs(s.A)),
    "weighted l1": lambda s: cp.sum(cp.abs(cp.multiply((1 - np.eye(s.n)) / s.U, s.A - s.A0 / 2))),
    "l1 by slacks": lambda s: cp.sum(s.above(cp.abs(s.A))),
    "trace": lambda s: inner(s.A, np.eye(s.n)),
    "linear": lambda s: cp.sum(_forms(s, s.n)),
    "ridge": lambda s: squares(s.A),
    "norm": lambda s: length(s.A - s.A0),
    "norm of a few rows": lambda s: length(s.misfit(_forms(s, 2), 1)),
    "constant": lambda s: cp.Constant(3.0),
}


def _row(s):
    return inner(s.A, herm(s.draw(s.n, s.n)) / s.U)


def _box(s):
    s.at_most(real(s.A), s.U)
    s.at_most(-real(s.A), s.U)


def _diagonal_and_trace(s):
    s.fix(real(cp.diag(s.A)), s.d**2)
    s.fix(inner(s.A, np.eye(s.n)))


def _both_sides(s):
    row = _row(s)
    s.require(row <= row.value, s.n)
    s.require(3 * row >= 3 * row.value, s.n)


def _dependent_rows(s):
    a, b = _row(s), _row(s)
    for each in (a, b, 0.1 * a - 0.7 * b):
        s.fix(each, s.n)


def _nearly_symmetric(s):
    """Its constant is symmetric but for rounding."""
    G = s.A0 + np.diag(s.d**2)
    R = np.triu(G) + np.tril(_cancelled(G) + G, -1) - s.A
    _symmetric(s, _in_cone(s, R))


def _lyapunov(s):
    T = s.d[:, None] * s.inputs(s.n).T
    M = T @ s.A + s.A @ T.conj().T
    if s.is_mixed or s.is_complex:
        s.require(M << herm(M.value) + np.diag(s.d**2), s.U)
    else:
        s.at_most(cp.lambda_max(M))


def _quadratic_form(s):
    G = s.rng.normal(size=(s.n, s.n)) / s.d**2
    s.at_most(cp.quad_form(real(cp.diag(s.A)), cp.psd_wrap(G.T @ G)))


def _idle(s):
    """A variable that nothing else needs."""
    s.at_most(s.variable(np.zeros(2), 1.0) + _row(s), s.n)


CONSTRAINTS = {
    "box": _box,
    "wide box": lambda s: s.require(cp.abs(s.A) <= 1e6 * s.U, 1e6 * s.U),
    "signs": lambda s: s.require(cp.multiply(np.sign(s.A0.real), real(s.A)) >= 0, s.U),
    "entry": lambda s: s.fix(s.A[0, 1], s.U[0, 1]),
    "mirrored entries": lambda s: s.fix(s.A[[0, 1], [1, 0]], s.U[0, 1]),
    "diagonal": lambda s: s.fix(cp.diag(s.A), s.d**2),
    "diagonal and trace": _diagonal_and_trace,
    "row sums": lambda s: s.fix(s.A @ (1 / s.d), s.d),
    "equality": lambda s: s.fix(_row(s), s.n),
    "inequality": lambda s: s.at_most(_row(s), s.n),
    "both sides": _both_sides,
    "dependent rows": _dependent_rows,
    "cancelled equality": lambda s: s.require(_cancelled(_row(s)) == 0, s.n),
    "cancelled inequality": lambda s: s.require(_cancelled(_row(s)) >= 0, s.n),
    "zero times a row": lambda s: s.require(0 * _row(s) <= 1, s.n),
    "weighted bound": lambda s: s.at_most(s.weight(1) * cp.lambda_max(s.A)),
    "symmetric anyway": lambda s: _symmetric(s, _cancelled(s.A @ (s.d / s.d[:, None])) + s.A),
    "nearly symmetric": _nearly_symmetric,
    "floor": lambda s: s.require(s.A >> 0.9 * s.A0, s.U),
    "cap": lambda s: s.require(s.A << s.A0 + 0.1 * np.diag(s.d**2), s.U),
    "lambda_max": lambda s: s.at_most(cp.lambda_max(s.A)),
    "lambda_min": lambda s: s.at_most(-cp.lambda_min(s.A), s.U.min()),
    "Lyapunov": _lyapunov,
    "ball": lambda s: s.at_most(length(s.A - 0.8 * s.A0)),
    "quadratic form": _quadratic_form,
    "idle variable": _idle,
}


def _null(s):
    """A vector that the planted matrix sends to zero."""
    return np.linalg.svd(s.F / s.d[:, None])[0][:, -1] / s.d


FACES = {
    "null vector": lambda s: s.require(s.A @ _null(s) == 0, s.d),
    "null form": lambda s: s.require(real(_null(s).conj() @ s.A @ _null(s)) <= 0, 1.0),
    "singular cap": lambda s: s.require(s.A << 2 * s.A0, s.U),
    "pinched": lambda s: [s.require(c, s.U) for c in (s.A << s.A0 + s.U, s.A >> s.A0)],
}


def _crossed(s, margin):
    row = _row(s)
    s.require(row <= row.value + s.n / 2, s.n)
    s.require(row >= row.value + s.n / 2 + s.n * margin, s.n)


def _beyond_the_cap(s, margin):
    z, cap = s.inputs(1)[:, 0], s.A0 + np.diag(s.d**2)
    top = (z.conj() @ cap @ z).real
    s.require(s.A << cap, s.U)
    s.require(real(z.conj() @ s.A @ z) >= top * (1 + margin), top)


def _minor(s, margin):
    top = s.A0.diagonal().real[:2] + s.d[:2] ** 2
    s.require(real(cp.diag(s.A))[:2] <= top, top)
    corner = np.sqrt(top.prod())
    s.require(np.sign(s.A0[0, 1].real) * real(s.A[0, 1]) >= corner * (1 + margin), corner)


def _far_ball(s, margin):
    """About a negative definite matrix, whose distance from the cone is its norm."""
    center, size = -np.eye(s.n) * np.linalg.norm(s.A0), np.sqrt(s.n) * np.linalg.norm(s.A0)
    s.require(length(s.A - center) <= size * (1 - margin), size)


CONTRADICTIONS = {
    "crossed rows": _crossed,
    "beyond the cap": _beyond_the_cap,
    "negative minor": _minor,
    "far ball": _far_ball,
}


def _unseen_gain(s):
    C = s.matrix()
    s.cost(squares(s.misfit(C @ s.inputs(1), s.d[:, None])))
    s.cost(-inner(C, np.diag(s.d**-2)), 0.1)


def _loose_slack(s):
    s.cost(-s.above(_row(s)), 0.1)


ESCAPES = {"unseen gain": _unseen_gain, "loose slack": _loose_slack}


def _errors(s):
    """A real misfit, with rows in units of their own."""
    r = s.pick({name: RESIDUALS[name] for name in ("product", "nearest", "offset", "forms")})
    return real(r)


def _matrix_errors(s):
    return s.pick({name: RESIDUALS[name] for name in ("product", "nearest", "two offsets")})


def _huber(s):
    r = _errors(s)
    return cp.huber(r, 0.2 * s.typical(r))


def _margins(s):
    return cp.multiply(s.rng.choice([-1.0, 1.0], 4 * s.n), _forms(s, 4 * s.n) - s.n)


def _likelihood(s):
    rates = _forms(s, 3 * s.n) * s.scale(3)
    return -cp.multiply(s.rng.poisson(2, rates.size).astype(float), cp.log(rates))


def _lasso(s):
    Z = s.inputs(s.rng.integers(1, 2 * s.n))
    S, W = Z @ Z.conj().T / Z.shape[1], (0.1 + 0.1 * (1 - np.eye(s.n))) / s.U
    return inner(s.A, S) - cp.log_det(s.A) + cp.sum(cp.abs(cp.multiply(W, s.A)))


def _latent(s):
    L = _declared(s, s.A0 / 2)
    return inner(L, np.diag(s.d**-2)) - cp.log_det(s.A - L)


def _divergence(s):
    rates = _forms(s, 2 * s.n)
    return cp.kl_div(rates.value * s.rng.uniform(0.3, 2, rates.size), rates)


def _each_sample(s):
    r = _product(s)
    return cp.hstack([cp.norm(r[:, k]) for k in range(r.shape[1])])


LOSSES = {
    "log_det": lambda s: -cp.log_det(s.A),
    "log_det of a shift": lambda s: -cp.log_det(s.A + np.diag(s.d**2)),
    "graphical lasso": _lasso,
    "latent log_det": _latent,
    "huber": _huber,
    "abs": lambda s: cp.abs(s.pick(RESIDUALS)),
    "pos": lambda s: cp.pos(_errors(s)),
    "hinge": lambda s: cp.pos(1 - _margins(s)),
    "max abs": lambda s: cp.max(cp.abs(s.pick(RESIDUALS))),
    "logistic": lambda s: cp.logistic(_margins(s)),
    "log": _likelihood,
    "sqrt": lambda s: -cp.sqrt(_forms(s, 2 * s.n) * s.scale(3)),
    "inv_pos": lambda s: cp.inv_pos(_forms(s, 2 * s.n) * s.scale(3)),
    "entr": lambda s: -cp.entr(_forms(s, 2 * s.n) / s.n),
    "kl_div": _divergence,
    "exp": lambda s: cp.exp(_margins(s) / (4 * s.n)),
    "power": lambda s: cp.power(cp.abs(_errors(s)), 1.5),
    "column norms": lambda s: cp.norm(_matrix_errors(s), 2, axis=0),
    "row norms": lambda s: cp.norm(_matrix_errors(s), 2, axis=1),
    "a norm for each sample": _each_sample,
    "spectral norm": lambda s: cp.sigma_max(_matrix_errors(s)),
    "nuclear norm": lambda s: cp.normNuc(_matrix_errors(s)),
    "largest column sum": lambda s: cp.norm(_matrix_errors(s), 1),
    "largest row sum": lambda s: cp.norm(_matrix_errors(s), "inf"),
    "largest eigenvalue": lambda s: cp.lambda_max(s.A - s.A0 / 2),
}
