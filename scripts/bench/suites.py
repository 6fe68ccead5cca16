"""Every run of the benchmark, named suite/task/method/seed. The defaults were tuned on seeds below 10."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from bench.costs import run_backward, run_growth
from bench.learners import run_ablation, run_regret, run_voql
from bench.tasks import COVERAGE, DEEP_SEA_20, HARD, TASKS

Job = Callable[[], dict[str, Any]]
Runs = Iterator[tuple[str, str, int, Job]]

SEEDS = range(100, 105)
FEW_SEEDS, MANY_SEEDS = SEEDS[:3], range(100, 120)
PEERS = ("ppo", "dqn")
RIVAL_TASKS = ("MultiRoom-N4", "DoorKey-8x8", "MemoryS7", "PointMaze")
RIVALS = {
    "ppo-count": RIVAL_TASKS,
    "ppo-rnd": RIVAL_TASKS,
    "ppo": ("MultiRoom-N4",),
    "recurrent-ppo": ("MemoryS7",),
}
"""Each gets ten times the task's target."""
PACE_STEPS = 8192

ABLATION_TASKS = {
    "FrozenLake": TASKS["FrozenLake"],
    "DeepSea-20": DEEP_SEA_20,
    "CliffWalking": TASKS["CliffWalking"],
    "MountainCar": TASKS["MountainCar"],
    "Acrobot": TASKS["Acrobot"],
    "CartPole": replace(COVERAGE["CartPole"], target=6_000),
    "KeyCorridor": TASKS["KeyCorridor"],
}
_LAKE, _SEA, _CLIFF, _CAR, _ACROBOT, _POLE, _KEY = ABLATION_TASKS
ABLATIONS: list[tuple[dict[str, Any], tuple[str, ...]]] = [
    ({}, tuple(ABLATION_TASKS)),
    *(({"weights": "constant", "noise": n}, (_LAKE, _SEA, _CAR, _ACROBOT, _KEY)) for n in (0.005, 0.02)),
    ({"switch_budget": 0}, (_LAKE, _SEA, _CAR, _KEY)),
    ({"bonus": "ensemble"}, (_LAKE, _SEA, _CAR)),
    ({"bonus": "subsampling"}, (_LAKE, _SEA, _CAR)),
    ({"trunk_steps": 0}, (_ACROBOT, _KEY)),
    ({"fourier_features": 0}, (_CAR,)),
    ({"soft_cap": False}, (_LAKE, _SEA, _CLIFF)),
    ({"optimistic_prior": False}, (_LAKE, _SEA)),
    ({"pool_levels": False}, (_LAKE,)),
    ({"discount": 1}, (_KEY,)),
    ({"action_scale": 1}, (_ACROBOT,)),
    ({"trial_every": 0}, (_CAR, _POLE)),
    ({"trace": 0}, (_CAR, _POLE)),
    ({"damp_outliers": False}, (_ACROBOT,)),
    ({"greedy_ceiling": False}, (_CAR, _ACROBOT, _POLE, _KEY)),
    ({"table_scale": 0}, (_KEY,)),
    ({"repeat_penalty": 0}, (_KEY,)),
    ({"remove_deadline": False}, (_KEY,)),
]
"""Each setting, on tasks where it has an effect."""

REGRET_EPISODES = {"NoisyCorridor": 800, "Stochastic DeepSea-15": 400, "RiverSwim": 150, "DeepSea-20": 100}
_MAY_LOCK_IN = ("NoisyCorridor", "Stochastic DeepSea-15")
"""A few unlucky seeds carry much of the mean here, so these get more."""
REGRET_SETTINGS: list[dict[str, Any]] = [
    {},
    *({"weights": "constant", "noise": noise} for noise in (0.005, 0.02, 0.1)),
    {"borrowed_samples": 0},
    {"switch_budget": 0},
    {"headroom": 1},
]


def label(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "default"


def _voql() -> Runs:
    for seed in SEEDS:
        for name, task in TASKS.items():
            yield name, "voql", seed, partial(run_voql, task, {}, seed, 3 * task.target)


def _run_peer(algorithm: str, name: str, seed: int) -> dict[str, Any]:
    from bench.peers import run_peer

    return run_peer(algorithm, name, seed)


def _peers() -> Runs:
    for seed in FEW_SEEDS:
        for name in TASKS:
            yield from ((name, peer, seed, partial(_run_peer, peer, name, seed)) for peer in PEERS)


def _run_rival(method: str, name: str, seed: int) -> dict[str, Any]:
    from bench.rivals import run_rival

    return run_rival(method, name, seed, 10 * HARD[name].target)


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
        yield from ((name, "voql", s, partial(run_voql, task, {}, s, task.target, True)) for s in range(5))


def _ablations() -> Runs:
    for settings, names in ABLATIONS:
        for name in names:
            for seed in SEEDS:
                yield name, label(settings), seed, partial(run_ablation, ABLATION_TASKS[name], settings, seed)


def _regret() -> Runs:
    for settings in REGRET_SETTINGS:
        for name, episodes in REGRET_EPISODES.items():
            for seed in MANY_SEEDS if name in _MAY_LOCK_IN else SEEDS:
                yield name, label(settings), seed, partial(run_regret, name, settings, seed, episodes)


def _lock_in() -> Runs:
    for seed in MANY_SEEDS:
        yield "NoisyCorridor", "default", seed, partial(run_regret, "NoisyCorridor", {}, seed, 3000)


def _costs() -> Runs:
    seed = SEEDS[0]
    for steps, horizon in ((100_000, 200), (10_000, 200), (10_000, 50), (10_000, 800)):
        yield f"{steps} {horizon}", "default", seed, partial(run_growth, steps, horizon, {}, seed)
    every_level = {"depth": 800}
    for horizon in (200, 800):
        yield (
            f"10000 {horizon}",
            label(every_level),
            seed,
            partial(run_growth, 10_000, horizon, every_level, seed),
        )
    yield "backward", "default", seed, partial(run_backward, 10_000, seed)


SUITES: dict[str, Callable[[], Runs]] = {
    "voql": _voql,
    "peers": _peers,
    "rivals": _rivals,
    "pace": _pace,
    "coverage": _coverage,
    "ablations": _ablations,
    "regret": _regret,
    "lock-in": _lock_in,
    "costs": _costs,
}


def jobs(suite: str) -> dict[str, Job]:
    return {f"{suite}/{task}/{method}/{seed}": job for task, method, seed, job in SUITES[suite]()}
