"""Generated models, against plain CVXPY with Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from larger_models import assert_duals
from support import gaussian, herm

import cvxpsdp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def squares(g, R):
    """One of the ways to write ‖R‖²."""
    ways = [
        lambda: cp.sum_squares(R),
        lambda: cp.norm(R, "fro") ** 2,
        lambda: cp.square(cp.pnorm(cp.vec(R, order="F"), 2)),
        lambda: cp.sum(cp.square(cp.abs(R) if R.is_complex() else R)),
        lambda: cp.sum_squares(R.flatten(order="C")),
        lambda: cp.sum_squares(-R.T),
        lambda: cp.quad_over_lin(2 * R, 4),
        lambda: sum(cp.sum_squares(R[:, j]) for j in range(R.shape[1])),
        lambda: cp.sum_squares(cp.hstack([R[:, :1], R[:, 1:]])),
        lambda: cp.sum(cp.norm(R, 2, axis=0) ** 2),
        lambda: cp.square(3 * cp.norm(R, "fro")) / 9,
    ]
    return g.pick(ways)()


class Generator:
    """A random model. Equal seeds give equal models, in variables of their own."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.n = n = int(self.rng.integers(2, 5))
        self.m = n + int(self.rng.integers(2, 6))
        self.cone = self.pick(
            [
                "PSD",
                "PSD",
                "symmetric",
                "hermitian",
                "tied",
                "tied complex",
                "loose",
                "loose complex",
            ]
        )
        self.is_complex = self.cone in ("hermitian", "tied complex", "loose complex")
        self.complex_data = self.rng.random() < (0.8 if self.is_complex else 0.2)
        attribute = "complex" if "complex" in self.cone else self.cone
        attributes = {} if attribute in ("tied", "loose") else {attribute: True}
        self.A = cp.Variable((n, n), **attributes)
        self.symmetric = not self.cone.startswith("loose")
        self.side = self.pick([0, 1])

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def matrix(self, *shape):
        return gaussian(self.rng, *shape, complex_=self.complex_data)

    def hermitian(self):
        return herm(gaussian(self.rng, self.n, self.n, complex_=self.is_complex))

    def constant(self, value):
        form = self.pick(["dense", "dense", "sparse", "parameter"])
        if form == "parameter":
            return cp.Parameter(value.shape, value=value, complex=np.iscomplexobj(value))
        # CVXPY cannot split a sparse constant into real and imaginary parts.
        is_sparse = form == "sparse" and not (self.complex_data or self.is_complex)
        return scipy.sparse.csc_array(value) if is_sparse else value

    def real(self, expr):
        return cp.real(expr) if expr.is_complex() else expr

    def residual(self):
        A, X, B = self.A, self.matrix(self.n, self.m), self.matrix(self.n, self.m)
        w = self.rng.uniform(0.5, 2, self.m)
        right = [
            lambda: A @ self.constant(X) - self.constant(B),
            lambda: B - A @ X,
            lambda: (A @ X - B) @ np.diag(w),
            lambda: cp.multiply(A @ X - B, w[None]),
            lambda: (A - self.hermitian()) @ X / 2 + 1,
            lambda: A @ X + A @ self.matrix(self.n, self.m) - B,
        ]
        left = [
            lambda: (self.constant(X.T) @ A - B.T).T,
            lambda: A.T @ X - B,
            lambda: A.H @ X - B,
        ]
        side = self.pick([0, 1]) if self.symmetric else self.side
        return self.pick([right, left][side])()

    def objective(self):
        A = self.A
        if self.rng.random() < 0.15:
            return 2 * cp.norm(self.residual(), "fro") + 1
        extras = [
            lambda: 0.5 * squares(self, self.residual()),
            lambda: cp.Parameter(nonneg=True, value=0.3) * cp.sum_squares(-A),
            lambda: squares(self, A - self.matrix(self.n, self.n)),
            lambda: cp.sum_squares(2 * A.T - self.matrix(self.n, self.n)),
            lambda: 0.7 * self.real(cp.trace(A)),
            lambda: self.real(cp.trace(self.hermitian() @ A)),
            lambda: 5.0,
        ]
        total = self.rng.uniform(0.5, 3) * squares(self, self.residual())
        return sum((self.pick(extras)() for _ in range(self.rng.integers(3))), total)

    def constraints(self):
        A, n = self.A, self.n
        bounds = [
            lambda: A >> 0,
            lambda: A >> 0,
            lambda: 2 * A >> 0.1 * np.eye(n),
            lambda: 0.02 * np.eye(n) << A,
        ]
        if self.cone != "PSD":
            bounds.append(lambda: A >> 0.05 * self.hermitian() - 0.2 * np.eye(n))
        constraints = [self.pick(bounds[2:] if self.cone == "PSD" else bounds)()]
        if self.cone == "PSD" and self.rng.random() < 0.6:
            constraints = []
        if self.cone.startswith("tied"):
            constraints.append(A == A.H)
        return constraints

    def equality(self):
        A, n = self.A, self.n
        inside = np.eye(n) + 0.1 * self.hermitian()
        v, Q = self.rng.standard_normal(n), self.hermitian()
        return self.pick(
            [
                lambda: cp.trace(A) == 1,
                lambda: cp.diag(A) == 1,
                lambda: A[0, 1] == inside[0, 1],
                lambda: A[[0, 1], [0, 1]] == inside.diagonal()[:2],
                lambda: self.real(cp.sum(cp.multiply(Q, A))) == np.sum(Q * inside).real,
                lambda: A @ v == inside @ v,
                lambda: v @ A @ v == 2,
                lambda: cp.sum(A, axis=0) == inside.sum(axis=0),
            ]
        )()

    def look_alike(self):
        """A model that is not the pure problem, and whether it is one of our larger ones."""
        A, n, m = self.A, self.n, self.m
        X, B = self.matrix(n, m), self.matrix(n, m)
        R = A @ X - B
        # CVXPY cannot solve again with the k largest of k entries or fewer.
        entries = cp.hstack([cp.vec(self.real(A), order="F"), np.zeros(2)])
        loss, size = cp.sum_squares(R), cp.sum_largest(entries, 2)
        # Not sum_squares(A), which CVXPY before 1.9.3 gets wrong for a symmetric variable.
        ridge = cp.sum_squares(-A)
        t, b = cp.Variable(), cp.Variable((n, 1))
        foreign = [
            lambda: (cp.norm(R) ** 2 + 0.1 * loss, []),
            lambda: (cp.sum(cp.norm(R, 2, axis=0) ** 1.5), []),
            lambda: (cp.norm(R, "fro") ** 3, []),
            lambda: (cp.square(cp.norm(R, "fro") + 1), []),
            lambda: (loss + size, []),
            lambda: (cp.maximum(loss, 1) + ridge, []),
        ]
        larger = [
            lambda: (cp.sum_squares(cp.multiply(self.rng.uniform(1, 2, (n, m)), R)), []),
            lambda: (cp.sum_squares(cp.multiply(A, X[:, :n]) - B[:, :n]) + loss, []),
            lambda: (cp.sum_squares(self.matrix(n, n) @ A @ X - B) + loss, []),
            lambda: (cp.sum_squares(R[1:]) + ridge, []),
            lambda: (cp.norm(R, "fro") + ridge, []),
            lambda: (cp.norm(R, "fro") + cp.norm(A, "fro"), []),
            lambda: (loss, [self.real(A[0, 0]) >= 1]),
            lambda: (cp.sum_squares(R + b) + cp.sum_squares(b), []),
            lambda: (t + ridge, [loss <= t]),
            lambda: (t + ridge, [cp.norm(R, "fro") <= t]),
        ]
        model = self.pick(foreign + larger)
        return *model(), model in larger

    def problem(self, cls, family):
        constraints, self.is_match = self.constraints(), True
        if family == "look-alike":
            objective, more, self.is_match = self.look_alike()
            constraints += more
        else:
            objective = self.objective()
        if family == "equality":
            constraints.append(self.equality())
        sense = self.pick([cp.Minimize, cp.Minimize, lambda f: cp.Maximize(-f)])
        return cls(sense(objective), constraints)


def equality_terms(problem, A, value):
    """Their part of the Lagrangian, which is unique even where their multipliers are not."""
    A.value = value
    equalities = [c for c in problem.constraints if isinstance(c, cp.constraints.Equality)]
    return sum(np.vdot(c.dual_value, c.expr.value).real for c in equalities)


def compare(seed, family):
    ours, theirs = Generator(seed), Generator(seed)
    problem = ours.problem(cvxpsdp.PSDPProblem, family)
    reference = theirs.problem(cp.Problem, family)
    is_match = ours.is_match
    assert problem.is_psdp() == is_match, problem.explain()
    problem.solve(**({"tol": 1e-12} if is_match else {"solver": "CLARABEL"}))
    assert (problem.diagnostics is not None) == is_match
    assert problem.value == pytest.approx(reference.solve("CLARABEL"), rel=1e-6)

    # Clarabel's variables are only good to the root of its gap, and CVXPY reads a complex cone's
    # dual from one block of a real embedding whose pattern Clarabel does not keep. SCS has neither
    # fault, so it is the finer reference.
    references = [(2e-3, *values(reference))] * (not ours.is_complex)
    if not is_match:
        problem.solve("SCS", eps=1e-9)
    reference.solve("SCS", eps=1e-10)
    references.append((1e-5, *values(reference)))
    assert problem.value == pytest.approx(reference.value, rel=1e-7)
    if is_match:
        assert problem.status == "optimal"
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        assert problem.diagnostics.objective == pytest.approx(sign * problem.value, rel=1e-12)
        if problem.diagnostics.A is not None or ours.symmetric:
            np.testing.assert_array_equal(problem.diagnostics.A, ours.A.value)
    # At the kink of a norm the duals are not unique.
    has_kink = is_match and family == "look-alike" and not np.any(np.abs(ours.A.value) > 1e-9)
    if has_kink:
        return assert_duals(problem)
    for tolerance, primal, dual in references:
        for variable, want in zip(problem.variables(), primal, strict=True):
            assert_near(variable.value, want, tolerance)
        for constraint, want in zip(problem.constraints, dual, strict=True):
            assert np.shape(constraint.dual_value) == np.shape(want)
            if not (ours.is_complex and isinstance(constraint, cp.constraints.Equality)):
                assert_near(constraint.dual_value, want, 10 * tolerance)
    point = ours.hermitian() + ours.cone.startswith(("tied", "loose")) * np.tri(ours.n)
    if ours.cone != "PSD":
        got, want = (
            equality_terms(problem, ours.A, point),
            equality_terms(reference, theirs.A, point),
        )
        assert_near(got, want, 1e-3)


def values(problem):
    return [v.value for v in problem.variables()], [c.dual_value for c in problem.constraints]


def assert_near(got, want, tolerance):
    np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * max(1, np.abs(want).max()))


@pytest.mark.parametrize("seed", range(160))
def test_matches(seed):
    compare(seed, "match")


@pytest.mark.parametrize("seed", range(1000, 1100))
def test_matches_with_an_equality(seed):
    compare(seed, "equality")


@pytest.mark.parametrize("seed", range(2000, 2100))
def test_look_alikes(seed):
    compare(seed, "look-alike")
