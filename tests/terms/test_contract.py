"""What every term must satisfy, whichever function it is made of."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import cvxpsdp
from cvxpsdp.expressions.affine import evaluate
from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import as_real
from cvxpsdp.solvers.backends import solve_program
from cvxpsdp.terms import registry
from cvxpsdp.terms.interface import Sizes, Term
from cvxpsdp.terms.kinds.cost import Cost
from cvxpsdp.terms.kinds.intervals import Intervals
from cvxpsdp.terms.kinds.semidefinite import Semidefinite
from cvxpsdp.terms.kinds.sublevel import Sublevel

E, C = cp.Variable((2, 3)), cp.Variable((2, 3), complex=True)
S, H = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), hermitian=True)
#: A new function needs a line here, and is then held to all that follows.
ATOMS = {
    "square": cp.square(E),
    "sum_squares": cp.sum_squares(C),
    "squared norms": cp.norm(E, axis=0) ** 2,
    "quad_form": cp.quad_form(E[0], np.eye(3) + 1),
    "abs": cp.abs(E),
    "complex abs": cp.abs(C),
    "norm1": cp.norm1(E, axis=0),
    "norm": cp.norm(E, "fro"),
    "column norms": cp.norm(C, axis=0),
    "row norms": cp.norm(E, axis=1),
    "pos": cp.pos(E),
    "minimum": cp.minimum(0, E),
    "huber": cp.huber(E, 0.7),
    "huber of norms": cp.huber(cp.norm(E, axis=0), 1.5),
    "logistic": cp.logistic(E),
    "log": cp.log(E),
    "log1p": cp.log1p(E),
    "sqrt": cp.sqrt(E),
    "power": cp.power(E, 0.25),
    "fourth power": cp.power(E, 4),
    "power of abs": cp.power(cp.abs(C), 1.5),
    "inv_pos": cp.inv_pos(E),
    "entr": cp.entr(E),
    "exp": cp.exp(E),
    "max": cp.max(E, axis=0),
    "min": cp.min(E),
    "norm_inf": cp.norm_inf(E, axis=1),
    "max abs": cp.max(cp.abs(C)),
    "max norm": cp.max(cp.norm(E, axis=0)),
    "matrix 1-norm": cp.norm(E, 1),
    "matrix inf-norm": cp.norm(C, "inf"),
    "lambda_max": cp.lambda_max(S),
    "complex lambda_max": cp.lambda_max(H),
    "sigma_max": cp.sigma_max(E),
    "complex sigma_max": cp.sigma_max(C),
    "normNuc": cp.normNuc(E),
    "complex normNuc": cp.normNuc(C),
    "log_det": cp.log_det(S),
    "complex log_det": cp.log_det(H),
}
READINGS = {name: registry.recognise(atom) for name, atom in ATOMS.items()}


def cost(name):
    count = len(READINGS[name].entry)
    weights = np.linspace(0.5, 2, count) * (np.arange(count) != 2)
    return Cost(READINGS[name].function, weights)


def sublevel(*names):
    costs = [cost(name) for name in names]
    rows = min(2, *(len(each.weight) for each in costs))
    return Sublevel(costs, [np.arange(len(c.weight)) % rows for c in costs], np.full(rows, 0.3))


INF = np.inf
TERMS = {
    "intervals": Intervals(
        np.array([0, -INF, -1, 2, -INF]), np.array([0, 0, 1, INF, INF]), np.arange(5) / 4, 0.3
    ),
    "cones": Semidefinite(Block((3, 3), HERMITIAN), 2),
    "complex cone": Semidefinite(Block((3, 3), HERMITIAN, True)),
    "face": Semidefinite(Block((3, 3), HERMITIAN), 1, np.array([[1.0], [2], [0]])),
    **{f"cost: {name}": cost(name) for name in ATOMS},
    **{f"bound: {name}": sublevel(name) for name in ATOMS},
    "bound: mixed": sublevel("abs", "log", "huber"),
}
terms = pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)


def split(term, rng, step=None):
    """A proximal point, its multiplier, and the step."""
    step = rng.uniform(0.2, 3, term.groups.max() + 2)[term.groups] if step is None else step
    v = 2 * rng.standard_normal(term.size)
    z = term.prox(v, step)
    return z, (v - z) / step, step


def test_every_function_is_tried():
    assert {type(each.function) for each in READINGS.values()} == set(registry.FUNCTIONS)


@pytest.mark.parametrize("name", ATOMS)
def test_the_value_is_cvxpys(rng, name):
    F = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    given = {E: rng.uniform(0.1, 2, (2, 3)), C: F[:2], S: F.real @ F.real.T, H: F @ F.conj().T}
    for variable, value in given.items():
        variable.value = value
    function, argument, entry, factor, _ = READINGS[name]
    t = evaluate(argument, {each.id: value for each, value in given.items()})
    t = function.frame.pack(t) if function.frame else as_real(t)
    values = np.bincount(entry, function.values(t.reshape(len(entry), -1)))
    np.testing.assert_allclose(function.sign * factor * values, np.ravel(ATOMS[name].value))


@terms
def test_moreau_and_fenchel(rng, term):
    """The two parts of a proximal step meet Fenchel's inequality exactly, and none break it."""
    pairs = [split(term, rng)[:2] for _ in range(6)]
    for z, y in pairs:
        assert term.violation(z, Sizes(np.ones(term.size), np.zeros(term.size))) < 1e-11
        assert term.cost(z) >= term.floor - 1e-12
        np.testing.assert_allclose(term.admissible(y), y, atol=1e-10)
        assert term.cost(z) + term.conjugate(y) == pytest.approx(y @ z, abs=1e-9)
        other = term.admissible(rng.standard_normal(term.size))
        for multiplier in (other, *(each for _, each in pairs)):
            assert term.cost(z) + term.conjugate(multiplier) >= multiplier @ z - 1e-9


@terms
@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_conic_form_has_the_same_proximal_step(rng, term, is_scaled):
    z, y, step = split(term, rng)
    v = z + step * y
    form = term.conic_form(rng.uniform(0.5, 3, term.size) if is_scaled else None)
    P = scipy.sparse.diags_array(np.append(1 / step, 0 * form.cost))
    K = scipy.sparse.hstack([form.on_t, form.on_extra], format="csr")
    program = ConicProgram(P, np.append(-v / step, form.cost), K, form.constant, form.cones)
    solution = solve_program("CLARABEL", program, {})
    t, extra = np.split(solution.x, [term.size])
    value = form.weights @ (form.costs @ extra + form.shift) + (t - v) ** 2 @ (0.5 / step)
    assert value == pytest.approx(term.cost(z) + step @ y**2 / 2, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(t, z, atol=2e-3)
    np.testing.assert_allclose(-(form.on_t.T @ solution.z), y, atol=2e-3)


@pytest.mark.parametrize("name", ATOMS)
def test_a_radius_holds(rng, name):
    function = READINGS[name].function
    runs = rng.standard_normal((50, function.spectrum.length)) * np.logspace(-2, 2, 50)[:, None]
    radius = function.radius(np.nan_to_num(function.values(runs)).clip(0))
    assert (np.abs(function.spectrum.of(runs)).max(axis=1) <= radius * (1 + 1e-12)).all()


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("step", [1e-12, 1e12])
def test_a_step_may_be_of_any_size(rng, name, step):
    term = cost(name)
    assert np.isfinite(term.prox(1e3 * rng.standard_normal(term.size), step)).all()
    z, y, _ = split(term, rng, 1.0)
    if step > 1:
        np.testing.assert_allclose(term.prox(z + step * y, step), z, atol=1e-2, rtol=1e-2)


def test_nothing_outside_asks_what_kind_a_term_is():
    kinds = {each.__name__ for each in (*Term.__subclasses__(), *registry.FUNCTIONS)}
    package = Path(cvxpsdp.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("terms/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                assert not kinds & {getattr(n, "id", "") for n in ast.walk(node.args[1])}, path
