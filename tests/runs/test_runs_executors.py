import math
import multiprocessing
import os
import pickle
import signal
import time
from functools import partial

import pytest
import torch
from fixtures.troubled import wait_for

from voql_torch import VOQLError
from voql_torch.runs.executors import JobError, LocalExecutor, run_jobs
from voql_torch.runs.processes import JobProcess


def test_each_job_has_a_fresh_process_with_one_thread():
    jobs = {"a": os.getpid, "b": os.getpid, "c": os.getpid, "threads": torch.get_num_threads}
    results = dict(run_jobs(jobs, LocalExecutor(1), progress=False))
    assert list(results) == list(jobs)
    assert results.pop("threads") == 1
    assert len({os.getpid(), *results.values()}) == 4


def test_failures_come_back_as_values_and_stop_no_other_job(capsys):
    jobs = {
        "raises": partial(math.sqrt, -1),
        "exits": partial(os._exit, 3),
        "killed": partial(signal.raise_signal, signal.SIGKILL),
        "unpicklable": partial(open, os.devnull),
        "large": partial(bytes, 2_000_000),
    }
    results = dict(run_jobs(jobs, LocalExecutor(2)))
    assert results.pop("large") == bytes(2_000_000)
    assert all(isinstance(result, JobError) for result in results.values())
    assert str(results["raises"]).startswith("ValueError")
    assert "Traceback" in results["raises"].__notes__[0]
    assert str(results["exits"]) == "its process exited with code 3"
    assert str(results["killed"]) == "its process was killed by signal 9"
    assert "5/5" in capsys.readouterr().err


def test_leaving_early_ends_the_running_jobs():
    others = set(multiprocessing.active_children())
    results = run_jobs({"slow": signal.pause, "quick": os.getpid}, LocalExecutor(2), progress=False)
    assert next(results)[0] == "quick"
    children = set(multiprocessing.active_children()) - others
    results.close()
    assert children
    wait_for(lambda: not any(child.is_alive() for child in children))


def test_workers_must_be_positive():
    with pytest.raises(VOQLError, match="workers must be in"):
        LocalExecutor(0)


def test_a_job_is_stopped_through_a_pipe_where_signals_would_kill_it(monkeypatch):
    """As on Windows."""
    process = JobProcess(pickle.dumps(partial(time.sleep, 60)))
    monkeypatch.setattr("voql_torch.system.WINDOWS", True)
    process.terminate()
    process._process.join(30)
    assert process._process.exitcode == -signal.SIGTERM
