"""The Euclidean norm: of a vector, of all entries of a matrix, or of its columns or rows."""

import cvxpy as cp

from cvxpsdp.expressions.sums import is_euclidean_norm
from cvxpsdp.terms.entrywise.absolute import Absolute
from cvxpsdp.terms.function import Reading, as_moduli, each_entry


class Euclidean(Absolute):
    """The modulus of a longer run."""

    name = "norm"

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        found = as_moduli(atom) if is_euclidean_norm(atom) else None
        return found and each_entry(cls(found[1]), found[0], atom)
