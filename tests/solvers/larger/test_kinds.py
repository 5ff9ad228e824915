"""Each kind of term, and mixes of them, against Clarabel on the model as written."""

from functools import partial

import pytest
from larger_models import CONSTRAINTS, COSTS, MISFITS, assert_right, build, random_mix

from cvxpsdp.linear import systems
from cvxpsdp.solvers.splitting import admm

KINDS = [
    *(pytest.param({"misfit": name}, id=name) for name in MISFITS),
    *(pytest.param({"misfit": "plain", "costs": [name]}, id=name) for name in COSTS),
    *(pytest.param({"misfit": "plain", "constraints": [name]}, id=name) for name in CONSTRAINTS),
]


@pytest.fixture(params=["dense", "structured"])
def plan(request, monkeypatch):
    """Models that Clarabel solves quickly are too small to get the structured plan unforced."""
    if request.param == "structured":
        monkeypatch.setattr(systems, "FEW_UNKNOWNS", 0)
        monkeypatch.setattr(systems, "_MOST_UNKNOWNS", 0)
        monkeypatch.setattr(admm, "_MOST_UNKNOWNS", 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
def test_each_kind(kind, complex_, plan):
    model = partial(build, seed=0, n=4, complex_=complex_, **kind)
    assert assert_right(model, solver="AN-ADMM").certified


@pytest.mark.parametrize("seed", [*range(60), 64, 213, 303, 309, 390, 1008, 1379])
def test_random_mixes(seed):
    assert assert_right(partial(build, **random_mix(seed)), solver="AN-ADMM").certified


@pytest.mark.parametrize("seed", range(100, 140))
@pytest.mark.parametrize("plan", ["structured"], indirect=True)
def test_random_mixes_with_no_matrix_formed(seed, plan):
    assert assert_right(partial(build, **random_mix(seed)), solver="AN-ADMM").certified


@pytest.mark.parametrize("seed", range(200, 215))
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_a_conic_solver_that_is_given_a_tol_is_certified_too(seed, solver):
    result = assert_right(partial(build, **random_mix(seed)), solver=solver, tol=1e-7)
    assert result.certified and result.solver == solver
