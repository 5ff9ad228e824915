"""The numbers σ through which a function sees its argument.

An argument is an array of *runs*, each of `length` entries, along its last axis. The proximal step
of a symmetric function of σ changes σ and keeps all else, so one formula serves all four kinds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, as_real, norm, row_norms
from cvxpsdp.terms.conic_form import Form, Linear, diagonal

#: From new values of σ to the runs that have them.
Rebuild = Callable[[Array], Array]


@dataclass(frozen=True)
class RunSpectrum(ABC):
    """Runs of this length. σ has a row for each."""

    length: int

    @property
    def order(self) -> int:
        """Of the real semidefinite cone that bounds σ, if one does."""
        return 0

    @property
    def together(self) -> int:
        """How many entries in a row must have the same proximal step."""
        return self.length

    def of(self, runs: Array) -> Array:
        """σ."""
        return self.split(runs)[0]

    @abstractmethod
    def split(self, runs: Array) -> tuple[Array, Rebuild]:
        """σ, and the way back."""

    @abstractmethod
    def bound(self, form: Form, runs: Linear, ceiling: Linear) -> None:
        """Require all σ of each run to be at most its ceiling."""


@dataclass(frozen=True)
class Entries(RunSpectrum):
    """The entries themselves."""

    @property
    def together(self) -> int:
        return 1

    def split(self, runs: Array) -> tuple[Array, Rebuild]:
        return runs, np.asarray

    def bound(self, form: Form, runs: Linear, ceiling: Linear) -> None:
        form.nonnegative(ceiling.reshape(-1, 1) - runs)


@dataclass(frozen=True)
class Moduli(RunSpectrum):
    """The norm of every `width` entries: absolute values, complex moduli, or a Euclidean norm."""

    width: int

    @property
    def together(self) -> int:
        return self.width

    def split(self, runs: Array) -> tuple[Array, Rebuild]:
        if self.width == 1:
            return np.abs(runs), lambda new: np.copysign(new, runs)
        vectors = runs.reshape(*runs.shape[:-1], -1, self.width)
        sigma = row_norms(vectors)

        def rebuild(new: Array) -> Array:
            return (vectors * (new / np.where(sigma > 0, sigma, 1))[..., None]).reshape(runs.shape)

        return sigma, rebuild

    def bound(self, form: Form, runs: Linear, ceiling: Linear) -> None:
        each = Linear.of(ceiling.reshape(-1, 1), (runs.shape[0], self.length // self.width))
        if self.width == 1:
            form.nonnegative(each - runs)
            form.nonnegative(each + runs)
        else:
            form.second_order(each.reshape(-1, 1), runs.reshape(-1, self.width))


@dataclass(frozen=True)
class Eigenvalues(RunSpectrum):
    """Of a Hermitian matrix, in the coordinates of `frame`."""

    frame: Block

    @property
    def order(self) -> int:
        return self.frame.real_order

    def of(self, runs: Array) -> Array:
        return np.linalg.eigvalsh(self.frame.unpack(runs))

    def split(self, runs: Array) -> tuple[Array, Rebuild]:
        sigma, V = np.linalg.eigh(self.frame.unpack(runs))
        return sigma, lambda new: self.frame.pack_own((V * new[..., None, :]) @ adjoint(V))

    def bound(self, form: Form, runs: Linear, ceiling: Linear) -> None:
        identity = self.frame.pack(np.eye(self.frame.shape[0]))
        form.semidefinite(self.frame, ceiling.reshape(-1, 1) * identity - runs)


@dataclass(frozen=True)
class SingularValues(RunSpectrum):
    """Of a real or complex matrix of this shape, slot by slot."""

    shape: tuple[int, int]

    @property
    def order(self) -> int:
        return sum(self.shape) * self.length // (self.shape[0] * self.shape[1])

    def of(self, runs: Array) -> Array:
        M = self._matrices(runs)
        return np.abs(np.linalg.eigvalsh(M)) if _is_hermitian(M) else np.linalg.svdvals(M)

    def split(self, runs: Array) -> tuple[Array, Rebuild]:
        M = self._matrices(runs)
        if _is_hermitian(M):  # which takes a third of the time
            values, V = np.linalg.eigh(M)
            U, sigma, Vh = V * np.copysign(1, values)[..., None, :], np.abs(values), adjoint(V)
        else:
            U, sigma, Vh = np.linalg.svd(M, full_matrices=False)
        return sigma, lambda new: as_real((U * new[..., None, :]) @ Vh).reshape(runs.shape)

    def bound(self, form: Form, runs: Linear, ceiling: Linear) -> None:
        for k in range(runs.shape[0]):
            M = runs[k].reshape(*self.shape, -1)
            top, bottom = (diagonal(ceiling[k], order, M.shape[2]) for order in self.shape)
            form.blocks(top, M, bottom)

    def _matrices(self, runs: Array) -> Array:
        is_complex = self.length > self.shape[0] * self.shape[1]
        entries = np.ascontiguousarray(runs).view(complex) if is_complex else runs
        return entries.reshape(*runs.shape[:-1], *self.shape)


def _is_hermitian(M: Array) -> bool:
    return M.shape[-1] == M.shape[-2] and norm(M - adjoint(M)) <= 64 * EPS * norm(M)
