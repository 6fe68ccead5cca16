"""The benchmark's pictures: each family's scaled score, and each task's learning curves."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bench import intervals, standings
from bench.families import ENTRIES, FAMILIES
from bench.intervals import Estimate
from bench.results import Results
from bench.tasks import ALL_TASKS

TITLES = {
    "tables": "Small state spaces",
    "classics": "Classic control",
    "grids": "Grids",
    "robots": "Robots",
    "control": "Continuous control",
    "games": "Games",
    "optimisation": "Optimisation",
    "held-out": "Held-out optimisation",
    "memory": "Memory",
    "clutter": "Clutter",
    "camera": "Camera",
    "demonstrations": "Demonstrations",
    "copies": "Parallel copies",
}
BLUE, ORANGE, RED = "#0072b2", "#e69f00", "#b8400a"
SERIES: dict[str, dict[str, Any]] = {
    "VOQL": dict(color=BLUE, marker="o"),
    "Best rival, within VOQL's budget of steps": dict(color=ORANGE, marker="s"),
    "Best rival, at the end of its run": dict(color=RED, marker="D"),
}
COLUMNS = 6
"""Of the learning curves."""


class Group(NamedTuple):
    """Some of a family's tasks, with an estimate for VOQL and, if they have rivals, for the other series."""

    family: str
    tasks: int
    estimates: list[Estimate]


def groups(results: Results) -> list[Group]:
    """A family's tasks with a rival are kept apart from the rest, so that like is compared with like."""
    found = []
    for family, tasks in FAMILIES.items():
        alone, matched = [], []
        for task in tasks:
            if (ours := standings.own(results, task)) is None:
                continue
            scores = ours.scaled(ours.last_scores)
            if others := standings.rivals(results, task):
                early = max((rival.scaled(rival.scores_at_budget) for rival in others), key=np.mean)
                matched.append([scores, early, others[0].scaled(others[0].last_scores)])
            else:
                alone.append([scores])
        for rows in filter(None, (matched, alone)):
            estimates = [intervals.mean_of_uneven(series) for series in zip(*rows, strict=True)]
            found.append(Group(family, len(rows), estimates))
    return found


def draw_families(results: Results, path: Path) -> None:
    found = groups(results)
    panels = {
        "Tasks with a rival": [group for group in found if len(group.estimates) > 1],
        "Tasks on which no rival was run": [group for group in found if len(group.estimates) == 1],
    }
    heights = [
        0.55 * max(1, len(panel)) / share for panel, share in zip(panels.values(), (1, 2), strict=True)
    ]
    figure = Figure(figsize=(9, 1.7 + sum(heights)), layout="constrained")
    both = figure.subplots(2, sharex=True, height_ratios=heights)
    for axes, (title, panel) in zip(both, panels.items(), strict=True):
        _draw_groups(axes, panel)
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    highest = max((estimate.value for group in found for estimate in group.estimates), default=1)
    both[-1].set(
        xlim=(-0.04, max(1, highest) + 0.08), xlabel="Scaled score: 0 is random play, and 1 the reference"
    )
    handles = [Line2D([], [], **style) for style in SERIES.values()]
    figure.legend(handles, SERIES, loc="outside upper center", ncols=len(SERIES), frameon=False)
    figure.savefig(path, dpi=100)


def _draw_groups(axes: Axes, panel: Sequence[Group]) -> None:
    for row, group in enumerate(panel):
        if row % 2 == 0:
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0)
        for index, (estimate, style) in enumerate(zip(group.estimates, SERIES.values(), strict=False)):
            height = row + 0.27 * (index - (len(group.estimates) - 1) / 2)
            axes.plot([estimate.low, estimate.high], [height, height], color=style["color"], lw=1.5)
            face = "white" if math.isnan(estimate.low) else style["color"]
            axes.plot(estimate.value, height, markerfacecolor=face, markersize=6, **style)
    labels = [f"{TITLES[g.family]}, {g.tasks} {'task' if g.tasks == 1 else 'tasks'}" for g in panel]
    axes.set_yticks(range(len(panel)), labels)
    axes.set_ylim(max(1, len(panel)) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="0.85")


def draw_curves(results: Results, path: Path) -> None:
    runs = [ours for task in ENTRIES if (ours := standings.own(results, task))]
    rows = max(1, math.ceil(len(runs) / COLUMNS))
    figure = Figure(figsize=(15, 0.5 + 1.9 * rows), layout="constrained")
    for index, ours in enumerate(runs):
        axes = figure.add_subplot(rows, COLUMNS, index + 1)
        for rival in standings.rivals(results, ours.task)[:1]:
            _draw_curve(axes, rival, RED)
            axes.legend(fontsize=8, frameon=False, loc="upper left", handlelength=1)
        _draw_curve(axes, ours, BLUE)
        threshold = ENTRIES[ours.task].scale.of(ALL_TASKS[ours.task].threshold)
        axes.axhline(threshold, color="grey", linestyle=":")
        axes.set(xscale="log", xlim=(300, 1_100_000), ylim=(-0.05, 1.35), yticks=(0, 0.5, 1))
        axes.set_title(ours.task, fontsize=10)
    figure.supxlabel("Environment steps")
    figure.supylabel("Scaled score")
    figure.savefig(path, dpi=80)


def _draw_curve(axes: Axes, standing: standings.Standing, colour: str) -> None:
    curves = [np.array(record["curve"]) for record in standing.records]
    steps = np.geomspace(max(curve[0, 0] for curve in curves), max(curve[-1, 0] for curve in curves), 60)
    # A run that stopped because it was solved keeps its last score.
    scores = np.stack(
        [np.interp(steps, curve[:, 0], standing.scaled(curve[:, 2].tolist())) for curve in curves]
    )
    axes.plot(steps, np.median(scores, 0), color=colour, label=standing.method, marker=".", markevery=[-1])
    axes.fill_between(steps, scores.min(0), scores.max(0), color=colour, alpha=0.15, lw=0)
