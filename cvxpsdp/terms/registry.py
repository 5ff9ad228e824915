"""The list of the functions. To add one, write its file and name it here."""

from collections.abc import Callable

import cvxpy as cp

from cvxpsdp.terms.entrywise import (
    absolute,
    entropy,
    exponential,
    huber,
    logarithm,
    logistic,
    positive_part,
    power,
    square,
)
from cvxpsdp.terms.function import Function, Reading
from cvxpsdp.terms.matrices import (
    largest_eigenvalue,
    largest_sum,
    log_det,
    nuclear_norm,
    spectral_norm,
)
from cvxpsdp.terms.norms import euclidean, largest, largest_modulus

FUNCTIONS: tuple[type[Function], ...] = (
    square.Square,
    absolute.Absolute,
    euclidean.Euclidean,
    positive_part.PositivePart,
    huber.Huber,
    logistic.Logistic,
    logarithm.Logarithm,
    power.Root,
    power.Reciprocal,
    power.PowerOfModulus,
    entropy.Entropy,
    exponential.Exponential,
    largest.Largest,
    largest_modulus.LargestModulus,
    largest_eigenvalue.LargestEigenvalue,
    largest_sum.LargestSum,
    spectral_norm.SpectralNorm,
    nuclear_norm.NuclearNorm,
    log_det.LogDet,
)


def recognise(atom: cp.Expression) -> Reading | None:
    """The atom as one of the functions, if it is one."""
    return next(filter(None, (each.recognise(atom) for each in FUNCTIONS)), None)


def simplified(
    atom: cp.Expression, is_psd: Callable[[cp.Expression], bool]
) -> cp.Expression | None:
    """See `Function.simplified`."""
    found = (each.simplified(atom, is_psd) for each in FUNCTIONS)
    return next((each for each in found if each is not None), None)
