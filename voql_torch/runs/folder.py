"""The files of one run."""

import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from voql_torch.errors import VOQLError
from voql_torch.files import write_atomically
from voql_torch.runs.settings import RunSettings

EVENT_FILES = "events.out.tfevents.*"


@dataclass(frozen=True)
class Result:
    """How a run ended, with its closing evaluation."""

    steps: int
    episodes: int
    reached_target: bool
    mean_return: float
    std_return: float

    def completes(self, settings: RunSettings) -> bool:
        schedule = settings.schedule
        return self.steps >= schedule.steps or (self.reached_target and schedule.target_return is not None)


class RunFolder:
    """It holds config.toml from the start, and result.json only while nothing is left to train."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.config = self.path / "config.toml"
        self.checkpoint = self.path / "checkpoint.safetensors"
        self._result, self._lock = self.path / "result.json", self.path / ".lock"

    @classmethod
    def unused(cls, settings: RunSettings) -> "RunFolder":
        """A new folder under ./runs, named for the environment and the seed."""
        name = f"{folder_name(settings.env)}-seed-{settings.seed}"
        for count in itertools.count(1):
            folder = cls(Path("runs", name if count == 1 else f"{name}-{count}"))
            with suppress(FileExistsError):
                folder.path.mkdir(parents=True)
                break
        return folder

    def holds_run(self) -> bool:
        return self.config.exists() or self.checkpoint.exists() or any(self.path.glob(EVENT_FILES))

    def settings(self) -> RunSettings:
        if not self.config.is_file():
            cause = "it has no config.toml" if self.path.is_dir() else "there is no such folder"
            raise VOQLError(f"{self.path} is not a run: {cause}")
        return RunSettings.read(self.config)

    def write_settings(self, settings: RunSettings) -> None:
        """Also marks the run as unfinished."""
        self._result.unlink(missing_ok=True)
        write_atomically(self.config, settings.to_toml().encode())

    def result(self) -> Result | None:
        """None if the run is unfinished. A result that cannot be read is made again by resuming."""
        try:
            return Result(**json.loads(self._result.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def write_result(self, result: Result) -> None:
        write_atomically(self._result, json.dumps(asdict(result), indent=2).encode() + b"\n")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder and keeps other processes out. The system frees the lock if this one dies."""
        lock = FileLock(self._lock)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            raise VOQLError(f"another process is training in {self.path}: wait for it, or stop it") from None
        except OSError as error:
            raise VOQLError(f"cannot use {self.path} as a run folder: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def drop_events(self) -> None:
        for file in self.path.glob(EVENT_FILES):
            file.unlink()

    def discard(self) -> None:
        """Removes a run that never began, and the folder unless it holds other files."""
        with suppress(OSError):
            self.drop_events()
            self.config.unlink()
            self._lock.unlink(missing_ok=True)
            self.path.resolve().rmdir()

    def pack(self) -> dict[str, bytes]:
        """The run's files by name, to send to another machine."""
        files = (self.config, *self.path.glob(EVENT_FILES), self.checkpoint, self._result)
        return {file.name: file.read_bytes() for file in files if file.is_file()}

    def unpack(self, files: Mapping[str, bytes]) -> None:
        """Replaces the run's files with those from `pack`, whose order leaves a valid run at each moment."""
        self._result.unlink(missing_ok=True)
        for name, data in files.items():
            write_atomically(self.path / Path(name).name, data)
        for file in self.path.glob(EVENT_FILES):
            if file.name not in files:
                file.unlink()


def folder_name(text: str) -> str:
    """`text` without the characters that a shell or some file system treats specially."""
    return re.sub(r"[^\w.,=+-]+", "-", text).strip("-.")
