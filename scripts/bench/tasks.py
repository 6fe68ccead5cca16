"""The benchmark's tasks, with their thresholds and budgets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

Env = gym.Env[Any, Any]


@dataclass(frozen=True)
class Task:
    env_id: str
    threshold: float
    budget: int
    """The steps at which returns are compared. Evaluations and the longest runs are laid out from it."""
    peer_budget: int = 0
    episodes: int = 20
    """Episodes in one evaluation: more where returns are noisy."""
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrapper: Callable[[Env], Env] | None = None

    def make(self) -> Env:
        if self.env_id.startswith("MinAtar/") and self.env_id not in gym.registry:
            # Importing MinAtar does not register its games.
            from minatar.gym import register_envs

            register_envs()
        env = gym.make(self.env_id, **self.kwargs)
        return env if self.wrapper is None else self.wrapper(env)


class PayAtGoal(gym.Wrapper[Any, Any, Any, Any]):
    """No reward but `prize` on termination."""

    def __init__(self, env: Env, prize: float) -> None:
        super().__init__(env)
        self.prize = prize

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, self.prize * terminated, terminated, truncated, info


def _pixels(env: Env) -> Env:
    from minigrid.wrappers import RGBImgPartialObsWrapper

    return RGBImgPartialObsWrapper(env)


class _NeverTheSame(gym.ObservationWrapper[Any, Any, Any]):
    """Writes a count into a picture's corner, so that no frame recurs and each must be stored."""

    frames = 0

    def observation(self, observation: Any) -> Any:
        self.frames += 1
        observation[0, :4, 0] = np.frombuffer(self.frames.to_bytes(4), np.uint8)
        return observation


def _large_pixels(env: Env) -> Env:
    from minigrid.wrappers import ImgObsWrapper, RGBImgPartialObsWrapper

    return _NeverTheSame(ImgObsWrapper(RGBImgPartialObsWrapper(env, tile_size=12)))


def _minigrid(name: str, budget: int, peer_budget: int = 0) -> Task:
    return Task(f"minigrid:MiniGrid-{name}-v0", 0.9, budget, peer_budget)


def _deep_sea(size: int, observation: str, episodes: int) -> Task:
    kwargs = {"size": size, "observation": observation}
    return Task("voql_envs:voql/DeepSea-v0", 0.98, episodes * size, 30_000, 1, kwargs)


def _sparse_car(prize: float) -> Task:
    return Task("MountainCar-v0", 0.9 * prize, 15_000, wrapper=partial(PayAtGoal, prize=prize))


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
"""The first tier: small tasks."""

HARD = {
    "MemoryS7": _minigrid("MemoryS7", 15_000),
    "DoorKey-8x8": _minigrid("DoorKey-8x8", 20_000),
    "PointMaze": Task(
        "gymnasium_robotics:PointMaze_UMaze-v3", 0.9, 20_000, kwargs={"continuing_task": False}
    ),
    "MultiRoom-N4": Task("minigrid:MiniGrid-MultiRoom-N4-S5-v1", 0.7, 30_000),
    "Breakout": Task("MinAtar/Breakout-v1", 16, 100_000, kwargs={"max_episode_steps": 1000}),
    "KeyCorridorS3R3": Task("minigrid:MiniGrid-KeyCorridorS3R3-v0", 0.8, 120_000),
    "MultiRoom-N6": Task("minigrid:MiniGrid-MultiRoom-N6-v0", 0.5, 400_000),
    "DoorKey-16x16": Task("minigrid:MiniGrid-DoorKey-16x16-v0", 0.8, 400_000),
}
"""The second tier: tasks that need memory, learned features or long exploration."""

BOTH_TIERS = HARD | {name: task for name, task in TASKS.items() if name not in HARD}

COVERAGE = {
    "MountainCarContinuous": Task("MountainCarContinuous-v0", 90, 30_000, episodes=10),
    "CartPole": Task("CartPole-v1", 400, 30_000, episodes=10),
    "MountainCar, 1 at the goal": _sparse_car(1),
    "MountainCar, 1,000 at the goal": _sparse_car(1000),
    "LavaGapS7": _minigrid("LavaGapS7", 30_000),
    "Empty-Random-5x5, pixels": replace(_minigrid("Empty-Random-5x5", 30_000), wrapper=_pixels),
}
"""Other kinds of space and reward, with a generous budget."""

PICTURES = replace(_minigrid("Empty-Random-5x5", 100_000), wrapper=_large_pixels)
"""84×84 pixels, in colour."""
FIRM_LAKE = Task("FrozenLake-v1", 1, 0, kwargs={"is_slippery": False})
DEEP_SEA_20 = _deep_sea(20, "discrete", 150)

NOISY = {
    "NoisyCorridor": Task("voql_envs:voql/NoisyCorridor-v0", 0, 0),
    "Stochastic DeepSea-15": Task("voql_envs:voql/DeepSea-v0", 0, 0, kwargs={"size": 15, "stochastic": True}),
    "RiverSwim": Task("voql_envs:voql/RiverSwim-v0", 0, 0),
    "DeepSea-20": DEEP_SEA_20,
    "NoisyField": Task("voql_envs:voql/NoisyField-v0", 0, 0),
}
"""Tasks with a model, for exact regret. All but DeepSea-20 mix quiet and noisy steps."""
