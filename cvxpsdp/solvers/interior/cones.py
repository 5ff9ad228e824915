"""The cones of the interior-point method, each with its Nesterov–Todd scaling.

A scaling T takes the slack s and the multiplier z to one point: Ts = T⁻ᵀz = λ. It is all that is
kept of them, and each step updates it from the scaled pair, which stays well conditioned however
close s and z come to the boundary. Vectors have a row for each member of the stack, and all the
cones of one kind and size end to end.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ConeRows
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array, adjoint
from cvxpsdp.solvers.interior.stacked_systems import each, weighted_gram


@dataclass
class Scaling(ABC):
    """The scaling of some cones of one kind. `point` is λ."""

    rows: ConeRows
    point: Array

    @classmethod
    @abstractmethod
    def diagonal_of(cls, rows: ConeRows, factors: Array) -> Self:
        """T = diag(factors), which must keep the cones, at λ = identity."""

    @abstractmethod
    def scale(self, s: Array) -> Array:
        """Ts."""

    def unscale(self, z: Array) -> Array:
        """Tᵀz."""
        return self.scale(z)

    @abstractmethod
    def gram(self, K: Any) -> Array:
        """KᵀTᵀTK."""

    @abstractmethod
    def spectrum(self, v: Array) -> Array:
        """The eigenvalues of v relative to λ: λ + αv is in the cone while 1 + α·each ≥ 0."""

    @abstractmethod
    def correction(self, ds: Array, dz: Array, target: Array) -> Array:
        """The h with λ∘h = target·identity − ds∘dz, in the cone's Jordan product."""

    @abstractmethod
    def moved(self, s: Array, z: Array) -> Self:
        """The scaling for this scaled pair."""

    @property
    def degree(self) -> int:
        """⟨λ, λ⟩ at the identity."""
        return self.rows.repeats

    def only(self, members: Array) -> Self:
        """For some of the members."""
        rows, *arrays = vars(self).values()
        return type(self)(rows, *(array[members] for array in arrays))

    def put(self, members: Array, other: Self) -> None:
        """Take another's state for some of the members."""
        for key, array in vars(self).items():
            if isinstance(array, np.ndarray):
                array[members] = getattr(other, key)[members]

    def _split(self, v: Array) -> Array:
        return v.reshape(len(v), self.rows.repeats, self.rows.length)


@dataclass
class OrthantScaling(Scaling):
    """T = diag(factors)."""

    factors: Array

    @classmethod
    def diagonal_of(cls, rows: ConeRows, factors: Array) -> Self:
        return cls(rows, np.ones_like(factors), factors)

    def scale(self, s: Array) -> Array:
        return s * self.factors

    def gram(self, K: Any) -> Array:
        return weighted_gram(K, self.factors**2)

    def spectrum(self, v: Array) -> Array:
        return v / self.point

    def correction(self, ds: Array, dz: Array, target: Array) -> Array:
        return (target - ds * dz) / self.point

    def moved(self, s: Array, z: Array) -> Self:
        return type(self)(self.rows, np.sqrt(s * z), self.factors * np.sqrt(z / s))


@dataclass
class LorentzScaling(Scaling):
    """T is `factor` times the hyperbolic rotation that takes the identity (1, 0, …) to `axis`."""

    factor: Array
    axis: Array

    @classmethod
    def diagonal_of(cls, rows: ConeRows, factors: Array) -> Self:
        identity = np.zeros((len(factors), rows.repeats, rows.length))
        identity[..., 0] = 1
        return cls(rows, _joined(identity), factors.reshape(identity.shape)[..., :1], identity)

    def scale(self, s: Array) -> Array:
        return _joined(self.factor * _rotated(self.axis, self._split(s)))

    def gram(self, K: Any) -> Array:
        # TᵀT = factor²·(2·axis·axisᵀ − diag(1, −1, …))
        axes, (_, repeats, length) = self.factor * self.axis, self.axis.shape
        if scipy.sparse.issparse(K):
            parts = axes.ravel(), np.arange(axes.size), np.arange(repeats + 1) * length
            along = scipy.sparse.csr_array(parts) @ K
        else:
            along = (axes[:, :, None] @ K.reshape(*K.shape[:-2], repeats, length, -1))[:, :, 0]
        weights = _joined(-_mirrored(np.broadcast_to(self.factor**2, axes.shape)))
        return weighted_gram(K, weights) + weighted_gram(along, np.full((1, repeats), 2.0))

    def spectrum(self, v: Array) -> Array:
        point = self._split(self.point)
        radius = _radius(point)
        v = _rotated(_mirrored(point) / radius, self._split(v)) / radius
        return _joined(v[..., :1] + _tail_norm(v) * [-1, 1])

    def correction(self, ds: Array, dz: Array, target: Array) -> Array:
        point, ds, dz = map(self._split, (self.point, ds, dz))
        v = -(ds[..., :1] * dz + dz[..., :1] * ds)
        v[..., 0] = target - np.vecdot(ds, dz)
        head = np.vecdot(_mirrored(point), v)[..., None] / _radius(point) ** 2
        h = (v - head * point) / point[..., :1]
        h[..., :1] = head
        return _joined(h)

    def moved(self, s: Array, z: Array) -> Self:
        s, z = self._split(s), self._split(z)
        s_radius, z_radius = _radius(s), _radius(z)
        s, z = s / s_radius, z / z_radius
        middle = np.sqrt((1 + np.vecdot(s, z)[..., None]) / 2)
        s, z = _rotated(_mirrored(self.axis), s), _rotated(self.axis, z)
        point = (middle + z[..., :1]) * s + (middle + s[..., :1]) * z
        point /= s[..., :1] + z[..., :1] + 2 * middle
        point[..., :1] = middle
        return type(self)(
            self.rows,
            _joined(point * np.sqrt(s_radius * z_radius)),
            self.factor * np.sqrt(z_radius / s_radius),
            (z + _mirrored(s)) / (2 * middle),
        )


@dataclass
class CongruenceScaling(Scaling):
    """T takes S to F·S·Fᴴ, for the `factor` F that makes λ the diagonal matrix of `values`."""

    factor: Array
    values: Array

    @classmethod
    def diagonal_of(cls, rows: ConeRows, factors: Array) -> Self:
        assert rows.frame is not None
        diagonal = factors.reshape(len(factors), rows.repeats, -1)[..., rows.frame.diagonal]
        factor = np.eye(rows.frame.shape[0]) * np.sqrt(diagonal[..., None])
        return cls._of(rows, factor, np.ones_like(diagonal))

    @classmethod
    def _of(cls, rows: ConeRows, factor: Array, values: Array) -> Self:
        assert rows.frame is not None
        point = np.zeros((len(values), rows.repeats, rows.length))
        point[..., rows.frame.diagonal] = values
        return cls(rows, _joined(point), factor, values)

    @property
    def frame(self) -> Block:
        assert self.rows.frame is not None
        return self.rows.frame

    @property
    def degree(self) -> int:
        return self.rows.repeats * self.frame.shape[0]

    def scale(self, s: Array) -> Array:
        return _joined(self.frame.pack(self.factor @ self._matrices(s) @ adjoint(self.factor)))

    def unscale(self, z: Array) -> Array:
        return _joined(self.frame.pack(adjoint(self.factor) @ self._matrices(z) @ self.factor))

    def gram(self, K: Any) -> Array:
        squares = self.frame.congruence(adjoint(self.factor) @ self.factor).mT  # symmetric
        if scipy.sparse.issparse(K):
            ends = np.arange(self.rows.repeats) * self.rows.length
            parts = [K[a : a + len(D)].T @ D for a, D in zip(ends, squares[0], strict=True)]
            return np.asarray(K.T @ np.hstack(parts).T)[None]
        images = squares @ K.reshape(*K.shape[:-2], self.rows.repeats, self.rows.length, -1)
        return np.asarray(K.mT @ images.reshape(len(images), -1, K.shape[-1]))

    def spectrum(self, v: Array) -> Array:
        root = self.values**-0.5
        M = self._matrices(v)
        M *= root[..., None] * root[..., None, :]
        return _joined(each(np.linalg.eigvalsh, M))

    def correction(self, ds: Array, dz: Array, target: Array) -> Array:
        v = -self.frame.pack(self._matrices(ds) @ self._matrices(dz))
        v[..., self.frame.diagonal] += target[..., None]
        i, j = self.frame.entries
        return _joined(2 * v / (self.values[..., i] + self.values[..., j]))

    def moved(self, s: Array, z: Array) -> Self:
        L = each(np.linalg.cholesky, self._matrices(z))
        squares, V = each(np.linalg.eigh, adjoint(L) @ self._matrices(s) @ L)
        values = np.sqrt(squares)
        factor = adjoint(L @ V) @ self.factor
        factor /= np.sqrt(values)[..., None]
        return self._of(self.rows, factor, values)

    def _matrices(self, v: Array) -> Array:
        return self.frame.unpack(self._split(v))


SCALINGS: dict[str, type[Scaling]] = {
    NONNEGATIVE: OrthantScaling,
    SECOND_ORDER: LorentzScaling,
    SEMIDEFINITE: CongruenceScaling,
}


def _joined(v: Array) -> Array:
    return v.reshape(len(v), v.shape[1] * v.shape[2])


def _mirrored(v: Array) -> Array:
    return np.concatenate([v[..., :1], -v[..., 1:]], axis=-1)


def _tail_norm(v: Array) -> Array:
    return np.sqrt(np.vecdot(v[..., 1:], v[..., 1:]))[..., None]


def _radius(v: Array) -> Array:
    tail = _tail_norm(v)
    return np.sqrt((v[..., :1] - tail) * (v[..., :1] + tail))


def _rotated(axis: Array, v: Array) -> Array:
    head = np.vecdot(axis, v)[..., None]
    rotated = v + axis * ((head + v[..., :1]) / (1 + axis[..., :1]))
    rotated[..., :1] = head
    return rotated
