"""The manual's snippets run, its links lead somewhere, and it names every setting and public name."""

import inspect
import re
import tomllib
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

from voql_torch import VOQL, Config, EpisodeSummary, __version__
from voql_torch.agent.uncertainty import Uncertainty
from voql_torch.cli.help import USER_SETTINGS
from voql_torch.training.evaluation import Evaluation

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [
    "voql_torch",
    "voql_torch.bonus",
    "voql_torch.core",
    "voql_torch.logs",
    "voql_torch.nn",
    "voql_torch.wrappers",
    "voql_envs",
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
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


def section(page, heading):
    return (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def first_cells(text):
    """What stands in backticks in the first column of the tables."""
    return [name for cell in re.findall(r"^\| (`.*?) \|", text, re.M) for name in re.findall("`(.*?)`", cell)]


def written_signature(function):
    """Without annotations and `self`, and with double quotes."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own])).replace("'", '"')


def members(kind):
    return {name for name in vars(kind) if not name.startswith("_")}


def test_the_settings_for_users_are_those_of_the_help():
    assert first_cells(section("configuration.md", "The few that you may need")) == list(USER_SETTINGS)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_has_exactly_the_public_names_with_their_signatures(name):
    module, text = import_module(name), section("reference.md", f"`{name}`").split("### Results")[0]
    entries = {entry.partition("(")[0]: entry for entry in first_cells(text)}
    expected = set(module.__all__)
    if name == "voql_torch":
        expected |= {f"VOQL.{member}" for member in members(VOQL)}
        expected |= {f"Config.{member}" for member in members(Config) - vars(Config()).keys()}
    assert entries.keys() == expected
    for path, entry in entries.items():
        found = attrgetter(path)(module)
        if "(" in entry or inspect.isroutine(found):
            assert entry == path + written_signature(found)


def test_the_reference_has_exactly_the_attributes_of_the_results():
    tables = section("reference.md", "`voql_torch`").split("| Attribute of ")[1:]
    for table, kind in zip(tables, (Evaluation, EpisodeSummary, Uncertainty), strict=True):
        public = {field.name for field in fields(kind) if not field.name.startswith("_")}
        assert set(first_cells(table)) == public | members(kind)


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == __version__
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.findall("^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == __version__
