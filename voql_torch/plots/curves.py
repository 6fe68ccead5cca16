"""Learning curves across seeds, from the runs' event files."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voql_torch.errors import VOQLError
from voql_torch.files import EVENT_FILES
from voql_torch.logs.events import read_scalars
from voql_torch.runs.folder import RunFolder
from voql_torch.runs.settings import RunSettings
from voql_torch.runs.statistics import Floats, bootstrap_interval, interquartile_mean

METRICS = {
    "training return": "rollout/ep_rew_mean",
    "evaluation return": "eval/mean_reward",
    "evaluation success rate": "eval/success_rate",
    "cumulative regret": "regret/cumulative",
}
_POINTS = 100
COLUMNS = ("env", "settings", "metric", "runs", "step", "iqm", "low", "high")


@dataclass(frozen=True)
class Curve:
    """The interquartile mean of some runs, with its 95% interval."""

    env: str
    label: str
    metric: str
    runs: int
    steps: Floats
    iqm: Floats
    low: Floats
    high: Floats


def find_curves(paths: Sequence[Path]) -> list[Curve]:
    """Runs below these folders make one curve if they share the environment and the agent's settings."""
    curves = []
    for (env, label), folders in sorted(_groups(paths).items()):
        scalars = [read_scalars(folder) for folder in folders]
        for metric, tag in METRICS.items():
            if series := [np.array(run[tag], np.float64) for run in scalars if run.get(tag)]:
                steps, values = _align(series)
                summary = interquartile_mean(values), *bootstrap_interval(values)
                curves.append(Curve(env, label, metric, len(series), steps, *summary))
    if not curves:
        raise VOQLError(f"there are no runs with logged episodes in {', '.join(map(str, paths))}")
    return curves


def to_csv(curves: Sequence[Curve]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for curve in curves:
        for step, *values in zip(curve.steps, curve.iqm, curve.low, curve.high, strict=True):
            numbers = [int(step), *(f"{value:.7g}" for value in values)]
            writer.writerow([_inert(curve.env), _inert(curve.label), curve.metric, curve.runs, *numbers])
    return text.getvalue()


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that begins with one of these signs. Some begin a cell at ; or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+@-])", r"\1'", text)


def _align(series: list[Floats]) -> tuple[Floats, Floats]:
    """Interpolates (step, value) rows at common steps, over the span that every run covers.

    If there is no such span, as when each run has one evaluation, the result is their last values.
    """
    first, last = max(rows[0, 0] for rows in series), min(rows[-1, 0] for rows in series)
    steps = np.unique(np.linspace(first, max(first, last), _POINTS).round())
    return steps, np.array([np.interp(steps, rows[:, 0], rows[:, 1]) for rows in series])


def _groups(paths: Sequence[Path]) -> dict[tuple[str, str], list[Path]]:
    """By environment and label. A log that the library wrote has no settings, and goes by its parent."""
    if missing := [path for path in paths if not path.is_dir()]:
        raise VOQLError(f"there is no folder {missing[0]}")
    folders = sorted({file.parent.resolve() for path in paths for file in path.rglob(EVENT_FILES)})
    groups: dict[tuple[str, str], list[Path]] = defaultdict(list)
    by_env: dict[str, dict[Path, RunSettings]] = defaultdict(dict)
    for folder in folders:
        if RunFolder(folder).config.exists():
            settings = RunFolder(folder).settings()
            by_env[" ".join([settings.env, *_words(settings.env_args)])][folder] = settings
        else:
            groups["other runs", f"{folder.parent.parent.name}/{folder.parent.name}"].append(folder)
    for env, runs in by_env.items():
        departures = {folder: _words(_choices(settings)) for folder, settings in runs.items()}
        shared = set.intersection(*map(set, departures.values()))
        for folder, settings in runs.items():
            own = [word for word in departures[folder] if word not in shared]
            groups[env, " ".join([settings.preset, *own])].append(folder)
    return groups


def _choices(settings: RunSettings) -> dict[str, Any]:
    choices, schedule = settings.departures(), settings.schedule
    if schedule.dataset is not None:
        choices["dataset"] = schedule.dataset
    if schedule.num_envs > 1:
        choices["num_envs"] = schedule.num_envs
    return choices


def _words(values: dict[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in sorted(values.items())]
