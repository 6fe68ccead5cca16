"""Finished runs, one JSON line each. VOQL's are all of one version. The rivals' have their own file."""

import hashlib
import json
import subprocess
from pathlib import Path
from typing import Any

from voql_torch import VOQLError
from voql_torch.files import write_atomically

Record = dict[str, Any]

PEER_SUITES = ("peers", "rivals")
OWN_FILE, PEER_FILE = "results.jsonl", "peers.jsonl"
SOURCES = ("voql_torch", "envs")


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.own, self.rivals = _read(folder / OWN_FILE), _read(folder / PEER_FILE)
        _check_one_version(self.own)

    @property
    def records(self) -> dict[str, Record]:
        return self.own | self.rivals

    @property
    def commit(self) -> str | None:
        """That of VOQL's runs, if there are any."""
        return next((record["commit"] for record in self.own.values()), None)

    def add(self, name: str, record: Record) -> None:
        rounded = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.6g}"))
        # Another benchmark may have added to the file meanwhile.
        if name.partition("/")[0] in PEER_SUITES:
            self.rivals = _read(self.folder / PEER_FILE) | {name: rounded}
            _write(self.folder / PEER_FILE, self.rivals)
        else:
            own = _read(self.folder / OWN_FILE) | {name: rounded}
            _check_one_version(own)
            self.own = own
            _write(self.folder / OWN_FILE, own)

    def drop_own(self) -> None:
        self.own = {}
        _write(self.folder / OWN_FILE, self.own)

    def of(self, suite: str, task: str, method: str = "default") -> list[Record]:
        """One record for each seed."""
        prefix, records = f"{suite}/{task}/{method}/", self.rivals if suite in PEER_SUITES else self.own
        return [records[name] for name in sorted(records) if name.startswith(prefix)]


def _check_one_version(records: dict[str, Record]) -> None:
    if len(commits := sorted({record["commit"] for record in records.values()})) > 1:
        raise VOQLError(f"{OWN_FILE} may hold the runs of only one version, not of {' and '.join(commits)}")


def _read(path: Path) -> dict[str, Record]:
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


def _write(path: Path, records: dict[str, Record]) -> None:
    lines = (json.dumps(item, separators=(",", ":")) + "\n" for item in sorted(records.items()))
    write_atomically(path, "".join(lines).encode())


def source_commit(root: Path) -> str:
    """The last commit that changed the library or its environments, with a digest of any change since."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", *SOURCES]
        return subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout.strip()

    try:
        commit, changed = git("log", "-1", "--abbrev=7", "--format=%h"), git("status", "--porcelain")
        changes = hashlib.sha256((changed + git("diff", "HEAD")).encode()).hexdigest()[:6]
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{commit}-dirty-{changes}" if changed else commit
