"""Finished runs, one JSON line each. The peers' have a file of their own, as they outlive VOQL's."""

import json
import subprocess
from pathlib import Path
from typing import Any

from voql_torch.files import write_atomically

Record = dict[str, Any]

PEER_SUITES = ("peers", "rivals")
OWN_FILE, PEER_FILE = "results.jsonl", "peers.jsonl"
SOURCES = ("voql_torch", "envs")


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.records = _read(folder / OWN_FILE) | _read(folder / PEER_FILE)

    def add(self, name: str, record: Record) -> None:
        self.records[name] = json.loads(
            json.dumps(record), parse_float=lambda text: float(f"{float(text):.6g}")
        )
        path = self.folder / (PEER_FILE if name.partition("/")[0] in PEER_SUITES else OWN_FILE)
        # Another benchmark may have added to the file meanwhile.
        kept = _read(path) | {name: self.records[name]}
        lines = (json.dumps(item, separators=(",", ":")) + "\n" for item in sorted(kept.items()))
        write_atomically(path, "".join(lines).encode())

    def of(self, suite: str, task: str, method: str = "default") -> list[Record]:
        """One record for each seed."""
        prefix = f"{suite}/{task}/{method}/"
        return [record for name, record in sorted(self.records.items()) if name.startswith(prefix)]


def _read(path: Path) -> dict[str, Record]:
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


def source_commit(root: Path) -> str:
    """The last commit that changed the library or its environments, with "-dirty" if they differ from it."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", *SOURCES]
        return subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout.strip()

    try:
        return git("log", "-1", "--format=%h") + ("-dirty" if git("status", "--porcelain") else "")
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
