"""Writing a file so that it is the old one or the new one, whole, whenever the process dies."""

import os
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Creates missing folders. A killed write leaves `.NAME.partial`, which the next write replaces."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}, which is unchanged: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)
