"""`voql sweep`."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, UseAppendAction, arg

from voql_torch.cli.flags import RunFlags, base_settings, named_settings, parse
from voql_torch.cli.help import shown_help
from voql_torch.cli.output import others_to_stderr, show
from voql_torch.cli.words import assignment, environments, values_of
from voql_torch.errors import VOQLError
from voql_torch.runs.executors import DaskExecutor, JobError, LocalExecutor
from voql_torch.runs.folder import Result
from voql_torch.runs.signals import raising_signals
from voql_torch.runs.statistics import bootstrap_interval, interquartile_mean
from voql_torch.runs.sweep import MAX_RUNS, grid, sweep
from voql_torch.system import quoted


@dataclass(frozen=True, kw_only=True)
class Sweep(RunFlags):
    """Trains every combination, as in: voql sweep Taxi-v4 --seeds 0-4 --vary preset=default,lsvi_ucb

    The same command again skips the finished runs and resumes the others.
    """

    words: Annotated[Positional[tuple[str, ...]], arg(metavar="ENV [NAME=VALUE ...] [ENV ...]")] = ()
    """Gymnasium ids, each followed by its arguments."""
    seeds: Annotated[tuple[str, ...], arg(metavar="SEED [FIRST-LAST ...]")] = ("0-4",)
    """Seeds, and ranges of them."""
    vary: Annotated[UseAppendAction[tuple[tuple[str, ...], ...]], arg(metavar="NAME=A,B [NAME=C,D ...]")] = ()
    """Settings to try in every combination. An environment's argument is env_args.NAME."""
    out: Path = Path("runs/sweep")
    """The folder that holds the runs' folders."""
    workers: int | None = None
    """How many runs train at once on this machine. By default one for each core."""
    scheduler: Annotated[str | None, arg(metavar="ADDRESS")] = None
    """Train on the Dask cluster with this scheduler."""


def run(arguments: Sequence[str]) -> int:
    if shown_help("sweep ENV [NAME=VALUE ...] [ENV ...]", Sweep, arguments):
        return 0
    base = base_settings("sweep", arguments)
    flags = parse(
        "sweep", Sweep, arguments, Sweep(preset=base.preset, schedule=base.schedule, agent=base.agent)
    )
    if flags.scheduler is not None and flags.workers is not None:
        raise VOQLError("--workers is for this machine: with --scheduler, the cluster has the workers")
    vary: dict[str, list[object]] = defaultdict(list)
    for key, text in (assignment(word) for words in flags.vary for word in words):
        vary[key] += values_of(text)
    base = replace(base, schedule=flags.schedule, agent=flags.agent).choosing(named_settings(arguments))
    bases = environments(base, flags.words)
    runs = grid(bases, vary, _seeds(flags.seeds))
    executor = LocalExecutor(flags.workers) if flags.scheduler is None else DaskExecutor(flags.scheduler)
    with others_to_stderr(), raising_signals("interrupted; the same command goes on from here"):
        outcomes = sweep(runs, flags.out, executor, not flags.quiet)
    failed = {name: str(outcome) for name, outcome in outcomes.items() if isinstance(outcome, JobError)}
    results = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Result)}
    ending = f"Plot them with: voql plot {quoted(flags.out)}"
    if failed:
        ending = f"{len(failed)} failed: see error.txt in their folders. The same command tries them again."
    text = f"{_table(results)}{len(results)} of {len(runs)} runs are finished. {ending}"
    show({"finished": {name: asdict(r) for name, r in results.items()}, "failed": failed}, text, flags.json)
    return int(bool(failed))


def _seeds(words: Sequence[str]) -> list[int]:
    seeds: list[int] = []
    for word in ",".join(words).split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", word.strip())
        if match is None or not 0 <= int(match[2] or match[1]) - int(match[1]) < MAX_RUNS:
            raise VOQLError(f"--seeds takes whole numbers and ranges such as 0-4, not {word!r}")
        seeds += range(int(match[1]), int(match[2] or match[1]) + 1)
    return list(dict.fromkeys(seeds))


def _table(results: Mapping[str, Result]) -> str:
    groups = defaultdict(list)
    for name, result in results.items():
        groups[name.rpartition("/")[0]].append(result)
    if not groups:
        return ""
    width = max(map(len, groups))
    lines = [f"{'':<{width}}  runs  evaluation return: interquartile mean [95% interval]"]
    for name, runs in groups.items():
        line = f"{name:<{width}}  {len(runs):>4}  {_summary([run.mean_return for run in runs])}"
        if any(run.success_rate is not None for run in runs):
            line += f"  success rate {_summary([run.success_rate or 0.0 for run in runs])}"
        lines.append(line)
    return "\n".join(lines) + "\n"


def _summary(values: Sequence[float]) -> str:
    low, high = bootstrap_interval(values)
    return f"{interquartile_mean(values):.4g} [{low:.4g}, {high:.4g}]"
