"""The spectral norm: sigma_max, which is what norm(E) means for a matrix."""

import cvxpy as cp

from cvxpsdp.expressions.internals import kind
from cvxpsdp.terms.function import Reading, each_entry
from cvxpsdp.terms.norms.largest_modulus import LargestModulus
from cvxpsdp.terms.spectra import SingularValues


class SpectralNorm(LargestModulus):
    """The largest singular value."""

    name = "spectral norm"

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "sigma_max" or (M := atom.args[0]).ndim != 2:
            return None
        return each_entry(cls(SingularValues(M.size << M.is_complex(), M.shape)), M, atom)
