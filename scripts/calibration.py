"""Measures how often `novelty > 0.99` rings on fresh and foreign observations, for docs/uncertainty.md."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from voql_torch import VOQL

ALARM, EPISODES, FIRST_SEED = 0.99, 20, 1_000_000
Foreign = Callable[[list[Any], np.random.Generator], list[Any]]
"""Makes foreign observations out of fresh ones."""


def play(env_id: str, agent: VOQL | None) -> list[Any]:
    """The observations of fresh episodes of the deployed policy, or else of random actions."""
    env, seen = gym.make(env_id), []
    env.action_space.seed(0)
    for seed in range(FIRST_SEED, FIRST_SEED + EPISODES):
        (observation, info), state, done = env.reset(seed=seed), None, False
        while not done:
            seen.append(observation)
            action = env.action_space.sample()
            if agent is not None:
                action, state = agent.predict(observation, state, action_masks=info.get("action_mask"))
            observation, _, terminated, truncated, info = env.step(action)
            done = terminated or truncated
    return seen


def off_scale(fresh: list[Any], rng: np.random.Generator) -> list[Any]:
    """One entry of each is off by 5 times the range that it has in the fresh episodes, or by 1 if more."""
    if isinstance(fresh[0], dict):
        parts = off_scale([own["observation"] for own in fresh], rng)
        return [own | {"observation": part} for own, part in zip(fresh, parts, strict=True)]
    rows = np.array(fresh)
    entries = rng.integers(rows.shape[1], size=len(rows))
    rows[np.arange(len(rows)), entries] += np.maximum(5 * np.ptp(rows, axis=0), 1)[entries]
    return list(rows)


def delivered(fresh: list[Any], rng: np.random.Generator) -> list[Any]:
    """Taxi's states in which the passenger has arrived though the taxi is elsewhere."""
    taxi: Any = gym.make("Taxi-v4").unwrapped
    places = [(row, column) for row in range(5) for column in range(5)]
    return [
        taxi.encode(*place, stop, stop) for stop in range(4) for place in places if place != taxi.locs[stop]
    ]


def lava(fresh: list[Any], rng: np.random.Generator) -> list[Any]:
    """Views of another MiniGrid task that show lava, with this task's mission."""
    from minigrid.core.constants import OBJECT_TO_IDX

    views = play("minigrid:MiniGrid-LavaGapS7-v0", None)
    shown = [view for view in views if (view["image"][..., 0] == OBJECT_TO_IDX["lava"]).any()]
    return [view | {"mission": fresh[0]["mission"]} for view in shown]


def bad_frames(fresh: list[Any], rng: np.random.Generator) -> list[Any]:
    """Black, white, pure noise, and half as bright, in equal shares."""
    return [
        bad
        for frame in fresh[:100]
        for bad in (
            0 * frame,
            0 * frame + 255,
            rng.integers(256, size=frame.shape, dtype=np.uint8),
            frame // 2,
        )
    ]


class Case(NamedTuple):
    env_id: str
    steps: int
    foreign: Foreign


CASES = {
    "Taxi": Case("Taxi-v4", 5000, delivered),
    "CartPole": Case("CartPole-v1", 3000, off_scale),
    "MountainCar": Case("MountainCar-v0", 4000, off_scale),
    "Arm": Case("voql_envs:voql/Arm-v0", 1500, off_scale),
    "DoorKey-6x6": Case("minigrid:MiniGrid-DoorKey-6x6-v0", 3000, lava),
    "CameraReach": Case("voql_envs:voql/CameraReach-v0", 1500, bad_frames),
}


def alarms(case: Case, agent: VOQL) -> list[float]:
    """The share of alarms under the deployed policy, under random actions, and on foreign observations."""
    deployed, random = play(case.env_id, agent), play(case.env_id, None)
    foreign = case.foreign(deployed, np.random.default_rng(0))
    return [float(np.mean(agent.uncertainty(own).novelty > ALARM)) for own in (deployed, random, foreign)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Task | Steps | Deployed policy | Random actions | Foreign |\n|---|---|---|---|---|")
    for name in arguments.tasks:
        case = CASES[name]
        runs = [alarms(case, VOQL(case.env_id, seed=seed).learn(case.steps)) for seed in arguments.seeds]
        cells = [", ".join(f"{share:.1%}" for share in shares) for shares in zip(*runs, strict=True)]
        print(f"| {name} | {case.steps:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
