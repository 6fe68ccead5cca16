"""VOQL on every family of tasks, beside its rivals and its ablations, written to docs/benchmarks.md.

Each run is kept as it ends, in scripts/bench/results.jsonl or peers.jsonl, and only the missing ones are run.
First seeds go first, so the benchmark can be stopped at any time, and still writes its page.
"""

import argparse
import os
import re
import signal
import sys
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
QUICK_ROWS = "/(CliffWalking|MountainCar|DoorKey-5x5)/default/"
INTERRUPTED = 130

# The numerical libraries read this when they load.
os.environ["OMP_NUM_THREADS"] = "1"

from bench.arguments import positive, setting  # noqa: E402
from bench.learners import run_voql  # noqa: E402
from bench.results import PEER_SUITES, Results, source_commit  # noqa: E402
from bench.standings import short_of_time, with_enough_time  # noqa: E402
from bench.suites import OWN_SUITES, ROWS, Run, in_order, runs_of  # noqa: E402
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
        help="default: all but the rivals'. With no name, it only writes the report",
    )
    add("--only", default="", metavar="REGEX", help="the runs whose suite/task/method/seed has this in it")
    add(
        "--seeds",
        type=positive,
        metavar="N",
        help="the first N seeds of each row, in place of its own number",
    )
    add("--full", action="store_true", help="with more seeds and the remaining long tasks")
    add("--anew", action="store_true", help="drop VOQL's kept runs if they are of another version")
    add("--again", action="store_true", help="repeat finished runs")
    add(
        "--top-up",
        action="store_true",
        help="run only the rivals that are missing, or had less CPU time than VOQL",
    )
    add("--list", action="store_true", help="print the runs to do and their estimated cost, and stop")
    add("--quick", action="store_true", help="VOQL on three tasks and one seed; only prints")
    add("--workers", type=positive, default=2, help="local processes (default: 2)")
    add("--scheduler", help="a Dask scheduler's address, in place of local processes")

    add = parser.add_argument_group("one run in this process, which is printed and not kept").add_argument
    add("--try", dest="tried", metavar="NAME", help="a task, or a row's suite/task/method")
    add("--seed", type=int, default=0, help="default: 0. The benchmark's own begin at 1,000")
    add("--set", type=setting, nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="of Config")
    add("--steps", type=positive, help="a task's (default: its budget)")
    add(
        "--every",
        type=positive,
        help="also evaluate a task at multiples of this, and go on once it is solved",
    )
    return parser


def try_one(options: argparse.Namespace) -> None:
    name, settings = options.tried, dict(options.set)
    rows = {row.name: row for row in ROWS if row.suite in OWN_SUITES}
    if name in ALL_TASKS:
        steps = options.steps or ALL_TASKS[name].budget
        marks = [*range(options.every, steps, options.every), steps] if options.every else []
        record = run_voql(
            ALL_TASKS[name], steps, settings, options.seed, marks, max(marks, default=0), verbose=True
        )
    elif name in rows:
        record = rows[name].run(rows[name].settings | settings, options.seed)
    else:
        raise VOQLError(f"{name!r} is no row of --list, and none of the tasks: {'; '.join(ALL_TASKS)}")
    print(brief(record), f"cpu_seconds_in_all={time.process_time():.0f}")


def brief(record: dict[str, Any]) -> str:
    return " ".join(f"{key}={value:g}" for key, value in record.items() if isinstance(value, int | float))


def chosen_runs(options: argparse.Namespace, results: Results, commit: str) -> list[Run]:
    if options.quick:
        return [run for run in runs_of(OWN_SUITES, seeds=1) if re.search(QUICK_ROWS, run.name)]
    if options.top_up:
        missing = [run for run in runs_of(PEER_SUITES) if run.name not in results.rivals]
        runs = [*short_of_time(results), *(with_enough_time(run, results) for run in missing)]
    else:
        finished = results.records if results.commit == commit else results.rivals
        runs = runs_of(options.suites, options.seeds, options.full)
        runs = [run for run in runs if options.again or run.name not in finished]
    return in_order([run for run in runs if re.search(options.only, run.name)])


def print_costs(runs: list[Run]) -> None:
    seconds = defaultdict[str, float](float)
    for run in runs:
        seconds[run.row.suite] += run.row.seconds
        print(f"{sum(seconds.values()) / 60:6.1f} min  {run.name}")
    print(", ".join(f"{suite} {total / 60:.1f} min" for suite, total in seconds.items()))


def execute(runs: list[Run], options: argparse.Namespace, results: Results, commit: str) -> int:
    """Returns the exit code."""
    executor = DaskExecutor(options.scheduler) if options.scheduler else LocalExecutor(options.workers)
    rivals, code = {run.name for run in runs if run.row.is_rival}, 0
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with closing(run_jobs({run.name: run.job for run in runs}, executor, progress=False)) as ended:
            for count, (name, record) in enumerate(ended, 1):
                if isinstance(record, JobError):
                    code, notes = 1, getattr(record, "__notes__", ())
                    print(f"{name} failed: {record}", *notes, sep="\n", file=sys.stderr)
                    continue
                if not options.quick:
                    results.add(name, record if name in rivals else record | {"commit": commit})
                print(f"{count}/{len(runs)}", name, brief(record), flush=True)
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    return code


def run_all(options: argparse.Namespace) -> int:
    results, commit = Results(ROOT / "scripts/bench"), source_commit(ROOT)
    runs = chosen_runs(options, results, commit)
    if options.list:
        print_costs(runs)
        return 0
    if options.quick:
        return execute(runs, options, results, commit)
    if results.commit not in (None, commit) and not all(run.row.is_rival for run in runs):
        if not options.anew:
            raise VOQLError(
                f"the kept runs are of {results.commit}, and the library is now {commit}. Versions are never "
                "mixed: give --anew to drop those runs, or check out their commit to add to them"
            )
        results.drop_own()
    code = execute(runs, options, results, commit)

    from bench.report import write_report

    results = Results(results.folder)
    write_report(results, ROOT)
    if short := [run.name for run in short_of_time(results)]:
        print("These had less CPU time than VOQL, and --top-up reruns them:", *short, sep="\n  ")
    return code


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
