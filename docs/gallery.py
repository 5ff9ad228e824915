"""A Sphinx extension that runs each script in examples/, and makes a page of it.

A script's docstring is its title, its question, and a last paragraph that starts "What to see:".
"""

import ast
import contextlib
import io
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

EXAMPLES = Path(__file__).parent.parent / "examples"
PAGES = Path(__file__).parent / "generated" / "gallery"
# The lessons and the paper's experiments take minutes, and have pages of their own.
SCRIPTS = [
    path
    for path in sorted(EXAMPLES.glob("*.py"))
    if not path.stem.startswith(("figures", "lesson_", "reproduce_"))
]


def output_of(script: Path) -> str:
    """What it prints. Its picture goes to the folder `figures` beside the pages."""
    with (
        contextlib.chdir(PAGES),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch.multiple(sys, argv=[script.name], path=[str(EXAMPLES), *sys.path]),
    ):
        runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    return re.sub(r"(?m)^wrote .*\n", "", printed.getvalue())


def page_of(script: Path) -> str:
    source = script.read_text("utf8")
    title, _, text = ast.get_docstring(ast.parse(source)).partition("\n")
    question, _, moral = text.partition("What to see:")
    code, printed = source.split('"""', 2)[2].strip(), output_of(script)
    picture = f"figures/{script.stem}.png"
    parts = [
        f"# {title.rstrip('.')}",
        question.strip(),
        f"![{title}]({picture})" if (PAGES / picture).exists() else "",
        f"**What to see:** {moral.strip()}" if moral else "",
        f"## The code\n\nIn a clone, run `python examples/{script.name}`.",
        f"```python\n{code}\n```",
        f"## What it prints\n\n```text\n{printed}```",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def write_pages(app):
    plt.switch_backend("agg")
    PAGES.mkdir(parents=True, exist_ok=True)
    for script in SCRIPTS:
        page = PAGES / f"{script.stem}.md"
        if not page.exists() or page.stat().st_mtime < script.stat().st_mtime:
            page.write_text(page_of(script), "utf8")


def link_to_pages(app, name, source):
    """A link to a script, which is right in the repository, becomes one to its page."""
    for script in SCRIPTS:
        link = rf"\]\((\.\./)+examples/{script.name}\)"
        source[0] = re.sub(link, f"](/generated/gallery/{script.stem}.md)", source[0])


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)
    return {"parallel_read_safe": True}
