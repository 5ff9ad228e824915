"""Slots: the places where Parameters enter a model. Each is read again only if one of its own has
changed, and keeps its maps, and so their set-up, if those Parameters only shift it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, Coordinates
from cvxpsdp.expressions.constants import snapshot
from cvxpsdp.expressions.trees import parameters_of
from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import Array

#: For each Parameter's id, how often its value has changed.
Versions = Mapping[int, int]


class Watch:
    """Notices new values of Parameters, even those that were changed in place."""

    def __init__(self) -> None:
        self._values: dict[int, Array] = {}
        self._versions: dict[int, int] = {}

    def versions(self, parameters: Sequence[cp.Parameter]) -> dict[int, int]:
        """Of these Parameters, as they are now."""
        for each in parameters:
            value, before = snapshot(each), self._values.get(each.id)
            if before is None or not np.array_equal(value, before):
                self._values[each.id] = value
                self._versions[each.id] = self._versions.get(each.id, 0) + 1
        return dict(self._versions)


class Slot:
    """Affine expressions, and what was last read from them.

    Attributes
    ----------
    parameters
        By id.
    """

    def __init__(self, expressions: list[cp.Expression], coordinates: Coordinates) -> None:
        self.expressions, self.coordinates = expressions, coordinates
        self.parameters, self._factors = parameters_of(expressions, coordinates.definitions or {})
        self._seen: dict[int, int] | None = None

    def _changed(self, versions: Versions) -> set[int] | None:
        """The Parameters that are new since the last reading; None if there was none."""
        seen, self._seen = self._seen, None  # until this reading has succeeded
        return None if seen is None else {k for k in self.parameters if versions[k] != seen[k]}

    def _record(self, versions: Versions) -> None:
        self._seen = {k: versions[k] for k in self.parameters}


class ArgumentSlot(Slot):
    """A piece of a term's argument, by a reader that gives its slots, or other coordinates."""

    def __init__(
        self,
        expressions: list[cp.Expression],
        coordinates: Coordinates,
        reader: Callable[[list[cp.Expression], Any, Coordinates], Argument],
        is_in_slots: bool = True,
    ) -> None:
        super().__init__(expressions, coordinates)
        self._reader, self.is_in_slots = reader, is_in_slots
        self._weights: list[Array] | None = None

    def read(self, versions: Versions, weights: list[Array] | None = None) -> Argument:
        """At these versions, with each entry times its weight if those are given."""
        changed = self._changed(versions)
        new, old = weights or (), self._weights or ()
        is_same = len(new) == len(old) and all(map(np.array_equal, new, old))
        if changed is None or changed & self._factors or not is_same:
            self._argument = self._reader(self.expressions, weights, self.coordinates)
        elif changed:
            self._argument = self._shifted(weights)
        self._weights = weights
        self._record(versions)
        return self._argument

    def _shifted(self, weights: list[Array] | None) -> Argument:
        if self.is_in_slots:
            affine = Affine.of(self.expressions, weights, self.coordinates.definitions)
            if all(isinstance(piece.expr, cp.Variable) for piece in affine.pieces):
                return self._argument.shifted(affine.offset)
        return self._argument.shifted(
            -self._reader(self.expressions, weights, self.coordinates).target
        )


class Skeleton(Slot):
    """Convex expressions as rows: linear in x, and in the entries of their curved `atoms`.

    Attributes
    ----------
    linear, weights, offset
        After `read`: the columns of x and of the atoms, dense or sparse, and the constants.
    """

    def __init__(
        self, expressions: list[cp.Expression], atoms: list[cp.Expression], of_x: Coordinates
    ) -> None:
        self.first_columns: dict[int, int] = {}
        self._size, width = of_x.size, 0
        for atom in atoms:
            if id(atom) not in self.first_columns:
                self.first_columns[id(atom)], width = width, width + atom.size
        columns = {key: of_x.size + first for key, first in self.first_columns.items()}
        super().__init__(expressions, of_x._replace(size=of_x.size + width, atoms=columns))

    def read(self, versions: Versions) -> "Skeleton":
        """Itself, at these versions."""
        changed = self._changed(versions)
        if changed is None or changed:
            affine = Affine.of(self.expressions, None, self.coordinates.definitions)
            M, self.offset = affine.explicit(self.coordinates)
            M = dense(M) if len(self.offset) == 1 else M
            self.linear, self.weights = M[:, : self._size], M[:, self._size :]
        self._record(versions)
        return self
