"""The code in the README, the docs, the docstrings and the examples runs, and does as it says."""

import doctest
import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import data

import cvxpsdp
from cvxpsdp.expressions.trees import nodes
from cvxpsdp.terms.registry import FUNCTIONS, recognise

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/lessons/*.md")])]
# A block of code, and the output that is shown right under it, if any.
SNIPPET = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
BUILT_IN = (ROOT / "docs" / "built-in.md").read_text("utf8")
TABLE = re.findall(r"\| `(.+)` \|$", BUILT_IN, re.MULTILINE)
QUICK = ["--quick", "--output", "."]
# For each example: its arguments, a pattern in its output, and the pictures that it draws.
EXAMPLES = {
    "quickstart": ([], r"optimal \(AN-ADMM(.|\n)*The solvers agree", []),
    "mass_damping_stiffness": (
        QUICK[1:],
        r"5,000 columns to 12\.(\n\w+ +error 0\.\d+%){3}",
        ["mass_damping_stiffness"],
    ),
    "sensor_offset": (QUICK[1:], "pattern recovered: True", ["sensor_offset"]),
    "regularisation_path": (QUICK[1:], "best ridge: 1\n", ["regularisation_path"]),
    "nearest_stable_matrix": (QUICK[1:], r"before, -\S+ after", ["nearest_stable_matrix"]),
    "graphical_lasso": (
        QUICK[1:],
        r"(.*True\n){3} +0\.321 +20 +1  True\n(.*True\n){8}",
        ["graphical_lasso"],
    ),
    "robust_stiffness": (
        QUICK[1:],
        r"error 38\.1%.*\nHuber: error 0\.7%, certified True\n.* 0 are misjudged",
        ["robust_stiffness"],
    ),
    "sliding_stiffness": (
        QUICK[1:],
        r"19,961 optimal(.|\n)*found at 12\.\d s",
        ["sliding_stiffness"],
    ),
    "brain_slice": (
        QUICK[1:],
        r"7,100 optimal(.|\n)*squares: \d+ indef.*\nPSD fit: 0 ",
        ["brain_slice"],
    ),
    "correlation_repair": (QUICK[1:], "repaired: least eigenvalue 0.01", ["correlation_repair"]),
    "spring_network": (QUICK[1:], "row sums: 89 springs, 0 wrong", ["spring_network"]),
    "tomography": (QUICK[1:], r"inverted: error 0\.3\d+\nfitted: error 0\.1", ["tomography"]),
    "frequency_response": (QUICK[1:], r"(\w+ +error [012]\.\d%\n){3}", ["frequency_response"]),
    "lesson_splitting": (QUICK, r"AN-ADMM +1e-10 +\S+ +\de-1\d", ["splitting"]),
    "lesson_attainment": (QUICK[1:], "attained +no", ["attainment"]),
    "lesson_conditioning": (QUICK, r"FGM +4\.\d+ \(10\)", ["conditioning"]),
    "lesson_interior_point": (QUICK, r"CLARABEL +6 +\d\d? ", ["interior_point"]),
    "reproduce_paper": (QUICK, r"Table 4\.1(.|\n)*Table 5\.2", ["figure_4_1", "figure_5_1"]),
}


@pytest.fixture
def run_example(monkeypatch, tmp_path, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def words_and_numbers(output):
    """Without what differs between machines: the effort, and the errors that are within tol."""
    parts = NUMBER.split(re.sub(r"\d+ iterations?, \S+ ms", "", output))
    numbers = [float(each) for each in parts[1::2]]
    return " ".join(parts[::2]).split(), [x if abs(x) > 1e-8 else 0 for x in numbers]


def run_snippets(text, name, capsys):
    """Run them in order, check what they print against what is shown, and return their names."""
    namespace = {}
    for code, shown in SNIPPET.findall(text):
        if "plot" in code:
            pytest.importorskip("matplotlib")
        exec(compile(code, name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            words, numbers = words_and_numbers(shown)
            assert words_and_numbers(printed) == (words, pytest.approx(numbers, rel=1e-7)), printed
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys, monkeypatch, tmp_path):
    text = page.read_text("utf8")
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", re.sub("`.*?`", "", text)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
    for script in re.findall(r"examples/\w+\.py", text):
        assert (ROOT / script).exists(), script
    monkeypatch.chdir(tmp_path)
    run_snippets(text, page.name, capsys)


def test_the_snippets_of_earlier_releases_still_run(capsys):
    pages = (ROOT / "tests" / "released_snippets.md").read_text("utf8").split("\n## ")[1:]
    assert pages
    for page in pages:
        assert run_snippets(page, page.partition("\n")[0], capsys)


def from_the_table(*lines):
    """The page's own names, and the lines in them."""
    names = {}
    exec(SNIPPET.search(BUILT_IN)[1], names)
    return names, *(eval(line, names) for line in lines)


@pytest.mark.parametrize("line", TABLE)
def test_each_line_of_the_table_is_built_in(line):
    names, part = from_the_table(line)
    distance = cp.sum_squares(names["A"] - np.diag([5, 0, -1])) + cp.sum_squares(names["C"])
    if isinstance(part, cp.Constraint):
        models = [(distance, [part])]
    else:
        for variable in part.variables():
            variable.value = np.eye(*variable.shape)
        models = [(distance + part, []), (distance, [part <= part.value])]
    for objective, constraints in models:
        problem = cvxpsdp.PSDPProblem(cp.Minimize(objective), constraints)
        problem.solve()
        assert problem.is_built_in() and problem.diagnostics.certified
        assert problem.diagnostics.objective == pytest.approx(objective.value, rel=1e-9)
        assert all(np.max(each.violation()) < 1e-5 for each in constraints)


def test_the_table_has_every_function():
    costs = [part for part in from_the_table(*TABLE)[1:] if isinstance(part, cp.Expression)]
    readings = [recognise(node) for node in nodes(costs) if node.args]
    assert {type(each.function) for each in readings if each} == set(FUNCTIONS)


@pytest.mark.parametrize(
    "name", ["solve", "solve_batch", "PSDPProblem", "PSDPReduction", "psdp_infimum"]
)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(getattr(cvxpsdp, name).__module__))
    assert attempted and not failed


@pytest.mark.parametrize("name", sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"figures"}))
def test_examples(run_example, tmp_path, name):
    arguments, pattern, pictures = EXAMPLES[name]
    if pictures:
        pytest.importorskip("matplotlib")
    assert re.search(pattern, run_example(name, *arguments))
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == pictures


@pytest.mark.parametrize("complex_", [False, True])
def test_quickstart_on_a_users_file(run_example, tmp_path, complex_):
    X, B = data(3, 8, complex_=complex_)
    np.savez(tmp_path / "mine.npz", X=X, B=B)
    assert f"{cvxpsdp.solve(X, B).infimum:.10g}" in run_example("quickstart", "mine.npz")


def test_quickstart_on_a_wrong_file(run_example, tmp_path, capsys):
    np.savez(tmp_path / "other.npz", forces=np.eye(2))
    np.savez(tmp_path / "turned.npz", X=np.ones((2, 3)), B=np.ones((3, 2)))
    for name, message in [("none", "no such"), ("other", "forces"), ("turned", "B.T would fit")]:
        with pytest.raises(SystemExit):
            run_example("quickstart", f"{name}.npz")
        assert message in capsys.readouterr().err


def public_names():
    for module, prefix in ((cvxpsdp, ""), (cvxpsdp.instances, "instances.")):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield prefix + name, item


def test_the_api_page_lists_exactly_the_public_names():
    page = (ROOT / "docs" / "api.md").read_text("utf8")
    assert sorted(re.findall(r"^   ([\w.]+)$", page, re.MULTILINE)) == sorted(dict(public_names()))


def test_the_docstrings_describe_every_argument():
    items = [item for _, item in public_names()]
    for cls in filter(inspect.isclass, list(items)):
        items += [value for name, value in vars(cls).items() if not name.startswith("_")]
    for function in filter(inspect.isfunction, items):
        entries = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(function), re.MULTILINE)
        described = {"self", *", ".join(entries).split(", ")}
        for name, each in inspect.signature(function).parameters.items():
            is_starred = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            assert is_starred or name in described, (function.__qualname__, name)


def test_the_citation_has_this_version():
    assert f"\nversion: {cvxpsdp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf8")
