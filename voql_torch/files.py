"""Writing files so that none is lost: each is the old one or the new one whenever the process dies."""

import errno
import itertools
import os
import re
import time
from contextlib import suppress
from pathlib import Path

from voql_torch import system

EVENT_FILES = "events.out.tfevents.*"
_OWN_EVENT_FILE = re.compile(r"events\.out\.tfevents\.\d+\.voql\.\d{6}")
_WAITS = (0.05, 0.2, 0.5, 1.0)


def make_folder(path: str | os.PathLike[str]) -> None:
    """Also its parents, and the target of a link that leads nowhere yet."""
    Path(os.path.realpath(path)).mkdir(parents=True, exist_ok=True)


def own_event_files(folder: Path) -> list[Path]:
    """Those that this library wrote. No other is ever cut, moved or removed."""
    return sorted(path for path in folder.glob(EVENT_FILES) if _OWN_EVENT_FILE.fullmatch(path.name))


def discard_path(folder: Path) -> Path:
    """An unused name for events that are set aside, which TensorBoard does not read."""
    return next(path for n in itertools.count(1) if not os.path.lexists(path := folder / f"discarded.{n}"))


def write_atomically(path: str | os.PathLike[str], *pieces: bytes | memoryview) -> None:
    """Creates missing folders. A killed write leaves `.NAME.partial`, which the next write replaces."""
    target = Path(path).resolve()
    partial = target.parent / f".{target.name}.partial"
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "it is a folder or a device, not a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}, which is unchanged: {error.strerror}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another program has the target open, as a virus scanner briefly does."""
    for seconds in _WAITS if system.WINDOWS else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)
