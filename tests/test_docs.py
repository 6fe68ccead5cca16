"""The manual's snippets run, its links lead somewhere, and it names every setting."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from voql_torch import Config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(snippets(page))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    assert bool(capsys.readouterr().out) == ("print(" in code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_setting_is_in_the_manual():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("configuration.md", "algorithm.md"))
    assert [field.name for field in fields(Config) if f"`{field.name}" not in text] == []


def test_every_departure_from_the_paper_is_listed_with_its_field():
    table = (ROOT / "docs/algorithm.md").read_text().split("## How the default departs")[1].split("\n## ")[0]
    paper, default = vars(Config.paper()), vars(Config())
    assert [name for name in paper if paper[name] != default[name] and f"`{name}" not in table] == []
