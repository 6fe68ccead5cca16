"""Writing a file so that it is the old one or the new one, whole, whenever the process dies."""

import errno
import os
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Creates missing folders. A killed write leaves `.NAME.partial`, which the next write replaces."""
    target = Path(path).resolve()
    partial = target.parent / f".{target.name}.partial"
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "it is a folder or a device, not a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}, which is unchanged: {error.strerror}") from error
    finally:
        with suppress(OSError):
            partial.unlink()
