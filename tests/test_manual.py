"""The examples in the README and the docs run, and the links between the pages hold."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from lendjax.cli import app
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


QUICK = "README.md", "reading.md", "solvers.md"
EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.thorough] * (page.name not in QUICK))
    for page in PAGES
    if blocks(page, "python") or page.name == "commands.md"
]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for name, table in re.findall(r"`(\S+)`\n```csv\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(table, encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("lendjax "):
            result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0, result.stderr
    exec("\n".join(blocks(page, "python")), {"__name__": __name__})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_links(page):
    links = re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
