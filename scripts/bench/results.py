"""Finished runs, one JSON line each."""

import json
from pathlib import Path
from typing import Any

from voql_torch.files import write_atomically

Record = dict[str, Any]


class Results:
    def __init__(self, path: Path) -> None:
        self.path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self.records: dict[str, Record] = {name: record for name, record in map(json.loads, lines)}

    def add(self, name: str, record: Record) -> None:
        self.records[name] = json.loads(
            json.dumps(record), parse_float=lambda text: float(f"{float(text):.6g}")
        )
        lines = (json.dumps(item, separators=(",", ":")) + "\n" for item in sorted(self.records.items()))
        write_atomically(self.path, "".join(lines).encode())

    def of(self, suite: str, task: str, method: str) -> list[Record]:
        """One record for each seed."""
        prefix = f"{suite}/{task}/{method}/"
        return [record for name, record in sorted(self.records.items()) if name.startswith(prefix)]
