"""The manual's examples run, and it names what exists."""

import re

import pytest
from models import ROOT
from paper import report
from paper.tables import BLOCKS

import pyomo_iop as iop
from pyomo_iop.methods.registry import METHODS, SHARED, keywords

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("instances/*/*.md")),
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """The examples hold their own assertions, and those of a page share their names."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 2


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"


def test_every_public_name_and_option_is_documented():
    api, methods = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "methods.md"))
    members = [
        name for kind in (iop.Fit, iop.ForwardProblem) for name in dir(kind) if name[0] != "_"
    ]
    assert [name for name in iop.__all__ + members if f"`{name}" not in api] == []
    options = {*METHODS, *SHARED, *(name for run in METHODS.values() for name in keywords(run))}
    assert [name for name in options if f"`{name}" not in methods] == []


def test_the_papers_tables_are_laid_out_as_their_script_prints_them():
    page = (ROOT / "docs" / "paper.md").read_text("utf-8").partition("## By the number of rows")[2]
    shown = [line for line in page.splitlines() if line.startswith("|")]
    without_figures = [re.sub(r"[\d.]+ ± [\d.]+", "", line).replace(" ", "") for line in shown]
    assert without_figures == "\n".join(report.tables(BLOCKS, {})).replace(" ", "").splitlines()
