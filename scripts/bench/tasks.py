"""The benchmark's tasks, with their thresholds and budgets."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym


@dataclass(frozen=True)
class Task:
    env_id: str
    threshold: float
    target: int
    """Steps within which VOQL aims to solve it. VOQL's budget is three times this."""
    peer_budget: int
    episodes: int = 20
    """Episodes in one evaluation: more where returns are noisy."""
    kwargs: dict[str, Any] = field(default_factory=dict)

    def make(self) -> gym.Env[Any, Any]:
        return gym.make(self.env_id, **self.kwargs)


def _minigrid(name: str, target: int, peer_budget: int) -> Task:
    return Task(f"minigrid:MiniGrid-{name}-v0", 0.9, target, peer_budget)


def _deep_sea(size: int, observation: str, episodes: int) -> Task:
    kwargs = {"size": size, "observation": observation}
    return Task("voql_envs:voql/DeepSea-v0", 0.98, episodes * size, 30_000, 1, kwargs)


TASKS = {
    "FrozenLake": Task("FrozenLake-v1", 0.70, 2_000, 100_000, 1000),
    "FrozenLake8x8": Task("FrozenLake8x8-v1", 0.85, 10_000, 50_000, 500),
    "CliffWalking": Task("CliffWalking-v1", -13, 1_500, 30_000, 1, {"max_episode_steps": 200}),
    "Taxi": Task("Taxi-v4", 7, 10_000, 50_000, 200),
    "MountainCar": Task("MountainCar-v0", -110, 5_000, 150_000),
    "Acrobot": Task("Acrobot-v1", -100, 6_000, 60_000),
    "DoorKey-5x5": _minigrid("DoorKey-5x5", 2_500, 60_000),
    "DoorKey-6x6": _minigrid("DoorKey-6x6", 8_000, 100_000),
    "DoorKey-8x8": _minigrid("DoorKey-8x8", 40_000, 50_000),
    "KeyCorridor": _minigrid("KeyCorridorS3R1", 4_000, 40_000),
    "DeepSea-50": _deep_sea(50, "discrete", 250),
    "DeepSea-30-box": _deep_sea(30, "one_hot", 400),
}
