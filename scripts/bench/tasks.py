"""The tasks of the benchmark and of comparisons, with their thresholds and budgets."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym

from bench import demonstrations
from voql_envs import AddClock, AddNoise, SensorNoise

Env = gym.Env[Any, Any]

gym.register("bench/BitFlipping-v0", "stable_baselines3.common.envs:BitFlippingEnv")
gym.register("bench/Yard-v0", "bench.demonstrations:Yard", max_episode_steps=80)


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
    by_success: bool = False
    """Whether the score is the share of episodes that end in success, in place of their mean return."""
    player: tuple[demonstrations.Player, int] | None = None
    """Who plays the episodes that are added before training, and how many."""
    masked: bool = False
    """Whether evaluation hands the policy the environment's `action_masks()`."""
    copies: int = 1
    """Training steps this many at once, and counts the steps of them all."""

    def make(self) -> Env:
        # Nothing is drawn, and dm_control fails on import where it finds no display.
        os.environ.setdefault("MUJOCO_GL", "disable")
        if self.env_id.startswith("MinAtar/") and self.env_id not in gym.registry:
            # Importing MinAtar does not register its games.
            from minatar.gym import register_envs

            register_envs()
        env = gym.make(self.env_id, **self.kwargs)
        return env if self.wrapper is None else self.wrapper(env)

    def make_for_training(self) -> Env | gym.vector.VectorEnv[Any, Any, Any]:
        return self.make() if self.copies == 1 else gym.vector.SyncVectorEnv([self.make] * self.copies)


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


def _minigrid(name: str, budget: int, peer_budget: int = 0) -> Task:
    return Task(f"minigrid:MiniGrid-{name}-v0", 0.9, budget, peer_budget)


def _deep_sea(size: int, observation: str, episodes: int) -> Task:
    kwargs = {"size": size, "observation": observation}
    return Task("voql_envs:voql/DeepSea-v0", 0.98, episodes * size, 30_000, 1, kwargs)


def _sparse_car(prize: float) -> Task:
    return Task("MountainCar-v0", 0.9 * prize, 10_000, wrapper=partial(PayAtGoal, prize=prize))


def _goal(env_id: str, threshold: float, budget: int, episodes: int = 40, **kwargs: Any) -> Task:
    return Task(env_id, threshold, budget, episodes=episodes, kwargs=kwargs, by_success=True)


def _control(name: str, threshold: float, budget: int) -> Task:
    kwargs = {"max_episode_steps": 1000}
    return Task(f"shimmy:dm_control/{name}-v0", threshold, budget, episodes=10, kwargs=kwargs)


def _masked(name: str, threshold: float, episodes: int, **kwargs: Any) -> Task:
    return Task(f"voql_envs:voql/{name}-v0", threshold, 20_000, episodes=episodes, kwargs=kwargs, masked=True)


def _popgym(name: str, threshold: float, budget: int) -> Task:
    return Task(f"popgym:popgym-{name}-v0", threshold, budget)


def _camera(**kwargs: Any) -> Task:
    return _goal("voql_envs:voql/CameraReach-v0", 0.9, 10_000, **kwargs)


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

ROBOTS = {
    "FetchReach": _goal("gymnasium_robotics:FetchReach-v4", 0.95, 3_000, 20),
    # The time limit truncates. The environment's own would terminate.
    "15 bits": _goal("bench/BitFlipping-v0", 0.95, 3_000, n_bits=15, max_steps=10**6, max_episode_steps=15),
    "Putt": _goal("voql_envs:voql/Putt-v0", 0.9, 8_000, 200),
    "Arm-7": _goal("voql_envs:voql/Arm-v0", 0.9, 10_000, joints=7),
    "Arm-20": _goal("voql_envs:voql/Arm-v0", 0.85, 15_000, joints=20),
    "ball_in_cup-catch": _control("ball_in_cup-catch", 900, 30_000),
    "FetchPush": _goal("gymnasium_robotics:FetchPush-v4", 0.9, 250_000, 20),
    "FetchPickAndPlace": _goal("gymnasium_robotics:FetchPickAndPlace-v4", 0.9, 400_000, 20),
    # Its own limit is 500 steps, which makes an evaluation cost more than the training before it.
    "parking": _goal("highway_env:parking-v0", 0.9, 20_000, 20, max_episode_steps=100),
    "reacher-easy": _control("reacher-easy", 800, 100_000),
    "finger-spin": _control("finger-spin", 700, 100_000),
    "cartpole-swingup_sparse": _control("cartpole-swingup_sparse", 300, 100_000),
}
"""The third tier: real actions, many joints, and goals."""

TIERS = HARD | {name: task for name, task in TASKS.items() if name not in HARD} | ROBOTS

COVERAGE = {
    "MountainCarContinuous": Task("MountainCarContinuous-v0", 90, 10_000, episodes=10),
    "CartPole": Task("CartPole-v1", 400, 10_000, episodes=10),
    "MountainCar, 1 at the goal": _sparse_car(1),
    "MountainCar, 1,000 at the goal": _sparse_car(1000),
    "LavaGapS7": _minigrid("LavaGapS7", 10_000),
    "Empty-Random-5x5, pixels": replace(_minigrid("Empty-Random-5x5", 10_000), wrapper=_pixels),
}
"""Other kinds of space and reward."""

DEMONSTRATED = {
    "BabyAI-KeyCorridorS3R3+bot": Task(
        "minigrid:BabyAI-KeyCorridorS3R3-v0", 0.8, 15_000, player=(demonstrations.baby_ai_bot, 10)
    ),
    "FetchPush+script": replace(
        ROBOTS["FetchPush"], threshold=0.8, budget=60_000, player=(demonstrations.pusher, 25)
    ),
    "MultiRoom-N4+random": replace(HARD["MultiRoom-N4"], player=(demonstrations.at_random, 50)),
    "Yard+script": Task("bench/Yard-v0", 0.9, 0, episodes=50, player=(demonstrations.courier, 30)),
}
"""Tasks that begin with logged episodes. The yard has no steps beside them."""

PROBES = {
    "RepeatFirstEasy": Task("popgym:popgym-RepeatFirstEasy-v0", 0.8, 30_000, episodes=50),
    "Dynamic-Obstacles-8x8": replace(_minigrid("Dynamic-Obstacles-8x8", 40_000), threshold=0.8, episodes=50),
    "MultiRoom-N4+noise": replace(HARD["MultiRoom-N4"], wrapper=AddNoise),
    "LoudYard": _goal("voql_envs:voql/LoudYard-v0", 0.9, 10_000),
    "DeepSea-20": _deep_sea(20, "discrete", 150),
}
"""Tasks that each try one part of the learner."""

END_SCORED = {
    "ft06": _masked("JobShop", -63, 1),
    "RandomShops": _masked("RandomJobShop", -66, 100),
    "Puzzle": _masked("SlidingPuzzle", 0.9, 100),
    "Tour": _masked("Tour", -3.45, 1),
    "RandomTours": _masked("Tour", -3.1, 100, layout_seed=None),
    "Knapsack": _masked("Knapsack", 107, 1),
    "RandomKnapsacks": _masked("Knapsack", 92, 100, layout_seed=None),
}
"""Tasks with masks and one score, on the last step."""

MEMORY = {
    "RepeatPreviousEasy": _popgym("RepeatPreviousEasy", 0.9, 10_000),
    "RepeatPreviousMedium": _popgym("RepeatPreviousMedium", 0.9, 30_000),
    "PositionOnlyCartPoleEasy": _popgym("PositionOnlyCartPoleEasy", 0.95, 10_000),
    "MemoryS13": _minigrid("MemoryS13", 40_000),
}

CLUTTERED = {
    "MultiRoom-N4+clock": replace(HARD["MultiRoom-N4"], budget=60_000, wrapper=AddClock),
    "DoorKey-8x8+noise": replace(HARD["DoorKey-8x8"], wrapper=AddNoise),
    "KeyCorridor+clock": replace(TASKS["KeyCorridor"], budget=10_000, wrapper=AddClock),
    "MountainCar+sensor": replace(TASKS["MountainCar"], budget=10_000, wrapper=SensorNoise),
    "PointMaze+sensor": replace(HARD["PointMaze"], wrapper=SensorNoise),
}

CAMERAS = {"Camera": _camera(), "Camera-grey": _camera(grey=True), "Camera+position": _camera(position=True)}

COPIES = {
    "MountainCar-x16": replace(TASKS["MountainCar"], budget=16_000, copies=16),
    "DoorKey-8x8-x8": replace(HARD["DoorKey-8x8"], copies=8),
}

ALL_TASKS = TIERS | COVERAGE | DEMONSTRATED | PROBES | END_SCORED | MEMORY | CLUTTERED | CAMERAS | COPIES

NOISY = {
    "NoisyCorridor": Task("voql_envs:voql/NoisyCorridor-v0", 0, 0),
    "Stochastic DeepSea-15": Task("voql_envs:voql/DeepSea-v0", 0, 0, kwargs={"size": 15, "stochastic": True}),
    "RiverSwim": Task("voql_envs:voql/RiverSwim-v0", 0, 0),
    "NoisyField": Task("voql_envs:voql/NoisyField-v0", 0, 0),
}
"""Tasks with a model, for exact regret. They mix quiet and noisy steps."""
