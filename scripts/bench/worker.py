"""A process that imports one version of the library once, and answers each line of input with a run."""

import ast
import json
import os
import sys
import threading
import time
import traceback
from queue import SimpleQueue
from typing import Any

from bench.quick import Protocol


def answer(request: dict[str, Any]) -> dict[str, Any]:
    """A `refusal` would meet every run of this version with these settings. An `error` is this run's."""
    try:
        from bench.curves import make_config, run_curve

        make_config(request["settings"])
    except Exception as error:
        return {"refusal": f"{type(error).__name__}: {error}"}
    start = time.process_time()
    try:
        record = run_curve(Protocol(**request["protocol"]), request["settings"], request["seed"])
    except Exception:
        return {"error": traceback.format_exc()}
    return record | {"seconds_in_all": time.process_time() - start}


def _listen(requests: SimpleQueue[str]) -> None:
    """The input ends when the comparison does, however it was stopped. A run under way ends with it."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def main() -> None:
    # Some environments print, so the answers get a descriptor of their own.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests = SimpleQueue[str]()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        print(json.dumps(answer(ast.literal_eval(requests.get()))), file=answers, flush=True)


if __name__ == "__main__":
    main()
