"""Runs named jobs on this machine or on a Dask cluster, each in a fresh process with one thread."""

import multiprocessing
import os
import pickle
from collections import deque
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from multiprocessing.connection import wait
from typing import Any, Protocol, TypeVar

from tqdm.auto import tqdm

from voql_torch import system
from voql_torch.checks import PositiveInt, coerce
from voql_torch.errors import VOQLError
from voql_torch.runs.processes import JobError, JobProcess

__all__ = ["DaskExecutor", "Executor", "JobError", "LocalExecutor", "run_jobs"]

T = TypeVar("T")
Jobs = Mapping[str, Callable[[], T]]
Results = Generator[tuple[str, T | JobError], None, None]


class Executor(Protocol):
    shares_disk: bool
    """Whether a job sees the caller's files."""

    def run(self, jobs: Jobs[T]) -> Results[T]:
        """Yields each job's name with its return value or its failure, as they finish."""


def run_jobs(jobs: Jobs[T], executor: Executor | None = None, progress: bool = True) -> Results[T]:
    """Yields (name, return value or JobError) as the jobs finish. A failure does not stop the others.

    Jobs and their results must be picklable, as `functools.partial` of a module's function is. A script that
    calls this needs the `if __name__ == "__main__":` guard.
    """
    if not jobs:
        return
    failed = 0
    with (
        closing((executor or LocalExecutor()).run(jobs)) as results,
        tqdm(total=len(jobs), unit="run", disable=not progress, smoothing=0) as bar,
    ):
        for name, result in results:
            if isinstance(result, JobError):
                failed += 1
                bar.set_postfix(failed=failed, refresh=False)
            bar.update()
            yield name, result


class LocalExecutor:
    """Runs `workers` jobs at a time, in the order given. By default one for each core."""

    shares_disk = True

    def __init__(self, workers: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.workers = coerce("workers", workers, PositiveInt | None) or cores
        if system.WINDOWS:
            self.workers = min(self.workers, 61)  # It can wait for no more pipes at once.

    def run(self, jobs: Jobs[T]) -> Results[T]:
        waiting = deque((name, pickle.dumps(job)) for name, job in jobs.items())
        running: dict[Any, tuple[str, JobProcess]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self.workers:
                    name, job = waiting.popleft()
                    process = JobProcess(job)
                    running[process.pipe] = name, process
                for pipe in wait(list(running)):
                    name, process = running.pop(pipe)
                    yield name, process.result()
        finally:
            _stop([process for _, process in running.values()])


class DaskExecutor:
    """Runs a job on each thread of a cluster's workers. If a worker dies, its jobs start again elsewhere."""

    shares_disk = False

    def __init__(self, address: str) -> None:
        self.address = address

    def run(self, jobs: Jobs[T]) -> Results[T]:
        try:
            from distributed import Client
        except ImportError as error:
            raise VOQLError("a scheduler needs Dask: pip install distributed") from error
        try:
            client = Client(self.address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise VOQLError(f"cannot reach a Dask scheduler at {self.address}: {error}") from error
        return self._results(client, jobs)

    @staticmethod
    def _results(client: Any, jobs: Jobs[T]) -> Results[T]:
        import cloudpickle
        from distributed import as_completed

        with client:
            names = {
                client.submit(_run_on_worker, cloudpickle.dumps(job), pure=False): name
                for name, job in jobs.items()
            }
            for future in as_completed(list(names), loop=client.loop):
                try:
                    result = future.result()
                except Exception as error:
                    result = JobError.of(error)
                yield names.pop(future), result
                future.release()


def _run_on_worker(job: bytes) -> Any:
    # A nanny starts its worker as a daemon, which multiprocessing forbids to have children.
    multiprocessing.current_process().daemon = False
    return JobProcess(job).result()


def _stop(processes: list[JobProcess]) -> None:
    """Lets them save and end, unless the wait is interrupted too."""
    try:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join()
    finally:
        for process in processes:
            process.kill()
