"""What the steps have shown of the task's inputs. It outlives steps that are evicted or forgotten."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Seen(NamedTuple):
    masked: bool
    """Whether a mask has forbidden something."""
    varied: NDArray[np.bool_]
    """For each entry of a row, whether two observations that were stored together have differed in it."""
    example: NDArray[Any] | None
    """The latest observation's row, if there has been one."""

    @staticmethod
    def nothing(row_length: int) -> "Seen":
        return Seen(False, np.zeros(row_length, bool), None)

    def including(self, rows: NDArray[Any], masks: NDArray[np.bool_]) -> "Seen":
        if not len(rows):
            return self
        varied = self.varied | (rows.min(0) != rows.max(0))
        return Seen(self.masked or not masks.all(), varied, rows[-1].copy())
