"""Every row of the benchmark, and the order of their runs. A run is named suite/task/method/seed.

VOQL's seeds begin at 1,000, and no choice may draw on them. The rivals' begin at 100.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from bench.curves import Settings
from bench.families import ENTRIES, FAMILIES, Seeds
from bench.learners import run_ablation, run_entry, run_linear, run_regret
from bench.quick import SUITE
from bench.results import PEER_SUITES, Record
from bench.tasks import HARD, ROBOTS, TASKS

FIRST_SEED, FIRST_PEER_SEED = 1000, 100
VERY_LONG = 600
"""Runs that are expected to take more seconds than this follow one another on one worker, from the start."""


@dataclass(frozen=True)
class Row:
    suite: str
    task: str
    run: Callable[[Settings, int], Record]
    seeds: Seeds
    seconds: float
    """The CPU time that one run is expected to take."""
    settings: Settings = field(default_factory=dict)
    """Those of Config or, for a rival, its `least_seconds`."""
    method: str = ""
    """By default it is named for its settings."""

    @property
    def name(self) -> str:
        return f"{self.suite}/{self.task}/{self.method or label(self.settings)}"

    @property
    def is_rival(self) -> bool:
        return self.suite in PEER_SUITES


class Run(NamedTuple):
    row: Row
    seed: int

    @property
    def name(self) -> str:
        return f"{self.row.name}/{self.seed}"

    @property
    def job(self) -> Callable[[], Record]:
        return partial(self.row.run, self.row.settings, self.seed)


def label(settings: Settings) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "default"


def runs_of(suites: Collection[str], seeds: int | None = None, full: bool = False) -> list[Run]:
    """Given `seeds`, each row that would run at all has that many."""
    runs = []
    for row in ROWS:
        if row.suite in suites and (count := row.seeds.full if full else row.seeds.default):
            first = FIRST_PEER_SEED if row.is_rival else FIRST_SEED
            runs += [Run(row, first + index) for index in range(seeds or count)]
    return runs


def in_order(runs: Collection[Run]) -> list[Run]:
    """Seed by seed with the cheap rows first, so that a benchmark which is stopped has covered the most.

    A very long run enters the queue when the one before it should end, if there are two workers.
    """
    ranked = sorted(runs, key=lambda run: (run.seed, run.row.seconds))
    long = sorted((r for r in ranked if r.row.seconds > VERY_LONG), key=lambda r: (r.seed, -r.row.seconds))
    order: list[Run] = []
    long_seconds = other_seconds = 0.0
    for run in (run for run in ranked if run.row.seconds <= VERY_LONG):
        while long and long_seconds <= other_seconds:
            long_seconds += long[0].row.seconds
            order.append(long.pop(0))
        order.append(run)
        other_seconds += run.row.seconds
    return order + long


def _families() -> Iterator[Row]:
    for family, entries in FAMILIES.items():
        for name, entry in entries.items():
            yield Row(family, name, partial(run_entry, name), entry.seeds, entry.seconds)


CONSTANT: Settings = {"weights": "constant"}
NO_SWITCH: Settings = {"switch_budget": 0}
ABLATIONS: list[tuple[Settings, str]] = [
    (NO_SWITCH, "DoorKey-8x8"),
    ({"outer_bonus_scale": 0}, "DoorKey-8x8"),
    ({"bonus_scale": 0}, "DoorKey-8x8"),
    ({"bonus_scale": 0}, "ft06"),
    (CONSTANT, "LoudYard"),
    ({"gap_weight": 0}, "LoudYard"),
]
"""A setting that undoes one of the paper's parts, and a task on which that part should matter."""
ABLATION_SECONDS = {"DoorKey-8x8": 21, "ft06": 10, "LoudYard": 10}

REGRET_EPISODES = {"NoisyCorridor": 800, "Stochastic DeepSea-15": 400, "RiverSwim": 150, "NoisyField": 1500}
REGRET_SETTINGS: list[Settings] = [{}, CONSTANT, NO_SWITCH]
LINEAR_AGENTS = ("Config()", "Config.paper()")


def _parts() -> Iterator[Row]:
    # For a task of the quick suite, its family's row has the default's figure.
    defaults = [(Settings(), name) for name in ABLATION_SECONDS if name not in SUITE]
    for settings, name in defaults + ABLATIONS:
        yield Row(
            "ablations", name, partial(run_ablation, name), Seeds(3, 5), ABLATION_SECONDS[name], settings
        )
    for name, episodes in REGRET_EPISODES.items():
        seeds, seconds = (Seeds(0, 3), 18) if name == "NoisyField" else (Seeds(3, 3), 5)
        for settings in REGRET_SETTINGS:
            yield Row("regret", name, partial(run_regret, name, episodes), seeds, seconds, settings)
    for agent in LINEAR_AGENTS:
        yield Row("regret", "LinearMDP", partial(run_linear, agent), Seeds(5, 5), 4, method=agent)


PEERS = ("ppo", "dqn")
LONGER_PPO = {"FrozenLake": 150_000, "FrozenLake8x8": 300_000, "DoorKey-6x6": 250_000, "KeyCorridor": 200_000}
"""Where the task's `peer_budget` would stop PPO before it arrives."""
_EXPLORING = {
    name: 10 * HARD[name].budget for name in ("MultiRoom-N4", "DoorKey-8x8", "MemoryS7", "PointMaze")
}
RIVALS_BY_STEPS = {
    "ppo-count": _EXPLORING | {"KeyCorridorS3R3": 600_000},
    "ppo-rnd": _EXPLORING,
    "ppo": {"MultiRoom-N4": 300_000, "Breakout": 1_000_000},
    "recurrent-ppo": {"MemoryS7": 150_000},
    "sac-her": {"FetchReach": 20_000, "Arm-7": 40_000},
    "dqn-her": {"15 bits": 40_000},
    "sac": {"ball_in_cup-catch": 100_000, "reacher-easy": 100_000},
}
"""Each one's tasks, and the steps that it gets on them."""
RIVALS_BY_TIME = {
    "maskable-ppo": dict.fromkeys(FAMILIES["optimisation"], 2.5e-3),
    "random-search": dict.fromkeys(FAMILIES["optimisation"], 0.0),
    "recurrent-ppo": {name: 2.5e-3 for name in FAMILIES["memory"] if name != "MemoryS7"},
    "ppo-cnn": {"Camera": 5e-3},
}
"""These get VOQL's budget of steps, and go on until they have had this many seconds for each of those."""


def _run_peer(method: str, name: str, settings: Settings, seed: int) -> Record:
    from bench.peers import run_peer

    return run_peer(method, name, seed, LONGER_PPO.get(name) if method == "ppo" else None, **settings)


def _run_rival(method: str, name: str, steps: int, settings: Settings, seed: int) -> Record:
    from bench.rivals import run_rival
    from bench.robot_peers import run_robot_peer
    from bench.search import run_search

    if method == "random-search":
        return run_search(name, seed, steps, **settings)
    return (run_robot_peer if name in ROBOTS else run_rival)(method, name, seed, steps, **settings)


def _rivals() -> Iterator[Row]:
    two, three = Seeds(2, 2), Seeds(3, 3)
    for peer in PEERS:
        yield from (
            Row("peers", name, partial(_run_peer, peer, name), three, 120, {}, peer) for name in TASKS
        )
    for rival, budgets in RIVALS_BY_STEPS.items():
        for name, steps in budgets.items():
            yield Row("rivals", name, partial(_run_rival, rival, name, steps), two, 200, {}, rival)
    for rival, paces in RIVALS_BY_TIME.items():
        for name, pace in paces.items():
            steps = ENTRIES[name].budget
            run, seconds = partial(_run_rival, rival, name, steps), steps * pace
            yield Row("rivals", name, run, two, max(seconds, 15), {"least_seconds": seconds}, rival)


ROWS = [*_families(), *_parts(), *_rivals()]
OWN_SUITES = list(dict.fromkeys(row.suite for row in ROWS if not row.is_rival))
