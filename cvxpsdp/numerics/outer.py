"""A function around an objective that does not move its minimiser."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Outer:
    """An increasing function around the quadratic f: scale·f + offset, or scale·√f + offset.

    It does not move the minimiser, so solvers ignore it and only reports apply it.
    """

    scale: float = 1.0
    offset: float = 0.0
    root: bool = False

    def __call__(self, f: float) -> float:
        return self.scale * (math.sqrt(max(f, 0.0)) if self.root else f) + self.offset

    def slope(self, f: float) -> float:
        """The derivative, which scales multipliers; 0 serves at the kink of the root."""
        if not self.root:
            return self.scale
        return self.scale / (2 * math.sqrt(f)) if f > 0 else 0.0
