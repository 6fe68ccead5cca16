import math
import multiprocessing
import os
import signal
from functools import partial

import pytest
import torch
from fixtures.troubled import wait_for

from voql_torch import VOQLError
from voql_torch.runs.executors import JobError, LocalExecutor, run_jobs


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
