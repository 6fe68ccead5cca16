"""Keeps standard output for the command's own result."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any


@contextmanager
def others_to_stderr() -> Iterator[None]:
    """Diverts what an environment prints, from Python, from C or from a child process."""
    _flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(original, 1)
        os.close(original)


def show(data: dict[str, Any], text: str, as_json: bool) -> None:
    print(json.dumps(data) if as_json else text, flush=True)


def spread(mean: float, std: float) -> str:
    """Equal returns show a deviation of 0, and not of their rounding error."""
    return f"{mean:.4g} ± {std if std > 1e-12 * abs(mean) else 0:.3g}"


def _flush() -> None:
    for stream in (sys.stdout, sys.__stdout__):
        if stream is not None:
            stream.flush()
