"""The files of one run."""

import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from voql_torch.errors import VOQLError
from voql_torch.files import EVENT_FILES, discard_path, make_folder, own_event_files, write_atomically
from voql_torch.runs.settings import RunSettings
from voql_torch.system import quoted


@dataclass(frozen=True)
class Result:
    """How a run ended, with its closing evaluation."""

    steps: int
    episodes: int
    reached_target: bool
    mean_return: float
    std_return: float
    outlook: str | None = None
    """If it ended unsolved: "unrewarded", "early", "improving" or "flat"."""
    success_rate: float | None = None
    """If the environment reports success."""
    solved: bool | None = None
    """None if nothing says what solves the task."""
    findings: list[dict[str, Any]] = field(default_factory=list)
    """Each has a `name`, a `text`, the `advice` and, if that is to train longer, the `settings` for it."""

    def completes(self, settings: RunSettings) -> bool:
        schedule = settings.schedule
        return self.steps >= schedule.steps or (self.reached_target and bool(schedule.targets))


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
        try:
            make_folder("runs")
        except OSError as error:
            raise VOQLError(f"cannot use ./runs as a folder ({error.strerror}): give --out") from error
        for count in itertools.count(1):
            folder = cls(Path("runs", name if count == 1 else f"{name}-{count}"))
            with suppress(FileExistsError):
                folder.path.mkdir()
                break
        return folder

    def holds_run(self) -> bool:
        return self.config.exists() or self.checkpoint.exists() or any(self.path.glob(EVENT_FILES))

    def check_free(self) -> None:
        """For a new run."""
        path = quoted(self.path)
        if self.holds_run():
            raise VOQLError(f"{path} already holds a run: go on with `voql resume {path}`, or change --out")
        if self._result.exists():
            raise VOQLError(f"{path} holds a {self._result.name}, which a run would replace: change --out")

    def check_checkpoint(self) -> None:
        """A finished run has one, and without it could only begin again."""
        if self._result.exists() and not self.checkpoint.exists():
            raise VOQLError(
                f"{self.path} is a finished run, but its {self.checkpoint.name} is gone: put that back, or "
                f"train anew in another folder with `voql train --config {quoted(self.config)}`"
            )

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
            make_folder(self.path)
            lock.acquire(timeout=0)
        except Timeout:
            raise VOQLError(f"another process is training in {self.path}: wait for it, or stop it") from None
        except OSError as error:
            raise VOQLError(f"cannot use {self.path} as a run folder: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def set_events_aside(self) -> list[Path]:
        """Renames the run's event files so that TensorBoard ignores them, and returns their new paths."""
        return [file.rename(discard_path(self.path)) for file in own_event_files(self.path)]

    def discard(self) -> None:
        """Removes a run that never began. The caller holds the lock."""
        with suppress(OSError):
            for file in own_event_files(self.path):
                file.unlink()
            self.config.unlink()

    def remove_if_empty(self) -> None:
        """After the lock is released, since Windows cannot remove a file that is open."""
        with suppress(OSError):
            self._lock.unlink(missing_ok=True)
            self.path.resolve().rmdir()

    def pack(self) -> dict[str, bytes]:
        """The run's files by name, to send to another machine."""
        events = (*self.path.glob("discarded.*"), *own_event_files(self.path))
        files = (self.config, *events, self.checkpoint, self._result)
        return {file.name: file.read_bytes() for file in files if file.is_file()}

    def unpack(self, files: Mapping[str, bytes]) -> None:
        """Replaces the run's files with those from `pack`, whose order leaves a valid run at each moment."""
        self._result.unlink(missing_ok=True)
        for name, data in files.items():
            write_atomically(self.path / Path(name).name, data)
        for file in own_event_files(self.path):
            if file.name not in files:
                file.unlink()  # It has come back as a discarded file.


def folder_name(text: str) -> str:
    """`text` without the characters that a shell or some file system treats specially."""
    return re.sub(r"[^\w.,=+-]+", "-", text).strip("-.")
