"""Every run of the benchmark, named suite/task/method/seed. The defaults were tuned on seeds below 10."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from bench.costs import run_growth, run_parallel, run_profile
from bench.learners import run_ablation, run_regret, run_switches, run_voql
from bench.tasks import COVERAGE, DEEP_SEA_20, FIRM_LAKE, HARD, PICTURES, TASKS

Job = Callable[[], dict[str, Any]]
Runs = Iterator[tuple[str, str, int, Job]]
Settings = dict[str, Any]

SEEDS = range(100, 110)
FEW_SEEDS = SEEDS[:3]
PEERS = ("ppo", "dqn")
RIVAL_TASKS = ("MultiRoom-N4", "DoorKey-8x8", "MemoryS7", "PointMaze")
RIVALS = {
    "ppo-count": RIVAL_TASKS,
    "ppo-rnd": RIVAL_TASKS,
    "ppo": ("MultiRoom-N4",),
    "recurrent-ppo": ("MemoryS7",),
}
"""Each gets ten times the task's budget."""
PACE_STEPS = 8192

NO_SWITCH: Settings = {"switch_budget": 0}
VARIANTS: list[tuple[str, Settings]] = [
    ("MultiRoom-N4", NO_SWITCH),
    ("MultiRoom-N4", NO_SWITCH | {"bonus_scale": 10}),
    ("KeyCorridorS3R3", NO_SWITCH | {"bonus_scale": 10}),
    ("MountainCar", {"bonus": "ensemble"}),
    ("MultiRoom-N4", {"bonus": "ensemble"}),
]
"""Each runs until it is solved, or for twice the task's budget."""

ABLATION_TASKS = (
    TASKS | HARD | {"DeepSea-20": DEEP_SEA_20, "CartPole": replace(COVERAGE["CartPole"], budget=6_000)}
)
ABLATIONS: list[tuple[int, Settings, str]] = [
    (1, {"pool_levels": False}, "FrozenLake"),
    (2, {"scale": 1}, "DeepSea-20"),
    (3, {"return_range": (0, 1)}, "CliffWalking"),
    (3, {"discount": 1}, "KeyCorridor"),
    (3, {"remove_deadline": False}, "KeyCorridor"),
    (4, {"optimistic_prior": False}, "DeepSea-20"),
    (4, {"soft_cap": False}, "CliffWalking"),
    (4, {"soft_cap": False}, "KeyCorridor"),
    (5, {"second_moment": "optimistic"}, "KeyCorridor"),
    (5, {"weights": "constant"}, "FrozenLake"),
    (6, {"trust": 0}, "MemoryS7"),
    (6, {"trust": 1}, "MountainCar"),
    (7, {"trace": 0}, "MountainCar"),
    (8, {"action_scale": 1}, "Acrobot"),
    (8, {"damp_outliers": False}, "Acrobot"),
    (8, {"damp_outliers": False}, "MountainCar"),
    (9, {"history": False}, "MemoryS7"),
    (10, {"hold": 1}, "PointMaze"),
    (10, {"random_actions": 0}, "PointMaze"),
    (10, {"random_actions": 0}, "MemoryS7"),
    (11, {"repeat_penalty": 0}, "KeyCorridor"),
    (12, {"trial_every": 0}, "CartPole"),
]
"""The number of a departure in docs/algorithm.md, a setting that undoes it, and a task that it is for."""

REGRET_EPISODES = {
    "NoisyCorridor": 800,
    "Stochastic DeepSea-15": 400,
    "RiverSwim": 150,
    "DeepSea-20": 100,
    "NoisyField": 2000,
}
REGRET_SETTINGS: list[Settings] = [
    {},
    *({"weights": "constant", "noise": noise} for noise in (0.005, 0.02, 0.1)),
    NO_SWITCH,
]
KNOWN_RANGE: Settings = {"return_range": (0, 1)}
"""What the paper assumes. The band is measured with it too, on the tables."""
LAKE_EPISODES = 2000

GROWTH = {
    "MountainCar": (TASKS["MountainCar"], (100_000, 300_000, 1_000_000)),
    "MultiRoom-N6": (HARD["MultiRoom-N6"], (100_000, 1_000_000)),
    "84×84 pictures": (PICTURES, (100_000,)),
}
PROFILED, PARALLEL = "MultiRoom-N4", "DoorKey-8x8"
ALONE = ("parallel",)
"""These suites are timed by the wall clock, so nothing runs beside them."""


def label(settings: Settings) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "default"


def _voql() -> Runs:
    for seed in SEEDS[:5]:
        for name, task in TASKS.items():
            most = 3 * task.budget
            yield name, "voql", seed, partial(run_voql, task, {}, seed, min(most, 15_000), most)


def _hard() -> Runs:
    for seed in FEW_SEEDS:
        for name, task in HARD.items():
            least, most = min(task.budget, 200_000), max(task.budget, min(3 * task.budget, 240_000))
            yield name, "voql", seed, partial(run_voql, task, {}, seed, least, most)


def _variants() -> Runs:
    for seed in FEW_SEEDS:
        for name, settings in VARIANTS:
            task = (TASKS | HARD)[name]
            job = partial(run_voql, task, settings, seed, 1, 2 * task.budget)
            yield name, label(settings), seed, job


def _run_peer(algorithm: str, name: str, seed: int) -> dict[str, Any]:
    from bench.peers import run_peer

    return run_peer(algorithm, name, seed)


def _peers() -> Runs:
    for seed in FEW_SEEDS:
        for name in TASKS:
            yield from ((name, peer, seed, partial(_run_peer, peer, name, seed)) for peer in PEERS)


def _run_rival(method: str, name: str, seed: int) -> dict[str, Any]:
    from bench.rivals import run_rival

    return run_rival(method, name, seed, 10 * HARD[name].budget)


def _rivals() -> Runs:
    for seed in SEEDS[:2]:
        for method, names in RIVALS.items():
            yield from ((name, method, seed, partial(_run_rival, method, name, seed)) for name in names)


def _run_pace(name: str, seed: int) -> dict[str, Any]:
    from bench.rivals import run_pace

    return run_pace(name, seed, PACE_STEPS)


def _pace() -> Runs:
    yield from ((name, "ppo", SEEDS[0], partial(_run_pace, name, SEEDS[0])) for name in HARD)


def _coverage() -> Runs:
    for name, task in COVERAGE.items():
        yield from ((name, "voql", s, partial(run_voql, task, {}, s, 2000, task.budget)) for s in FEW_SEEDS)


def _ablations() -> Runs:
    for _, changed, name in ABLATIONS:
        for settings in ({}, changed):
            for seed in FEW_SEEDS:
                yield name, label(settings), seed, partial(run_ablation, ABLATION_TASKS[name], settings, seed)


def _regret() -> Runs:
    for settings in REGRET_SETTINGS:
        for name, episodes in REGRET_EPISODES.items():
            for seed in FEW_SEEDS if name == "NoisyField" else SEEDS:
                yield name, label(settings), seed, partial(run_regret, name, settings, seed, episodes)


def _band() -> Runs:
    for name, episodes in REGRET_EPISODES.items():
        for seed in () if name == "NoisyField" else SEEDS:
            yield name, label(KNOWN_RANGE), seed, partial(run_regret, name, KNOWN_RANGE, seed, episodes)


def _lock_in() -> Runs:
    for seed in SEEDS:
        yield "FrozenLake", "default", seed, partial(run_switches, FIRM_LAKE, seed, LAKE_EPISODES)


def _costs() -> Runs:
    seed, profiled = SEEDS[0], HARD[PROFILED]
    for name, (task, marks) in GROWTH.items():
        yield name, "growth", seed, partial(run_growth, task, marks, seed)
    yield PROFILED, "profile", seed, partial(run_profile, profiled, profiled.budget, seed)


def _parallel() -> Runs:
    task = replace(HARD[PARALLEL], budget=10_000)
    yield from ((PARALLEL, "default", seed, partial(run_parallel, task, seed, 60_000)) for seed in FEW_SEEDS)


SUITES: dict[str, Callable[[], Runs]] = {
    "voql": _voql,
    "hard": _hard,
    "peers": _peers,
    "rivals": _rivals,
    "pace": _pace,
    "coverage": _coverage,
    "variants": _variants,
    "ablations": _ablations,
    "regret": _regret,
    "band": _band,
    "lock-in": _lock_in,
    "costs": _costs,
    "parallel": _parallel,
}


def jobs(suite: str) -> dict[str, Job]:
    return {f"{suite}/{task}/{method}/{seed}": job for task, method, seed, job in SUITES[suite]()}
