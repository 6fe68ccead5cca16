"""VOQL on three tiers of tasks, against its peers and its ablations, written to docs/benchmarks.md.

Each run is kept as it ends, in scripts/bench/results.jsonl or peers.jsonl, and only the missing ones are run.
First seeds and cheap rows go first, so the benchmark can be stopped at any time.
"""

import argparse
import os
import re
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
QUICK_ROWS = "^small/(CliffWalking|MountainCar|DoorKey-5x5)/"

# The numerical libraries read this when they load.
os.environ["OMP_NUM_THREADS"] = "1"

from bench.arguments import positive, setting  # noqa: E402
from bench.learners import run_voql  # noqa: E402
from bench.results import Results, source_commit  # noqa: E402
from bench.suites import OWN_SUITES, PEER_SUITES, ROWS, schedule  # noqa: E402
from bench.tasks import ALL_TASKS  # noqa: E402
from voql_torch import VOQLError  # noqa: E402
from voql_torch.runs.executors import DaskExecutor, JobError, LocalExecutor, run_jobs  # noqa: E402


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--suites",
        nargs="*",
        choices=[*OWN_SUITES, *PEER_SUITES],
        default=OWN_SUITES,
        help="default: all but the peers'. With no name, it only writes the report",
    )
    add("--only", default="", metavar="REGEX", help="the runs whose suite/task/method/seed has this in it")
    add(
        "--seeds",
        type=positive,
        metavar="N",
        help="the first N seeds of each row, in place of its own number",
    )
    add("--again", action="store_true", help="repeat finished runs")
    add("--list", action="store_true", help="print the runs to do and their estimated cost, and stop")
    add("--quick", action="store_true", help="VOQL on three tasks and one seed; only prints")
    add("--workers", type=positive, default=2, help="local processes (default: 2)")
    add("--scheduler", help="a Dask scheduler's address, in place of local processes")

    add = parser.add_argument_group("one run in this process, which is printed and not kept").add_argument
    add("--try", dest="tried", metavar="NAME", help="a task, or a row's suite/task/method")
    add("--seed", type=int, default=0, help="default: 0. The benchmark's own begin at 9,000")
    add("--set", type=setting, nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="of Config")
    add("--steps", type=positive, help="a task's (default: its budget)")
    add("--every", type=positive, help="steps between a task's evaluations; it then goes on once solved")
    return parser


def try_one(options: argparse.Namespace) -> None:
    name, settings = options.tried, dict(options.set)
    rows = {row.name: row for row in ROWS if row.suite in OWN_SUITES}
    if name in ALL_TASKS:
        steps = options.steps or ALL_TASKS[name].budget
        marks = [*range(options.every, steps, options.every), steps] if options.every else []
        record = run_voql(ALL_TASKS[name], steps, settings, options.seed, marks, verbose=True)
    elif name in rows:
        record = rows[name].run(rows[name].settings | settings, options.seed)
    else:
        raise VOQLError(f"{name!r} is no row of --list, and none of the tasks: {'; '.join(ALL_TASKS)}")
    print(brief(record), f"cpu_seconds_in_all={time.process_time():.0f}")


def brief(record: dict[str, Any]) -> str:
    return " ".join(f"{key}={value:g}" for key, value in record.items() if isinstance(value, int | float))


def run_all(options: argparse.Namespace) -> int:
    results = Results(ROOT / "scripts/bench")
    only, seeds = (QUICK_ROWS, 1) if options.quick else (options.only, options.seeds)
    runs = {
        name: (row, seed)
        for name, (row, seed) in schedule(options.suites, seeds).items()
        if re.search(only, name) and (options.again or options.quick or name not in results.records)
    }
    if options.list:
        seconds = Counter[str]()
        for name, (row, _) in runs.items():
            seconds[row.suite] += row.seconds
            print(f"{seconds.total() / 60:6.1f} min  {name}")
        print(", ".join(f"{suite} {total / 60:.0f} min" for suite, total in seconds.items()))
        return 0

    executor = DaskExecutor(options.scheduler) if options.scheduler else LocalExecutor(options.workers)
    commit, failures = source_commit(ROOT), 0
    jobs = {name: row.job(seed) for name, (row, seed) in runs.items()}
    for name, record in run_jobs(jobs, executor, progress=False):
        if isinstance(record, JobError):
            failures += 1
            print(f"{name} failed: {record}", *getattr(record, "__notes__", ()), sep="\n", file=sys.stderr)
            continue
        print(name, brief(record), flush=True)
        if not options.quick:
            results.add(name, record if runs[name][0].suite in PEER_SUITES else record | {"commit": commit})
    if not options.quick:
        from bench.report import write_report

        write_report(Results(results.folder), ROOT / "docs")
    return int(failures > 0)


def main() -> int:
    parser = make_parser()
    options = parser.parse_args()
    if not options.tried and (options.set or options.steps or options.every or options.seed):
        parser.error("--seed, --set, --steps and --every go with --try")
    try:
        if not options.tried:
            return run_all(options)
        try_one(options)
    except (VOQLError, re.error) as error:
        parser.exit(2, f"error: {error}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
