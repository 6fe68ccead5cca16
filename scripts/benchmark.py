"""VOQL against its peers, its ablations and its costs, written to docs/benchmarks.md.

Finished runs are kept in scripts/bench/results.jsonl, and only the missing ones are run.
"""

import argparse
import sys
from itertools import chain
from pathlib import Path

from bench.results import Results
from bench.suites import ALONE, SEEDS, SUITES, jobs
from voql_torch.runs.executors import DaskExecutor, JobError, LocalExecutor, run_jobs

ROOT = Path(__file__).resolve().parent.parent
QUICK_TASKS = ("CliffWalking", "MountainCar", "DoorKey-5x5")
NOT_REPEATED = ("peers", "rivals")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--suites", nargs="*", choices=list(SUITES), default=list(SUITES), help="none: only the report"
    )
    parser.add_argument(
        "--again", action="store_true", help="repeat finished runs, except the peers' and rivals'"
    )
    parser.add_argument("--quick", action="store_true", help="VOQL on three tasks and one seed; only prints")
    parser.add_argument("--workers", type=int, help="local processes (default: one for each core)")
    parser.add_argument("--scheduler", help="a Dask scheduler's address, in place of local processes")
    options = parser.parse_args()

    results = Results(ROOT / "scripts/bench/results.jsonl")
    if options.quick:
        names = [f"voql/{task}/voql/{SEEDS[0]}" for task in QUICK_TASKS]
        wanted = {name: jobs("voql")[name] for name in names}
    else:
        wanted = {
            name: job
            for suite in options.suites
            for name, job in jobs(suite).items()
            if name not in results.records or (options.again and suite not in NOT_REPEATED)
        }
    executor = DaskExecutor(options.scheduler) if options.scheduler else LocalExecutor(options.workers)
    alone = {name: wanted.pop(name) for name in list(wanted) if name.startswith(ALONE)}
    failures = 0
    for name, record in chain(run_jobs(wanted, executor), run_jobs(alone, LocalExecutor(1))):
        if isinstance(record, JobError):
            failures += 1
            print(f"{name} failed: {record}", file=sys.stderr)
        elif options.quick:
            print(name, {key: value for key, value in record.items() if key != "curve"})
        else:
            results.add(name, record)
    if not options.quick:
        from bench.report import write_report

        write_report(results, ROOT / "docs")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
