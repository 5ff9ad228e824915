"""The nuclear norm, which for a PSD matrix is the trace."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.terms.conic_form import Form, Linear, in_slots
from cvxpsdp.terms.entrywise.absolute import Absolute
from cvxpsdp.terms.function import Reading, each_entry
from cvxpsdp.terms.spectra import SingularValues


class NuclearNorm(Absolute):
    """The sum of the singular values."""

    spectrum: SingularValues
    name = "nuclear norm"
    is_modulus = False

    @classmethod
    def recognise(cls, atom: cp.Expression) -> Reading | None:
        if kind(atom) != "nuclear" or (M := atom.args[0]).ndim != 2:
            return None
        return each_entry(cls(SingularValues(M.size << M.is_complex(), M.shape)), M, atom)

    @classmethod
    def simplified(
        cls, atom: cp.Expression, is_psd: Callable[[cp.Expression], bool]
    ) -> cp.Expression | None:
        for M in (atom.args[0], -atom.args[0]) if kind(atom) == "nuclear" else ():
            if is_psd(M):
                return cp.real(cp.trace(M)) if M.is_complex() else cp.trace(M)
        return None

    def epigraph(self, form: Form, runs: Linear) -> Linear:
        traces = []
        for k in range(runs.shape[0]):
            M, size = runs[k].reshape(*self.spectrum.shape, -1), form.size_of(runs[k]).max()
            frames = [Block((n, n), HERMITIAN, M.shape[2] == 2) for n in self.spectrum.shape]
            top, bottom = (form.new(np.full(frame.size, size)) for frame in frames)
            form.blocks(in_slots(frames[0], top), M, in_slots(frames[1], bottom))
            total = top[frames[0].diagonal].sum() + bottom[frames[1].diagonal].sum()
            traces.append(0.5 * total.reshape(1))
        return Linear.join(traces, 0)
