"""One job in one fresh process with one thread."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from voql_torch import system

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PRELOAD = ["voql_torch.training.voql", "voql_torch.logs.logger"]
_STARTING = threading.Lock()


class JobError(Exception):
    """A job raised or died. The message is one line, and `__notes__` holds the traceback if there is one."""

    @classmethod
    def of(cls, error: BaseException) -> "JobError":
        failure = cls(f"{type(error).__name__}: {error}".partition("\n")[0])
        failure.add_note("".join(traceback.format_exception(error)))
        return failure


class JobProcess:
    """Starts a pickled callable. Processes are forked from a server that has imported torch once."""

    def __init__(self, job: bytes) -> None:
        context: Any = multiprocessing.get_context("spawn" if system.WINDOWS else "forkserver")
        if not system.WINDOWS:
            context.set_forkserver_preload(_PRELOAD)
        requests, self._requests = context.Pipe(duplex=False)
        self.pipe, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(job, sender, requests), daemon=True)
        with _STARTING, sender, requests:
            # The numerical libraries read these when they load, which is at the first start.
            before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
            os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
            try:
                self._process.start()
            finally:
                for name in _THREAD_VARIABLES:
                    del os.environ[name]
                os.environ.update(before)

    def result(self) -> Any:
        """Waits for the job's return value, or a JobError."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            code = self._process.exitcode
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            return JobError(f"its process {how}")
        except Exception as error:
            return JobError.of(error)
        finally:
            self.pipe.close()

    def join(self) -> None:
        self._process.join()

    def terminate(self) -> None:
        """Sends SIGTERM, on which a training job saves. Its result is dropped."""
        self.pipe.close()
        if system.WINDOWS:
            # There a signal from outside ends a process at once, so the job is asked to signal itself.
            with suppress(OSError):
                self._requests.send_bytes(b"stop")
        else:
            self._process.terminate()

    def kill(self) -> None:
        self._process.kill()


def _work(job: bytes, sender: Connection, requests: Connection) -> None:
    # Ctrl-C reaches every process of a terminal. The parent decides what follows.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The parent ends its daemons when it exits, but this one may have children: a vector environment does.
    multiprocessing.current_process().daemon = False
    threading.Thread(target=_end_when_asked, args=(requests,), daemon=True).start()
    try:
        result = pickle.dumps(pickle.loads(job)())
    except Exception as error:
        result = pickle.dumps(JobError.of(error))
    try:
        sender.send_bytes(result)
    except OSError:
        sys.exit(1)


def _end_when_asked(requests: Connection) -> None:
    """Or when the parent has ended."""
    try:
        requests.recv_bytes()
    except (EOFError, OSError):
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
    if system.WINDOWS:
        signal.raise_signal(signal.SIGTERM)
    else:
        os.kill(os.getpid(), signal.SIGTERM)
