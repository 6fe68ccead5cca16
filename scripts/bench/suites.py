"""Every row of the benchmark. A run is named suite/task/method/seed.

VOQL's seeds begin at 9,000, and no choice may draw on them. The peers' begin at 100.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from bench.curves import Settings
from bench.learners import run_random_mdp, run_regret, run_voql
from bench.results import PEER_SUITES, Record
from bench.tasks import ALL_TASKS, COVERAGE, HARD, ROBOTS, TASKS

__all__ = ["OWN_SUITES", "PEER_SUITES", "ROWS", "Row", "label", "schedule"]

FIRST_SEED, FIRST_PEER_SEED = 9000, 100
FIRST_SEEDS_BY = 100
"""Every row has had its first seed before any row's later seeds take it past this many seconds."""
SECONDS_A_STEP = 1.5e-3
"""A rough figure, for the rows that state no cost of their own."""


@dataclass(frozen=True)
class Row:
    suite: str
    task: str
    run: Callable[[Settings, int], Record]
    seeds: int
    seconds: int
    """The CPU time that one run is expected to take. It only orders the runs."""
    settings: Settings = field(default_factory=dict)
    peer: str = ""

    @property
    def name(self) -> str:
        return f"{self.suite}/{self.task}/{self.peer or label(self.settings)}"

    @property
    def first_seed(self) -> int:
        return FIRST_PEER_SEED if self.peer else FIRST_SEED

    def job(self, seed: int) -> Callable[[], Record]:
        return partial(self.run, self.settings, seed)


def label(settings: Settings) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "default"


def schedule(suites: Collection[str], seeds: int | None = None) -> dict[str, tuple[Row, int]]:
    """Each run's row and seed, in order of what the row will have cost once the run has ended."""

    def cost(run: tuple[Row, int]) -> tuple[float, float]:
        row, index = run
        return row.seconds * (index + 1) if index else min(row.seconds, FIRST_SEEDS_BY), row.seconds

    runs = [(row, index) for row in ROWS if row.suite in suites for index in range(seeds or row.seeds)]
    runs.sort(key=cost)
    seeded = [(row, row.first_seed + index) for row, index in runs]
    return {f"{row.name}/{seed}": (row, seed) for row, seed in seeded}


def _until_solved(
    suite: str, name: str, seeds: int, seconds: int, budgets: float = 3, settings: Settings | None = None
) -> Row:
    task = ALL_TASKS[name]
    run = partial(run_voql, task, round(budgets * task.budget))
    return Row(suite, name, run, seeds, seconds, settings or {})


def _at_marks(
    suite: str, name: str, seeds: int, marks: Sequence[int], settings: Settings | None = None
) -> Row:
    run = partial(run_voql, ALL_TASKS[name], marks[-1], marks=marks)
    return Row(suite, name, run, seeds, 1 + round(marks[-1] * SECONDS_A_STEP), settings or {})


def _tiers() -> Iterator[Row]:
    yield from (_until_solved("small", name, 3, 9) for name in TASKS if name not in HARD)
    for name in ("MemoryS7", "DoorKey-8x8", "PointMaze", "MultiRoom-N4"):
        yield _until_solved("hard", name, 3, 35)
    yield _until_solved("hard", "KeyCorridorS3R3", 2, 140, budgets=2)
    yield _until_solved("hard", "Breakout", 1, 330, budgets=2.4)
    yield _until_solved("hard", "MultiRoom-N6", 1, 290, budgets=1)
    yield _until_solved("hard", "DoorKey-16x16", 1, 380, budgets=1)
    for name, seconds in {"FetchReach": 20, "15 bits": 10, "Putt": 20, "Arm-7": 30, "Arm-20": 60}.items():
        yield _until_solved("robots", name, 3, seconds)
    yield _until_solved("robots", "ball_in_cup-catch", 3, 80, budgets=2)
    yield _until_solved("robots", "FetchPush", 1, 1000, budgets=1)
    for name in ("reacher-easy", "finger-spin", "cartpole-swingup_sparse"):
        yield _until_solved("robots", name, 1, 300, budgets=1)
    yield from (_until_solved("coverage", name, 2, 12) for name in COVERAGE)


STAYING = ("MountainCar", "Acrobot", "CartPole")
STAYING_MARKS = range(2500, 30_001, 2500)
SCORES = {
    "RepeatFirstEasy": (30_000, 3),
    "MemoryS7": (20_000, 10),
    "FrozenLake8x8": (10_000, 3),
    "Dynamic-Obstacles-8x8": (40_000, 2),
}
"""Each task's steps and seeds. Its threshold is its target."""


def _returns() -> Iterator[Row]:
    yield from (_at_marks("staying", name, 5, STAYING_MARKS) for name in STAYING)
    yield Row("mdps", "RandomMDP", run_random_mdp, 100, 3)
    yield from (_at_marks("scores", name, seeds, [steps]) for name, (steps, seeds) in SCORES.items())


def _demonstrations() -> Iterator[Row]:
    yield _at_marks("demonstrations", "BabyAI-KeyCorridorS3R3+bot", 3, [15_000])
    yield _until_solved("demonstrations", "FetchPush+script", 1, 240, budgets=1)
    yield _until_solved("demonstrations", "MultiRoom-N4+random", 3, 35)
    yield _at_marks("demonstrations", "Yard+script", 3, [0])


CONSTANT: Settings = {"weights": "constant"}
NO_HEADS: Settings = {"heads": False}
PARTS: list[tuple[str, Settings]] = [
    ("LoudYard", {}),
    ("LoudYard", CONSTANT),
    ("MultiRoom-N4+noise", {}),
    *((name, NO_HEADS) for name in ("MountainCar", "Acrobot", "DoorKey-5x5", "KeyCorridor", "FetchReach")),
]
"""Each runs until it is solved. A setting is compared with the task's default, here or in its tier."""

REGRET_EPISODES = {
    "NoisyCorridor": 800,
    "Stochastic DeepSea-15": 400,
    "RiverSwim": 150,
    "NoisyField": 1500,
}
REGRET_SETTINGS: list[Settings] = [
    {},
    *(CONSTANT | {"noise": noise} for noise in (0.005, 0.02, 0.1)),
    {"switch_budget": 0},
]

ABLATION_STEPS = {"MountainCar": 12_000, "DoorKey-8x8": 12_000}
"""Where they are not the task's budget."""
ABLATIONS: list[tuple[Settings, str]] = [
    ({"pool_levels": False}, "FrozenLake"),
    ({"scale": 1}, "DeepSea-20"),
    ({"return_range": (0, 1)}, "CliffWalking"),
    ({"discount": 1}, "DoorKey-8x8"),
    ({"optimistic_prior": False}, "DeepSea-20"),
    ({"soft_cap": False}, "FrozenLake8x8"),
    ({"trace": 0}, "MountainCar"),
    ({"averaging": 0}, "MountainCar"),
    ({"random_actions": 0}, "MemoryS7"),
    ({"repeat_penalty": 0}, "KeyCorridor"),
    ({"trial_every": 0}, "MountainCar"),
]
"""A setting that undoes a departure of docs/algorithm.md, and a task that the departure is for."""


def ablation_steps(name: str) -> int:
    return ABLATION_STEPS.get(name, ALL_TASKS[name].budget)


def _parts() -> Iterator[Row]:
    for name, settings in PARTS:
        yield _until_solved("parts", name, 3, 50 if "MultiRoom" in name else 15, settings=settings)
    for name, episodes in REGRET_EPISODES.items():
        for settings in REGRET_SETTINGS:
            seeds, seconds = (10, 9) if name == "NoisyField" else (3, 5)
            seeds = 3 if "switch_budget" in settings else seeds
            yield Row("regret", name, partial(run_regret, name, episodes), seeds, seconds, settings)
    defaults = [(Settings(), name) for name in dict.fromkeys(name for _, name in ABLATIONS)]
    for settings, name in defaults + ABLATIONS:
        # One evaluation may meet a poor plan, so a run's figure is the mean of three.
        marks = [round(share * ablation_steps(name)) for share in (0.7, 0.85, 1)]
        # MountainCar's policies differ by a few steps, which takes more seeds to tell.
        seeds = 8 if name == "MountainCar" and "trial_every" not in settings else 3
        yield _at_marks("ablations", name, seeds, marks, settings)


PEERS = ("ppo", "dqn")
LONGER_PPO = {"FrozenLake": 150_000, "FrozenLake8x8": 300_000, "DoorKey-6x6": 250_000, "KeyCorridor": 200_000}
"""Where the task's `peer_budget` would stop PPO before it arrives."""
_EXPLORING = {
    name: 10 * HARD[name].budget for name in ("MultiRoom-N4", "DoorKey-8x8", "MemoryS7", "PointMaze")
}
RIVALS = {
    "ppo-count": _EXPLORING | {"KeyCorridorS3R3": 600_000},
    "ppo-rnd": _EXPLORING,
    "ppo": {"MultiRoom-N4": 300_000, "Breakout": 1_000_000},
    "recurrent-ppo": {"MemoryS7": 150_000},
    "sac-her": {"FetchReach": 20_000, "Arm-7": 40_000},
    "dqn-her": {"15 bits": 40_000},
    "sac": {"ball_in_cup-catch": 100_000, "reacher-easy": 100_000},
}
"""Each one's tasks, and the most steps that it gets on them."""


def _run_peer(method: str, name: str, _: Settings, seed: int) -> Record:
    from bench.peers import run_peer

    return run_peer(method, name, seed, LONGER_PPO.get(name) if method == "ppo" else None)


def _run_rival(method: str, name: str, _: Settings, seed: int) -> Record:
    from bench.rivals import run_rival
    from bench.robot_peers import run_robot_peer

    return (run_robot_peer if name in ROBOTS else run_rival)(method, name, seed, RIVALS[method][name])


def _peers() -> Iterator[Row]:
    for peer in PEERS:
        yield from (Row("peers", name, partial(_run_peer, peer, name), 3, 120, peer=peer) for name in TASKS)
    for peer, names in RIVALS.items():
        yield from (Row("rivals", name, partial(_run_rival, peer, name), 2, 200, peer=peer) for name in names)


ROWS = [*_tiers(), *_returns(), *_demonstrations(), *_parts(), *_peers()]
OWN_SUITES = list(dict.fromkeys(row.suite for row in ROWS if not row.peer))
