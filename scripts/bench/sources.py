"""Frozen copies of source code, and digests of what decides a run's result."""

import ast
import hashlib
import inspect
import io
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from bench.quick import Protocol
from voql_torch import VOQLError

Files = dict[str, bytes]
"""Contents, by their path in the copy."""

METHOD = 1
"""Raise this when a change to bench/curves.py or bench/measure.py makes the kept runs wrong."""


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:20]


def read_folder(folder: Path, package: str) -> Files:
    paths = folder.rglob("*.py")
    return {f"{package}/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in paths}


def read_library(root: Path, commit: str | None) -> Files:
    """voql_torch/ as it is in a commit or, with None, in the working tree."""
    if commit is None:
        return read_folder(root / "voql_torch", "voql_torch")
    command = ["git", "archive", "--end-of-options", commit, "voql_torch"]
    try:
        archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        raise VOQLError(f"cannot read the commit {commit!r}: {error.stderr.decode().strip()}") from error
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        files = {member.name: tar.extractfile(member) for member in tar if member.name.endswith(".py")}
        return {name: file.read() for name, file in files.items() if file is not None}


def freeze(files: Files, parent: Path) -> Path:
    """Writes a folder that is named for its content, and is whole if it exists."""
    folder = parent / digest(sorted(files.items()))
    if folder.exists():
        return folder
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=parent) as scratch:
        for name, content in files.items():
            path = Path(scratch, "copy", name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        try:
            Path(scratch, "copy").rename(folder)
        except OSError:
            # Another comparison may have written the same one meanwhile.
            if not folder.exists():
                raise
    return folder


def task_digest(protocol: Protocol) -> str:
    """Changes with the task's arguments and with this repository's code for it, but not with other tasks."""
    task = protocol.task
    unused = ("threshold", "budget", "peer_budget")
    parts = {f.name: _describe(getattr(task, f.name)) for f in fields(task) if f.name not in unused}
    spec = gym.registry.get(task.env_id.rpartition(":")[2])
    if spec is not None and spec.namespace in ("voql", "bench"):
        entry = str(spec.entry_point)
        own = entry.startswith(("voql_envs", "bench"))
        parts["env"] = _describe(load_env_creator(entry)) if own else entry, spec.max_episode_steps
    return digest((METHOD, asdict(protocol), parts))


def _describe(value: Any) -> Any:
    if isinstance(value, partial):
        return _describe(value.func), value.args, value.keywords
    if isinstance(value, tuple):
        return [_describe(part) for part in value]
    if not callable(value):
        return value
    if value.__module__.startswith("voql_envs."):
        return value.__name__, _with_imports(value.__module__)
    return inspect.getsource(value)


def _with_imports(module: str) -> list[Any]:
    """The source of a module of voql_envs, and of those beside it that it imports."""
    source = inspect.getsource(sys.modules[module])
    imports = [node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom) and node.level]
    beside = sorted({node.module or alias.name for node in imports for alias in node.names})
    return [source, *(_with_imports(f"voql_envs.{name}") for name in beside)]
