"""The manual points only at what exists."""

import re

import pytest

from harness import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_tests_that_the_threat_model_cites_exist():
    table = (ROOT / "docs/threat-model.md").read_text().partition("## ONF requirements")[2]
    sources = [*ROOT.glob("tests/system/*.rs"), *ROOT.glob("protocol/tests/*/*.rs")]
    code = "".join(source.read_text() for source in sources)
    cited = re.findall(r"`(\w+)`", table)
    assert cited
    assert [name for name in cited if f"fn {name}(" not in code] == []
