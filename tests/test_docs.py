"""The code in the README, the docs, the docstrings and the examples runs, and does as it says."""

import doctest
import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from support import data

import cvxpsdp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
QUICK = ["--quick", "--output", "."]
# For each example: its arguments, a pattern in its output, and the pictures that it draws.
EXAMPLES = {
    "quickstart": ([], r"optimal \(AN-ADMM(.|\n)*The solvers agree", []),
    "mass_damping_stiffness": ([], r"5,000 columns to 12\.(\n\w+ +error 0\.\d+%){3}", []),
    "sensor_offset": ([], "pattern recovered: True", []),
    "regularisation_path": ([], "best ridge: 1\n", []),
    "nearest_stable_matrix": ([], r"before, -\S+ after", []),
    "sliding_stiffness": (
        QUICK[1:],
        r"19,961 optimal(.|\n)*found at 12\.\d s",
        ["sliding_stiffness"],
    ),
    "correlation_repair": (QUICK[1:], "repaired: least eigenvalue 0.01", ["correlation_repair"]),
    "spring_network": (QUICK[1:], "row sums: 89 springs, 0 wrong", ["spring_network"]),
    "tomography": (QUICK[1:], r"inverted: error 0\.3\d+\nfitted: error 0\.1", ["tomography"]),
    "frequency_response": (QUICK[1:], r"(\w+ +error [012]\.\d%\n){3}", ["frequency_response"]),
    "lesson_splitting": (QUICK, r"AN-ADMM +1e-10 +\S+ +\de-1\d", ["splitting"]),
    "lesson_attainment": (QUICK[1:], "attained +no", ["attainment"]),
    "lesson_conditioning": (QUICK, r"FGM +4\.\d+ \(10\)", ["conditioning"]),
    "lesson_interior_point": (QUICK, "CLARABEL +20", ["interior_point"]),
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    text = page.read_text("utf8")
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link
    for script in re.findall(r"examples/\w+\.py", text):
        assert (ROOT / script).exists(), script
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "plot_" in block:
            pytest.importorskip("matplotlib")
        exec(compile(block, page.name, "exec"), namespace)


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


def signature(function):
    """As the API page shows it: with defaults, but no annotations."""
    full = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(inspect.Signature(kept)).replace("'", '"')


def public_names():
    for module, prefix in ((cvxpsdp, ""), (cvxpsdp.instances, "instances.")):
        for name in module.__all__:
            item = getattr(module, name)
            is_made = inspect.isfunction(item) or name in ("PSDPProblem", "PSDPReduction")
            yield prefix + name + (signature(item) if is_made else "")
            for member, value in vars(item).items() if inspect.isclass(item) else ():
                if inspect.isfunction(value) and not member.startswith("_"):
                    yield f"{name}.{member}{signature(value)}"
    yield "PSDPProblem.diagnostics"


def test_the_api_page_lists_exactly_the_public_names():
    page = (ROOT / "docs" / "api.md").read_text("utf8")
    listed = re.findall(r"^\| `(.+?)` \| \S.* \|$", page, re.MULTILINE)
    assert sorted(listed) == sorted(public_names())
