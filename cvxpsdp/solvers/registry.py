"""The list of the solvers, and the choice of one by name."""

from typing import Any

from cvxpsdp.inputs.validation import as_choice
from cvxpsdp.model.model import Composite
from cvxpsdp.model.reduction import reduce_composite
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interface import Family, Solver, SolverChoiceError
from cvxpsdp.solvers.interior import solver as interior
from cvxpsdp.solvers.larger import auto as larger_auto
from cvxpsdp.solvers.larger import conic as larger_conic
from cvxpsdp.solvers.larger import receding
from cvxpsdp.solvers.larger import verdict as larger_verdict
from cvxpsdp.solvers.larger.solver import CompositeJob
from cvxpsdp.solvers.options import Options
from cvxpsdp.solvers.procrustes import auto, conic, verdict
from cvxpsdp.solvers.procrustes.gradient import baselines, fgm
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob
from cvxpsdp.solvers.procrustes.splitting import admm
from cvxpsdp.solvers.splitting import admm as larger_admm

FAMILIES = (
    Family(
        Model,
        reduce_model,
        ProcrustesJob,
        (
            auto.PureAuto(),
            admm.KernelADMM(),
            fgm.ANFGM(),
            *baselines.BASELINES,
            interior.PureInterior(),
            *map(conic.PureConic, backends.BACKENDS),
        ),
        verdict.diagnose,
    ),
    Family(
        Composite,
        reduce_composite,
        CompositeJob,
        (
            larger_auto.Auto(),
            larger_admm.ANADMM(),
            interior.LargerInterior(),
            *map(larger_conic.Conic, backends.BACKENDS),
        ),
        larger_verdict.diagnose,
        receding.run,
    ),
)
NAMES = tuple(dict.fromkeys(each.name for family in FAMILIES for each in family.solvers))


def family_of(model: Any) -> Family:
    """The family that a model belongs to."""
    return next(family for family in FAMILIES if isinstance(model, family.model))


def choose(family: Family, options: Options) -> Solver[Any, Any]:
    """The solver that the options name, if all the other options apply to it."""
    name = as_choice("solver", options.solver, NAMES)
    solver = next((each for each in family.solvers if each.name == name), None)
    if solver is None:
        raise SolverChoiceError(
            f"solver {name!r} cannot take equality constraints, or the other terms of a larger "
            'model; "AN-ADMM" can.'
        )
    takes = solver.special_options
    if options.precondition and "precondition" not in takes:
        raise ValueError(f"precondition applies to AN-FGM only, but solver is {name!r}.")
    if options.init is not None and "init" not in takes:
        raise ValueError(f"init applies to the built-in solvers of first order, not to {name}.")
    if not options.reduce and "reduce" not in takes:
        raise ValueError(f"reduce=False applies to SCS and Clarabel only, but solver is {name!r}.")
    if options.backend and "backend" not in takes:
        raise TypeError(
            f"{', '.join(options.backend)}: not an option of solver {name!r}. To pass "
            'options to another solver, name it, as in solver="SCS".'
        )
    return solver
