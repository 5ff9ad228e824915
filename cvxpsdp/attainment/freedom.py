"""Which variables can grow at no cost, and in which directions."""

from typing import NamedTuple

import numpy as np

from cvxpsdp.attainment.recession import STILL, Recession
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array

_MOST_NAMED = 3


class Freedom(NamedTuple):
    """A phrase for each variable that grows, and the principal one's directions, orthonormal."""

    phrases: list[str]
    basis: Array

    @classmethod
    def of(cls, recession: Recession) -> "Freedom":
        reduced, model = recession.reduced, recession.reduced.model
        bases: dict[Block | None, Array] = {}
        for k in (k for k, each in enumerate(reduced.terms) if each.term.frame):
            span, roots = recession.system.corners[k], recession.roots(k)
            corners = recession.first_cones.corners[span], recession.cones.corners[span]
            for number, first, last, root in zip(
                reduced.sources[k][0], *corners, roots, strict=True
            ):
                free = first.without(last.kept).kept / root[:, None]
                bases.setdefault(reduced.cones[number].block, np.linalg.qr(free)[0])
        phrases, moves = [], [np.abs(step.w) / np.abs(step.w).max() for step in recession.steps]
        for block, name in model.labels.items():
            if block in bases and (count := bases[block].shape[1]):
                phrases.append(f"{name} (in {count} of its {block.shape[0]} directions)")
            elif any((move[block.span] > STILL).any() for move in moves):
                phrases.append(name)
        return cls(phrases, bases[model.principal] if model.principal else np.zeros((0, 0)))

    def __str__(self) -> str:
        shown, rest = self.phrases[:_MOST_NAMED], len(self.phrases) - _MOST_NAMED
        *first, last = shown + [f"{rest} more"] * (rest > 0)
        return f"{', '.join(first)} and {last}" if first else last
