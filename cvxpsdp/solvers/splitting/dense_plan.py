"""The plan that factors a matrix on x, so that each row and direction can have its own penalty."""

import math

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.maps import dense
from cvxpsdp.linear.systems import dense_system
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.splitting.copies import ConeCopy, RowCopy
from cvxpsdp.solvers.splitting.plan import GOOD_DROP, MOST_CHANGE, PERIOD, Plan


class DensePlan(Plan):
    """Sharpens the metric whenever the steps have stopped shrinking fast.

    Given a `reach` for each coordinate, it begins so stiff that a move by that costs about 1.
    """

    def __init__(self, certificate: Certificate, reach: Array | None = None) -> None:
        super().__init__(certificate)
        for each in self.cones:
            each.absorb_diagonal()
        if reach is not None:
            self._equilibrate(reach)
        self._soft = self.held.parts if self.held else []
        self._matrix: Array | None = None
        self._count, self._mark = 0, math.inf
        self._period = PERIOD * (1 + (self._size > 300))
        self._refresh()

    def _equilibrate(self, reach: Array) -> None:
        for each in self.copies:
            if isinstance(each, ConeCopy):
                rows = abs(each.cone.map.matrix()) @ reach
                own = rows.reshape(len(each.t), -1)[:, each.frame.diagonal]
                each.raise_metric(1 / np.where(own > 0, own, np.inf))
            elif isinstance(each, RowCopy):
                each.root = np.hypot(each.root, 1 / (abs(each.linear.matrix()) @ reach))

    def image(self, x: Array) -> Array:
        return super().image(x) if self._matrix is None else self._matrix @ x

    def respond(self, x: Array, gradient: Array, w: Array) -> tuple[Array, Array]:
        if self._matrix is not None:
            gradient = gradient + w @ self._matrix
        else:
            for each, span in zip(self.copies, self.spans, strict=True):
                gradient = gradient + each.linear.adjoint(each.root * w[span])
        change = self.system.solve(gradient, 0, 0)[0]
        return self.image(change), x - change

    def _add_rows(self) -> None:
        numbers, is_held = np.arange(len(self._scalars)), self._scalars.is_fixed
        is_held &= is_held.sum() <= 2 * self._size
        if is_held.any():
            self._hold(numbers[is_held])
        if not is_held.all():
            self.copies.append(self._rows(numbers[~is_held]))

    def _factorise(self) -> None:
        held = None if self.held is None else self.held.linear
        # The equalities are in the factor too, as they may be all that fixes some direction.
        self.system = dense_system(self._parts() + self._soft, 1e-4 * self._plain, held)
        for _, weight in self._soft:
            self.system.held_weight += weight

    def _refresh(self, u: Array | None = None) -> None:
        super()._refresh(u)
        if self.size * self._size <= 30_000:
            strips = [np.asarray(c.root)[..., None] * dense(c.linear.matrix()) for c in self.copies]
            self._matrix = np.vstack(strips)

    def adapt(self, z: Array, u: Array, step: float, slack: float) -> bool:
        self._count += 1
        if self._count == 1:
            self._mark = step
        if self._count <= self._period:
            return False
        self._count = 0
        if not step > GOOD_DROP * self._mark:
            return False
        # Softening shortens the step by itself, so the slack has a say too.
        level = max(step, math.sqrt(slack / self.size))
        for each, span in zip(self.copies, self.spans, strict=True):
            if each is not self.held:
                each.sharpen(z[span], u[span], level, MOST_CHANGE)
        self._refresh(u)
        return True
