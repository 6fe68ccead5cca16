"""The learning curves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.results import Results
from bench.tasks import TASKS
from voql_torch.runs.statistics import bootstrap_interval, interquartile_mean

METHODS = {"VOQL": ("voql", "#0072b2"), "PPO": ("peers", "#e69f00"), "DQN": ("peers", "#009e73")}
LOWEST_SHOWN = {"CliffWalking": -210, "Taxi": -210}
"""Falls and illegal moves cost thousands, which would flatten the rest."""


def draw_curves(results: Results, path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    for axes, (name, task) in zip(figure.subplots(3, 4).flat, TASKS.items(), strict=True):
        for method, (suite, colour) in METHODS.items():
            if not (curves := [np.array(r["curve"]) for r in results.of(suite, name, method.lower())]):
                continue
            steps = np.geomspace(max(c[0, 0] for c in curves), min(c[-1, 0] for c in curves), 60)
            returns = np.stack([np.interp(steps, curve[:, 0], curve[:, 2]) for curve in curves])
            returns = np.maximum(returns, LOWEST_SHOWN.get(name, -np.inf))
            axes.plot(steps, interquartile_mean(returns), color=colour, label=method)
            axes.fill_between(steps, *bootstrap_interval(returns), color=colour, alpha=0.2, linewidth=0)
        axes.axhline(task.threshold, color="grey", linestyle=":", label="threshold")
        axes.set(title=name, xscale="log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.supxlabel("Environment steps")
    figure.supylabel("Evaluation return")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=90)
