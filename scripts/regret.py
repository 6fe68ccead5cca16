"""Exact regret on voql/LinearMDP-v0 against T, H and d: draws the figure and rewrites the table in the docs.

Each seed draws its own MDP as well as its own noise, so the intervals cover both.
"""

import itertools
import os
import platform
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import tyro
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

import voql_envs  # noqa: F401
from voql_torch import VOQL, Config, EpisodeSummary, LinearFeatures
from voql_torch.runs.executors import JobError, LocalExecutor, run_jobs

Floats = NDArray[np.float64]

AGENTS: dict[str, Callable[[], Config]] = {
    "Config.paper()": Config.paper,
    "Config()": Config,
    "Config.lsvi_ucb()": Config.lsvi_ucb,
}
STATES, ACTIONS = 20, 4
BASE = 4
"""H and d, wherever they are not the axis."""
FIRST_SEED = 100
"""The defaults were tuned on seeds below 10."""
TABLE = re.compile(r"(?<=<!-- regret -->\n).*?(?=<!-- /regret -->)", re.DOTALL)


@dataclass(frozen=True)
class Settings:
    seeds: int = 10
    episodes: int = 800
    """The last T of the curve against T."""
    sweep_episodes: int = 200
    """T, for the curves against H and d."""
    sizes: tuple[int, ...] = (2, 4, 8)
    """The values of H and of d."""
    workers: int | None = None
    """By default one for each core."""
    docs: Path = Path(__file__).parents[1] / "docs"
    """The folder of algorithm.md and images/."""


class Run(NamedTuple):
    regret: Floats
    """Cumulative, after each episode."""
    random_regret: float
    """A uniformly random policy's, in one episode."""
    switches: int
    seconds: float


Runs = dict[tuple[str, int, int, int], Run]
"""By agent, H, d and seed."""
Curve = tuple[Floats, Floats]
"""An axis's n values, and the regret at each: (seeds, n)."""


def play(agent: str, horizon: int, dimension: int, seed: int, episodes: int) -> Run:
    env = gym.make(
        "voql/LinearMDP-v0",
        states=STATES,
        actions=ACTIONS,
        horizon=horizon,
        dimension=dimension,
        layout_seed=seed,
    )
    model, start = env.get_wrapper_attr("model"), time.process_time()
    regrets: list[float | None] = []
    switches: list[bool] = []

    def note(_: VOQL, episode: EpisodeSummary) -> None:
        regrets.append(episode.regret)
        switches.append(episode.switch_level is not None)

    features = LinearFeatures(env.get_wrapper_attr("features"), level_dependent=True)
    VOQL(env, AGENTS[agent](), seed=seed, features=features).learn(episodes * horizon, callback=note)
    random = model.optimal_return() - model.policy_return(np.full((horizon, STATES, ACTIONS), 1 / ACTIONS))
    return Run(np.array(regrets, float).cumsum(), random, sum(switches), time.process_time() - start)


def play_every_size(agent: str, seed: int, settings: Settings) -> Runs:
    lengths = {shape: settings.sweep_episodes for n in settings.sizes for shape in ((n, BASE), (BASE, n))}
    lengths[BASE, BASE] = max(settings.episodes, settings.sweep_episodes)
    return {(agent, h, d, seed): play(agent, h, d, FIRST_SEED + seed, t) for (h, d), t in lengths.items()}


def measure(settings: Settings) -> Runs:
    jobs = {
        f"{agent}, seed {seed}": partial(play_every_size, agent, seed, settings)
        for agent, seed in itertools.product(AGENTS, range(settings.seeds))
    }
    runs: Runs = {}
    for name, result in run_jobs(jobs, LocalExecutor(settings.workers)):
        if isinstance(result, JobError):
            raise RuntimeError(f"{name} failed") from result
        runs |= result
    return runs


def curves(runs: Runs, agent: str, settings: Settings) -> dict[str, Curve]:
    """The curve against T covers its last factor of ten."""

    def at(h: int, d: int, t: int) -> list[float]:
        return [runs[agent, h, d, seed].regret[t - 1] for seed in range(settings.seeds)]

    times = np.unique(np.geomspace(max(1, settings.episodes / 10), settings.episodes, 8).round().astype(int))
    sizes, t = np.array(settings.sizes), settings.sweep_episodes
    return {
        "T": (times, np.transpose([at(BASE, BASE, n) for n in times])),
        "H": (sizes, np.transpose([at(n, BASE, t) for n in sizes])),
        "d": (sizes, np.transpose([at(BASE, n, t) for n in sizes])),
    }


def resampled_means(regret: Floats) -> Floats:
    """The bootstrap over seeds: (seeds, n) -> (resamples, n)."""
    return regret[np.random.default_rng(0).integers(len(regret), size=(2000, len(regret)))].mean(1)


def slope(x: Floats, regret: Floats) -> tuple[float, float, float]:
    """Of the log of the mean regret against log x, with the ends of its 95% interval."""
    slopes = np.polyfit(np.log(x), np.log([regret.mean(0), *resampled_means(regret)]).T, 1)[0]
    low, high = np.quantile(slopes[1:], [0.025, 0.975])
    return float(slopes[0]), float(low), float(high)


def draw(runs: Runs, settings: Settings) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = dict(zip("THd", figure.subplots(1, 3, sharey=True), strict=True))
    for agent, marker in zip(AGENTS, "os^", strict=True):
        for axis, (x, regret) in curves(runs, agent, settings).items():
            label = f"{agent}, slope {slope(x, regret)[0]:.2f}"
            (line,) = panels[axis].loglog(x, regret.mean(0), marker=marker, markersize=4, label=label)
            low, high = np.quantile(resampled_means(regret), [0.025, 0.975], axis=0)
            panels[axis].fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
            panels[axis].set_xticks(x, [str(value) for value in x])
    t = settings.sweep_episodes
    panels["T"].set(xlabel="episodes T", title=f"H = {BASE}, d = {BASE}", ylabel="total regret")
    panels["H"].set(xlabel="horizon H", title=f"T = {t}, d = {BASE}")
    panels["d"].set(xlabel="dimension d", title=f"T = {t}, H = {BASE}")
    for panel in panels.values():
        panel.set_xticks([], minor=True)
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")
        panel.grid(alpha=0.25, which="both")
        panel.legend(fontsize=8)
    return figure


def table(runs: Runs, settings: Settings) -> str:
    lines = [
        f"| Agent | Slope in T | Slope in H | Slope in d | Regret at T = {settings.episodes} | Switched |",
        "|---|---|---|---|---|---|",
    ]
    for agent in AGENTS:
        found, base = (
            curves(runs, agent, settings),
            [runs[agent, BASE, BASE, s] for s in range(settings.seeds)],
        )
        cells = ["{:.2f} ({:.2f} to {:.2f})".format(*slope(*curve)) for curve in found.values()]
        last = found["T"][1][:, -1]
        low, high = np.quantile(resampled_means(last), [0.025, 0.975])
        switched = np.mean([run.switches / len(run.regret) for run in base])
        cells += [f"{last.mean():.1f} ({low:.1f} to {high:.1f})", f"{switched:.1%}"]
        lines.append(f"| `{agent}` | {' | '.join(cells)} |")
    random = settings.episodes * np.mean([run.random_regret for run in base])
    minutes = sum(run.seconds for run in runs.values()) / 60
    lines += [
        f"| Random actions | 1 | | | {random:.0f} | |",
        "| The bound's leading term, d√(HT) | 0.5 | 0.5 | 1 | | |",
        "",
        f"Means over {settings.seeds} seeds, with 95% bootstrap intervals. The MDPs have {STATES} states and "
        f"{ACTIONS} actions, and H = d = {BASE} unless varied.",
        f"H and d take the values {', '.join(map(str, settings.sizes))} at T = {settings.sweep_episodes}. "
        f"The runs took {minutes:.1f} CPU-minutes on {os.cpu_count()} {platform.machine()} cores.",
        "",
        "![Regret against T, H and d](images/regret.png)",
    ]
    return "\n".join(lines) + "\n"


def main(settings: Settings) -> None:
    page, image = settings.docs / "algorithm.md", settings.docs / "images" / "regret.png"
    if not (page.exists() and TABLE.search(page.read_text(encoding="utf-8"))):
        raise SystemExit(f"{page} needs the lines <!-- regret --> and <!-- /regret -->")
    if min(settings.seeds, settings.episodes, settings.sweep_episodes, len(set(settings.sizes))) < 2:
        raise SystemExit("a slope with an interval needs at least two seeds, episodes and sizes")
    runs = measure(settings)
    text = table(runs, settings)
    print(text)
    image.parent.mkdir(exist_ok=True)
    draw(runs, settings).savefig(image, dpi=110)
    page.write_text(TABLE.sub(lambda _: text, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main(tyro.cli(Settings, description=__doc__))
