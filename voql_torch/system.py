"""What differs between operating systems. The Windows branches have never been run on Windows."""

import ctypes
import os
import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path

WINDOWS = sys.platform == "win32"
PROCESS_BYTES = 350e6
"""What Python and torch take before there is any data."""
MACHINE_SHARE = 0.75
"""Of the machine's memory, a run may take this much by default."""


def quoted(path: str | os.PathLike[str]) -> str:
    """A path as one word of a command that the user can paste into this system's shell."""
    text = os.fspath(path)
    text = os.path.join(os.curdir, text) if text.startswith("-") else text
    if not WINDOWS:
        return shlex.quote(text)
    # cmd.exe does not know single quotes, and no Windows path holds a double one.
    return text if re.fullmatch(r"[\w.:/\\+-]+", text) else f'"{text}"'


def machine_bytes() -> float:
    """The memory of the machine or of its container, or infinity if that is unknown."""
    limits = [float("inf")]
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            limits.append(1024 * kilobytes.value)
    else:
        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
