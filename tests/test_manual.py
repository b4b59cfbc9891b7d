"""The manual as a whole: its links lead somewhere, and it leaves out no page and no command."""

import re
from functools import cache
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from tests.conftest import ROOT

from dasdec.cli import COMMANDS

DOCS = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *DOCS]


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def anchors(page):
    """As GitHub makes them."""
    blocks = tokens(page)
    headings = (blocks[index + 1].content for index, block in enumerate(blocks) if block.type == "heading_open")
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Those within the repository, each as a file and an anchor."""
    for token in (token for block in tokens(page) for token in block.children or ()):
        if (target := token.attrGet("href") or token.attrGet("src")) and not (url := urlsplit(target)).scheme:
            yield (page.parent / unquote(url.path)).resolve() if url.path else page, unquote(url.fragment)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    assert set(DOCS) - {file for file, _ in links(ROOT / "README.md")} == set()


def test_every_page_that_the_code_names_exists():
    patterns = ("services/**/*.py", "proto/**/*.proto", "helm/**/*.yaml", "helm/**/*.txt", "k8s/**/*.yaml")
    text = "".join(file.read_text() for pattern in patterns for file in ROOT.glob(pattern))
    assert {ROOT / name for name in re.findall(r"\bdocs/[\w/-]+\.md", text)} - set(DOCS) == set()


def test_every_command_is_in_the_manual():
    text = "".join(page.read_text() for page in DOCS)
    assert [command for command in COMMANDS if not re.search(rf"(dasdec |`){command}\b", text)] == []
