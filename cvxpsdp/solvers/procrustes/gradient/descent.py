"""Projected gradient methods: one loop, Nesterov's momentum, and two kinds of problem."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from cvxpsdp.numerics.linalg import Array, adjoint, gram, hermitian_part, inner, split
from cvxpsdp.procrustes.kernel import Iterate, Kernel
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers.monitor import Monitor

MAX_ITERS = 3000


class Landscape(Protocol):
    """A quadratic over the cone, whose Hessian has eigenvalues in [2·convexity, 2·lipschitz]."""

    lipschitz: float
    convexity: float

    def gradient(self, A: Array) -> Array:
        """Half the gradient."""

    def project(self, M: Array) -> tuple[Array, Iterate]:
        """The projection of a gradient step onto the cone, and its certificate."""

    def variable(self, point: Iterate) -> Array:
        """The iterate that a point stands for."""


class ScaledKernel:
    """The kernel in the variable Sᵢⱼ / √(dᵢdⱼ).

    With d = σ that is A₁₁, and this is the paper's subproblem, of condition number κ². With d = 1
    it is S itself, of condition number about κ/2.
    """

    def __init__(self, kernel: Kernel, d: Array) -> None:
        self._kernel, self._root = kernel, np.sqrt(d)[:, None]
        outer = np.outer(d, d)
        self._hessian, self._center = kernel.W * outer, kernel.target / np.sqrt(outer)
        self.lipschitz, self.convexity = float(self._hessian.max()), float(self._hessian.min())

    def gradient(self, A: Array) -> Array:
        return self._hessian * (A - self._center)

    def project(self, M: Array) -> tuple[Array, Iterate]:
        positive, negative = split(M)
        dual = negative * (math.sqrt(self.lipschitz) / self._root)
        return gram(positive), self._kernel.assess(positive * self._root, dual)[0]

    def variable(self, point: Iterate) -> Array:
        return gram(point.primal / self._root)


class Unreduced:
    """The problem as stated, in the n×n variable A. The reduction serves only to certify."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, model, sigma = reduced, reduced.model, reduced.sigma
        self._hessian = gram(model.X) + model.ridge * np.eye(len(model.X))
        self._pull = model.B @ adjoint(model.X)
        if model.center is not None:
            self._pull += model.ridge * model.center
        if model.linear is not None:
            self._pull -= model.linear / 2
        self.lipschitz = float(sigma[0] ** 2)
        self.convexity = float(sigma[-1] ** 2) if len(sigma) == len(model.X) else model.ridge

    def gradient(self, A: Array) -> Array:
        return A @ self._hessian - self._pull

    def project(self, M: Array) -> tuple[Array, Iterate]:
        point = certify_matrix(self._reduced, M, self.lipschitz)
        return self.variable(point), point

    def variable(self, point: Iterate) -> Array:
        assert point.matrix is not None
        return point.matrix[0]


def certify_matrix(reduced: Reduced, M: Array, weight: float | None = None) -> Iterate:
    """Project an n×n matrix onto the cone and certify the result, as it is.

    With a `weight`, the part that the projection removes, times the weight, is half the multiplier.
    """
    H = hermitian_part(M)
    positive, negative = split(H)
    A = hermitian_part(gram(positive))
    if not reduced.model.symmetric:
        A = A + (M - H)
    dual = None if weight is None else reduced.restrict(negative, -0.5) * math.sqrt(weight)
    point = reduced.kernel.certify(reduced.restrict(positive, 0.5), dual)
    return point.of_matrix((A, positive), reduced.model.value(A))


#: Given the search point and the iterates before and after its step, the next momentum β.
Momentum = Callable[[Array, Array, Array], float]


def nesterov(landscape: Landscape, *, restart: bool = False) -> Momentum:
    """Algorithm FGM of the paper. With `restart`, momentum that points uphill is dropped."""
    q = landscape.convexity / landscape.lipschitz
    alpha = 1.0 if restart else 0.1

    def momentum(search: Array, before: Array, after: Array) -> float:
        nonlocal alpha
        if restart and inner(search - after, after - before) > 0:
            alpha = 1.0
        previous = alpha
        alpha = (q - previous**2 + math.hypot(q - previous**2, 2 * previous)) / 2
        return previous * (1 - previous) / (previous**2 + alpha)

    return momentum


def descend(
    landscape: Landscape,
    momentum: Momentum,
    start: Iterate,
    monitor: Monitor[Iterate],
    *,
    monotone: bool = False,
) -> None:
    """Take projected gradient steps from extrapolated points until the monitor says stop.

    If `monotone`, a step that raises the objective is taken again without momentum.
    """

    def step(Y: Array) -> tuple[Array, Iterate]:
        return landscape.project(Y - landscape.gradient(Y) / landscape.lipschitz)

    point = start
    A = search = landscape.variable(start)
    while not monitor.report(point):
        before, value = A, point.value
        A, point = step(search)
        if monotone and point.value > value:
            A, point = step(before)
        search = A + momentum(search, before, A) * (A - before)
