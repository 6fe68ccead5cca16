"""Does the runs that a cache lacks, on long-lived workers, and keeps each as it ends."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from selectors import EVENT_READ, DefaultSelector
from typing import Any

from filelock import FileLock, Timeout

from bench.quick import Protocol
from bench.results import Record
from bench.sources import digest, task_digest
from voql_torch import VOQLError
from voql_torch.files import write_atomically

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
POLL_SECONDS = 1.0
"""How often it looks for a run that another comparison is doing."""
LAST_OUTPUT = 2000
"""The characters of a dead worker's output that are shown."""


@dataclass(frozen=True)
class Run:
    library: Path
    """A frozen copy, which is named for its content."""
    settings: dict[str, Any]
    protocol: Protocol
    seed: int

    @cached_property
    def key(self) -> str:
        rest = digest((task_digest(self.protocol), sorted(self.settings.items())))
        return f"{self.library.name}/{rest}-{self.seed}"


class Cache:
    """A file for each finished run. Several comparisons may share it, and none repeats another's run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, run: Run) -> Path:
        return self.folder / "runs" / f"{run.key}.json"

    def get(self, run: Run) -> Record | None:
        """A damaged file counts as missing."""
        try:
            return json.loads(self._path(run).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def put(self, run: Run, record: Record) -> None:
        about = {"task": run.protocol.name, "settings": repr(run.settings), "seed": run.seed}
        write_atomically(self._path(run), json.dumps(about | record).encode())

    def reserve(self, run: Run) -> FileLock | None:
        """None if another comparison is doing the run. A lock ends with its process."""
        path = self.folder / "locks" / run.key
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return None
        return lock


class Worker:
    def __init__(self, library: Path, harness: Path) -> None:
        self.library = library
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bench.worker"],
            env=os.environ | ONE_THREAD | {"PYTHONPATH": f"{library}{os.pathsep}{harness}"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            bufsize=0,
        )
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests, self.answers = self._process.stdin, self._process.stdout

    def send(self, run: Run) -> None:
        request = {"protocol": asdict(run.protocol), "settings": run.settings, "seed": run.seed}
        # If it has died, `receive` says so.
        with suppress(BrokenPipeError):
            self._requests.write(f"{request!r}\n".encode())

    def receive(self) -> Record:
        if (line := self.answers.readline()).endswith(b"\n"):
            return json.loads(line)
        code = self._process.wait()
        self._output.seek(0)
        output = self._output.read().decode(errors="replace")[-LAST_OUTPUT:]
        return {"error": f"{output}its process ended with code {code}"}

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for file in (self._requests, self.answers, self._output):
            file.close()


class Pool:
    """Runs up to `workers` at once, with the tasks and environments that are frozen in `harness`."""

    def __init__(self, cache: Cache, harness: Path, workers: int) -> None:
        self._cache, self._harness, self._workers = cache, harness, workers
        self._idle: list[Worker] = []
        self._busy = DefaultSelector()

    def run(self, runs: Iterable[Run]) -> Generator[tuple[Run, Record], None, None]:
        """Yields each run as it ends. A failed one has an `error`, is not kept, and stops no other."""
        waiting = {run.key: run for run in runs}
        try:
            while waiting or self._busy.get_map():
                yield from self._start(waiting)
                if waiting or self._busy.get_map():
                    yield from self._collect()
        finally:
            for key in list(self._busy.get_map().values()):
                worker, _, lock = self._busy.unregister(key.fileobj).data
                worker.close()
                lock.release()
            while self._idle:
                self._idle.pop().close()

    def _start(self, waiting: dict[str, Run]) -> Generator[tuple[Run, Record], None, None]:
        """Yields those that another comparison has finished meanwhile."""
        for run in list(waiting.values()):
            if len(self._busy.get_map()) == self._workers:
                return
            if (lock := self._cache.reserve(run)) is None:
                continue
            del waiting[run.key]
            if (record := self._cache.get(run)) is not None:
                lock.release()
                yield run, record
                continue
            worker = self._worker_for(run.library)
            self._busy.register(worker.answers, EVENT_READ, (worker, run, lock))
            worker.send(run)

    def _worker_for(self, library: Path) -> Worker:
        for worker in self._idle:
            if worker.library == library:
                self._idle.remove(worker)
                return worker
        return Worker(library, self._harness)

    def _collect(self) -> Generator[tuple[Run, Record], None, None]:
        for key, _ in self._busy.select(POLL_SECONDS):
            worker, run, lock = key.data
            record = worker.receive()
            if "refusal" in record:
                raise VOQLError(f"a version cannot run with the settings {run.settings}: {record['refusal']}")
            if "error" not in record:
                self._cache.put(run, record)
            self._busy.unregister(key.fileobj)
            lock.release()
            if "error" in record:
                worker.close()
            else:
                self._idle.append(worker)
            yield run, record
