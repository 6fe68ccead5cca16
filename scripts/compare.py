"""Compares two versions of the library, or two sets of settings, on a suite of short runs.

Finished runs are kept, so it can be stopped and started again. See docs/comparing.md.
"""

import argparse
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from bench import sources, verdict
from bench.arguments import positive, seed_list, setting
from bench.pool import Cache, Pool, Run
from bench.quick import EVALUATIONS, FAMILIES, HELD_OUT, SUITE, Protocol
from bench.results import Results
from bench.tasks import ALL_TASKS
from voql_torch import VOQLError

ROOT = Path(__file__).resolve().parent.parent
INTERRUPTED = 130


class Side(NamedTuple):
    commit: str | None
    """None is the working tree."""
    settings: dict[str, Any]
    seeds: list[int]

    def __str__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self.settings.items()]
        seeds = " ".join(["seeds", *map(str, self.seeds)])
        return ", ".join([self.commit or "the working tree", *settings, seeds])


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    settings: dict[str, Any] = dict(
        type=setting, nargs="+", action="extend", default=[], metavar="NAME=VALUE"
    )
    add = parser.add_argument_group("what is compared").add_argument
    add("--base", metavar="COMMIT", help="default: HEAD or, if settings are given, the candidate's code")
    add("--candidate", metavar="COMMIT", help="default: the working tree, as it is at the start")
    add("--benchmarked", action="store_true", help="take the benchmark's kept runs as the candidate's")
    add("--set", **settings, help="the candidate's settings of Config")
    add("--base-set", **settings, help="the base's")

    add = parser.add_argument_group("on what").add_argument
    add("--families", nargs="+", default=[], choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    add("--tasks", nargs="+", default=[], metavar="NAME", help="any of --list. Default: the quick suite")
    add("--seeds", type=seed_list, default=[0, 1, 2], help="such as 0-4 or 3,7 (default: 0-2)")
    add("--base-seeds", type=seed_list, metavar="SEEDS", help="if they differ from the candidate's")
    add("--steps", type=positive, help="in place of each task's budget, with the benchmark's evaluations")
    add("--evaluations", type=positive, default=EVALUATIONS, help="in a run (default: %(default)s)")
    add("--episodes", type=positive, help="in an evaluation, in place of each task's own number")

    add = parser.add_argument_group("how").add_argument
    add(
        "--curves", action="store_true", help="print each seed's evaluations. A base runs only if it is given"
    )
    add("--workers", type=positive, default=2, help="processes (default: %(default)s)")
    add("--cache", type=Path, default=ROOT / "runs/compare", metavar="FOLDER", help="default: runs/compare")
    add("--kept", action="store_true", help="run nothing, and report on the runs that have finished")
    add("--list", action="store_true", help="print the tasks, and stop")
    add("--random", action="store_true", help="measure the tasks' scores under random actions, and stop")
    return parser


def chosen_protocols(options: argparse.Namespace) -> list[Protocol]:
    for name in options.tasks:
        if name not in ALL_TASKS:
            nearest = get_close_matches(name, ALL_TASKS, n=1, cutoff=0)[0]
            raise VOQLError(f"there is no task {name!r}. The nearest is {nearest!r}, and --list has them all")
    families = options.families if options.families or options.tasks else set(FAMILIES) - {HELD_OUT}
    names = [name for name, entry in SUITE.items() if entry.family in families] + options.tasks
    protocols = [Protocol.of(name, options.steps) for name in dict.fromkeys(names)]
    return [
        replace(protocol, evaluations=options.evaluations, episodes=options.episodes or protocol.episodes)
        for protocol in protocols
    ]


def chosen_sides(options: argparse.Namespace) -> dict[str, Side]:
    candidate = Side(options.candidate, dict(options.set), options.seeds)
    if options.curves and not (options.base or options.base_set or options.base_seeds):
        return {"candidate": candidate}
    commit = options.base or (options.candidate if options.set or options.base_set else "HEAD")
    base = Side(commit, dict(options.base_set), options.base_seeds or options.seeds)
    return {"base": base, "candidate": candidate}


def runs_of(side: Side, protocols: Sequence[Protocol], cache: Cache) -> list[Run]:
    """Seed by seed, so that a comparison that is stopped early has covered the most tasks."""
    library = sources.freeze(sources.read_library(ROOT, side.commit), cache.folder / "code")
    return [Run(library, side.settings, protocol, seed) for seed in side.seeds for protocol in protocols]


def run_missing(runs: dict[str, list[Run]], cache: Cache, workers: int) -> int:
    """Returns the exit code. The sides take turns, so that both meet the same load on the machine."""
    labels = {run.key: label for label, side in runs.items() for run in side}
    in_turn = {run.key: run for pair in zip_longest(*runs.values()) for run in pair if run is not None}
    missing = [run for run in in_turn.values() if cache.get(run) is None]
    print(f"{len(in_turn) - len(missing)} runs are kept, and {len(missing)} to do", file=sys.stderr)
    harness = sources.read_folder(ROOT / "scripts/bench", "bench")
    harness |= sources.read_folder(ROOT / "envs", "voql_envs")
    pool, code = Pool(cache, sources.freeze(harness, cache.folder / "code"), workers), 0
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with closing(pool.run(missing)) as ended:
            for count, (run, record) in enumerate(ended, 1):
                if "error" in record:
                    code, outcome = 1, f"FAILED\n{record['error']}"
                else:
                    outcome = f"ended at {record['scores'][-1]:.4g}, in {record['seconds_in_all']:.1f} s"
                name = f"{labels[run.key]}, {run.protocol.name}, seed {run.seed}"
                print(f"{count}/{len(missing)} {name}: {outcome}", file=sys.stderr)
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    return code


def benchmarked(options: argparse.Namespace, protocols: Sequence[Protocol]) -> verdict.Finished:
    """The benchmark gives its runs of the suite's tasks the suite's evaluations too."""
    if (
        options.candidate
        or options.set
        or any(p.name not in SUITE or p != Protocol.of(p.name) for p in protocols)
    ):
        raise VOQLError("--benchmarked has only the default's runs of the suite's own tasks and evaluations")
    results = Results(ROOT / "scripts/bench")
    finished: verdict.Finished = {protocol.name: {} for protocol in protocols}
    for name, record in results.own.items():
        _, task, _, seed = name.split("/")
        if task in finished and "quick" in record:
            finished[task][int(seed)] = record["quick"] | {"late_switches": None}
    lacking = [task for task, runs in finished.items() if not runs]
    print(f"candidate: the benchmark's runs of {results.commit}. It lacks: {', '.join(lacking) or 'no task'}")
    return finished


def report(
    runs: dict[str, list[Run]],
    protocols: Sequence[Protocol],
    cache: Cache,
    curves: bool,
    given: dict[str, verdict.Finished],
) -> None:
    """`given` has any side whose runs are not the cache's."""
    finished: dict[str, verdict.Finished] = {label: {p.name: {} for p in protocols} for label in runs}
    gaps = []
    for label, side in runs.items():
        lacking = []
        for run in side:
            if (record := cache.get(run)) is None:
                lacking.append(f"{run.protocol.name}/{run.seed}")
            else:
                finished[label][run.protocol.name][run.seed] = record
        if lacking:
            gaps.append(
                f"INCOMPLETE: the {label} lacks {len(lacking)} of {len(side)} runs: {' '.join(lacking)}"
            )
    finished |= given
    # A task outside the suite has no scale, so its curves are all that there is to show.
    parts = [verdict.curves(p, finished) for p in protocols if curves or p.name not in SUITE]
    if "base" in finished and any(protocol.name in SUITE for protocol in protocols):
        parts.append(verdict.differences(finished["base"], finished["candidate"]))
    print("", "\n\n".join(parts + gaps), sep="\n")


def compare(options: argparse.Namespace) -> int:
    protocols, sides = chosen_protocols(options), chosen_sides(options)
    cache, given = Cache(options.cache.resolve()), {}
    if options.benchmarked:
        given["candidate"] = benchmarked(options, protocols)
        del sides["candidate"]
    runs = {label: runs_of(side, protocols, cache) for label, side in sides.items()}
    for label, side in sides.items():
        print(f"{label}: {side}", flush=True)
    code = 0 if options.kept else run_missing(runs, cache, options.workers)
    report(runs, protocols, cache, options.curves, given)
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_args(arguments)
    try:
        if options.list:
            for name in SUITE | ALL_TASKS:
                family = SUITE[name].family if name in SUITE else ""
                print(f"{name:32}{Protocol.of(name).steps:8,} steps  {family}".rstrip())
        elif options.random:
            from bench.curves import random_score

            for protocol in chosen_protocols(options):
                print(f"{protocol.name}: {random_score(protocol):.3g}", flush=True)
        else:
            return compare(options)
    except (VOQLError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
