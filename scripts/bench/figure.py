"""The learning curves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.results import Record, Results
from bench.tasks import HARD, ROBOTS, TIERS

PEER_NAMES = {
    "ppo": "PPO",
    "dqn": "DQN",
    "ppo-rnd": "PPO + RND",
    "ppo-count": "PPO + counts",
    "recurrent-ppo": "RecurrentPPO",
    "sac": "SAC",
    "sac-her": "SAC + HER",
    "dqn-her": "DQN + HER",
}
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#444444", "#56b4e9", "#882255", "#999933"]
LOWEST_SHOWN = {"CliffWalking": -210, "Taxi": -210}
"""Falls and illegal moves cost thousands, which would flatten the rest."""


def own_runs(results: Results, task: str) -> list[Record]:
    return results.of("hard" if task in HARD else "robots" if task in ROBOTS else "small", task)


def peer_runs(results: Results, task: str) -> dict[str, list[Record]]:
    found = {peer: results.of("rivals", task, peer) or results.of("peers", task, peer) for peer in PEER_NAMES}
    return {peer: records for peer, records in found.items() if records}


def draw_curves(results: Results, path: Path) -> None:
    figure, lines = Figure(figsize=(14, 12), layout="constrained"), {}
    *panels, corner = figure.subplots(6, 5).flat
    colours = dict(zip(["VOQL", *PEER_NAMES.values()], COLOURS, strict=True))
    for axes, (name, task) in zip(panels, TIERS.items(), strict=True):
        peers = {PEER_NAMES[peer]: records for peer, records in peer_runs(results, name).items()}
        for method, records in (peers | {"VOQL": own_runs(results, name)}).items():
            if not (curves := [np.array(record["curve"]) for record in records]):
                continue
            # A run that stopped because it was solved keeps its last return.
            steps = np.geomspace(max(c[0, 0] for c in curves), max(c[-1, 0] for c in curves), 60)
            returns = np.stack([np.interp(steps, curve[:, 0], curve[:, 2]) for curve in curves])
            returns = np.maximum(returns, LOWEST_SHOWN.get(name, -np.inf))
            (lines[method],) = axes.plot(steps, np.median(returns, 0), color=colours[method])
            axes.fill_between(steps, returns.min(0), returns.max(0), color=colours[method], alpha=0.15, lw=0)
        threshold = axes.axhline(task.threshold, color="grey", linestyle=":")
        axes.set(title=name, xscale="log", xlim=(300, 1_000_000))
    shown = [method for method in colours if method in lines]
    corner.legend([*map(lines.get, shown), threshold], [*shown, "threshold"], loc="center", frameon=False)
    corner.axis("off")
    figure.supxlabel("Environment steps")
    figure.supylabel("Evaluation return, or success rate")
    figure.savefig(path, dpi=90)
