"""Messages for the terminal, one line each."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


def notify(message: object) -> None:
    """Writes to standard error, above any progress bar."""
    plain = re.sub(r"\x1b\[[\d;]*m(WARN: )?", "", str(message))
    tqdm.write(f"voql: {' '.join(plain.split())}", file=sys.stderr)


@contextmanager
def short_warnings(prefix: str = "") -> Iterator[None]:
    """Shows each warning once, without its source line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            notify(f"warning: {prefix}{message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
