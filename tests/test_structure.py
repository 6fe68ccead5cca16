"""Imports point one way, and each folder says what it is for."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "voql_torch"
FOLDERS = sorted({path.parent for top in (PACKAGE, ROOT / "envs") for path in top.rglob("*.py")})
LAYERS = (
    "core bonus nn spaces data features interface deep lsvi agent legacy "
    "wrappers environments export logs measures training runs plots cli"
)
"""A folder may import only those before it. The modules at the top serve them all, and import none."""
ENTRY_POINTS = {"__init__.py", "__main__.py"}


def module_name(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    return re.sub("^envs", "voql_envs", name)


def imported_names(path):
    """The full name of all that a file imports, lazily and for type checking too."""
    package = module_name(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from names


def imported(path):
    """The folders and top modules among those."""
    return [name.split(".")[1] for name in imported_names(path) if name.startswith("voql_torch.")]


def test_imports_point_one_way():
    layers, top = LAYERS.split(), {"__version__", *(path.stem for path in PACKAGE.glob("*.py"))}
    assert set(layers) == {folder.name for folder in FOLDERS if folder.parent == PACKAGE}
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        if (home := path.relative_to(PACKAGE).parts[0]) not in ENTRY_POINTS:
            allowed = top.union(layers[: layers.index(home) + 1] if home in layers else ())
            wrong += [(str(path.relative_to(ROOT)), name) for name in imported(path) if name not in allowed]
    assert not wrong


def test_no_files_import_each_other_in_a_circle():
    paths = [path for folder in FOLDERS for path in folder.glob("*.py")]
    modules = {module_name(path).removesuffix(".__init__"): path for path in paths}
    graph = {}
    for module, path in modules.items():
        # The top package loads its public names on first use, so its version costs no import.
        names = set(imported_names(path)) - {"voql_torch.__version__"}
        homes = {name if name in modules else name.rpartition(".")[0] for name in names} & modules.keys()
        graph[module] = homes
    assert "voql_torch.training.voql" in graph["voql_torch.training.evaluation"]
    graphlib.TopologicalSorter(graph).prepare()


def capitals(*folders):
    """The constants at the top of these folders' files, each with whether it holds a number."""
    for path in (path for folder in folders for path in (PACKAGE / folder).rglob("*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Assign):
                numeric = any(type(getattr(n, "value", None)) in (int, float) for n in ast.walk(node.value))
                names = [n.id for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name)]
                yield from ((name, numeric) for name in names if name.isupper())


def test_the_constants_that_the_manual_names_exist():
    named = set(re.findall(r"`([A-Z_]{3,})`", (ROOT / "docs/algorithm.md").read_text(encoding="utf-8")))
    assert named and named <= dict(capitals(".")).keys()


def test_the_learners_know_nothing_of_each_other_and_only_the_handover_knows_both():
    def users(learner):
        return {str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py") if learner in imported(path)}

    assert users("deep") & users("lsvi") == {str(Path("agent", "handover.py"))}
    assert not [path for path in users("deep") if path.startswith("lsvi")]


def test_the_logs_know_nothing_of_the_agent():
    found = {name for path in (PACKAGE / "logs").glob("*.py") for name in imported(path)}
    assert found == {"logs", "errors", "files"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_states_its_job_in_one_line(folder):
    job = ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))
    assert job and "\n" not in job.partition("\n\n")[0]
