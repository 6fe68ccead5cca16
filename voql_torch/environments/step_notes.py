"""What is stored with a step for its reward under another goal: parts of its `info`, and its cost."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voql_torch.data.store import Array


@dataclass(frozen=True)
class NoteLimits:
    largest_entry: int = 256
    """An entry of `info` with more numbers than this is not stored."""


LIMITS = NoteLimits()
_COST = "voql/cost"


@dataclass
class Notes:
    """The layout of the store's `info` column. Each entry is a flag that it is there, and then its numbers.

    Entries are only ever added at the end, so older rows keep their meaning when they are padded with zeros.
    """

    shapes: dict[str, list[int]] = field(default_factory=dict)
    dtypes: dict[str, str] = field(default_factory=dict)
    """Those of the first values. A later value that does not fit its entry's comes back as float64."""

    def lacking(self, info: Mapping[str, Any]) -> dict[str, Any]:
        """The entries that could be stored, and are not."""
        return {key: value for key, value in info.items() if key not in self.shapes and _is_numeric(value)}

    def add(self, entries: Mapping[str, Any]) -> None:
        for key, value in entries.items():
            self.shapes[key] = list(np.shape(value))
            self.dtypes[key] = np.asarray(value).dtype.name

    def packed(self, info: Mapping[str, Any], cost: float = 0.0) -> Array | None:
        if cost:
            self.shapes.setdefault(_COST, [])
        parts = []
        for key, shape in self.shapes.items():
            value: Any = cost if key == _COST else info.get(key)
            there = _is_numeric(value) and list(np.shape(value)) == shape
            parts.append(np.append(float(there), np.ravel(value) if there else np.zeros(shape)))
        return np.concatenate(parts) if parts else None

    def info(self, row: Array | None) -> dict[str, Any]:
        info = {}
        for key, columns in self._columns().items():
            if key != _COST and row is not None and columns.stop <= len(row) and row[columns.start - 1]:
                values = row[columns].reshape(self.shapes[key])
                with np.errstate(invalid="ignore"):
                    own = values.astype(self.dtypes.get(key, "float64"))
                info[key] = (own if (own == values).all() else values.copy())[()]
        return info

    def infos(self, rows: Array) -> Any:
        """An array of dicts, as Stable-Baselines3 passes with a batch of goals."""
        if self.shapes.keys() <= {_COST}:
            return np.full(len(rows), {})
        return np.array([self.info(row) for row in rows])

    def costs(self, rows: Array) -> Array:
        columns = self._columns().get(_COST)
        if columns is None or columns.stop > rows.shape[1]:
            return np.zeros(len(rows))
        return rows[:, columns.start]

    def _columns(self) -> dict[str, slice]:
        columns, end = {}, 0
        for key, shape in self.shapes.items():
            columns[key] = slice(end + 1, end := end + 1 + math.prod(shape))
        return columns


def _is_numeric(value: Any) -> bool:
    plain = isinstance(value, numbers.Real | np.bool_ | np.ndarray)
    return plain and np.asarray(value).dtype.kind in "biuf" and np.size(value) <= LIMITS.largest_entry
