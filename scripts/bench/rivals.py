"""PPO as a rival: plain, or with an exploration bonus, a memory, action masks or convolutions.

The count bonus is ours. RND is RLeXplore's, whose pins conflict with ours and are not needed for it:

    pip install --no-deps rllte-core==1.0.1 termcolor pynvml==11.5.0

The settings were chosen on MultiRoom-N4 with seed 1.
"""

from collections import Counter
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.wrappers import FlattenObservation, TransformObservation
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from bench.measure import Meter
from bench.peers import train
from bench.tasks import ALL_TASKS, HARD, Env, Task

ENVS = 8
SETTINGS: dict[str, Any] = dict(
    n_steps=64, batch_size=256, n_epochs=4, learning_rate=1e-3, gae_lambda=0.9, ent_coef=0.01
)
GAME_SETTINGS: dict[str, Any] = dict(n_steps=128, learning_rate=5e-4, gae_lambda=0.95)
"""For MinAtar, whose rewards are also normalised."""
MASKED_SETTINGS: dict[str, Any] = dict(gamma=1.0, gae_lambda=0.95)
"""For tasks that are scored at their end, whose rewards are also normalised."""
PUZZLE_DISCOUNT = 0.97
"""That of the grids. With no discount nothing urges PPO to finish, and its greedy policy ends in loops."""
CNN_SETTINGS: dict[str, Any] = dict(learning_rate=2.5e-4)
"""rl-baselines3-zoo's rate for Atari, which has the same network."""
NETWORK = {"activation_fn": torch.nn.ReLU}
LSTM = {"lstm_hidden_size": 64, "shared_lstm": True, "enable_critic_lstm": False}
BONUS = 0.005
"""The weight of either bonus. At 0.1 the count bonus makes PPO open every door and avoid the goal."""
CELL = 0.5
"""The width of the cells in which continuous observations are counted."""


def _is_minigrid(task: Task) -> bool:
    return "MiniGrid" in task.env_id


def make_flat(task: Task) -> Env:
    """The task with a vector for an observation. Of MiniGrid's, that is the view's codes, one-hot."""
    env = task.make()
    if not _is_minigrid(task):
        return FlattenObservation(env)
    from minigrid.core.constants import COLOR_TO_IDX, OBJECT_TO_IDX, STATE_TO_IDX

    sizes = [len(OBJECT_TO_IDX), len(COLOR_TO_IDX), len(STATE_TO_IDX)]
    space: Any = env.observation_space
    ends = np.cumsum(np.resize(sizes, np.prod(space["image"].shape)))
    starts = np.concatenate([[0], ends[:-1]])

    def one_hot(observation: Any) -> Any:
        vector = np.zeros(ends[-1], np.float32)
        vector[starts + observation["image"].ravel()] = 1
        return vector

    return TransformObservation(env, one_hot, gym.spaces.Box(0, 1, (int(ends[-1]),)))


class CountBonus(gym.Wrapper[Any, Any, Any, Any]):
    """Pays `size` / sqrt(visits in the whole run) for an episode's first visit of an observation."""

    def __init__(self, env: Env, visits: Counter[int], size: float, cell: float) -> None:
        super().__init__(env)
        self.visits, self.size, self.cell = visits, size, cell
        self.seen: set[int] = set()

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**kwargs)
        self.seen = {self._key(observation)}
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        key = self._key(observation)
        self.visits[key] += 1
        bonus = 0.0 if key in self.seen else self.size / self.visits[key] ** 0.5
        self.seen.add(key)
        return observation, float(reward) + bonus, terminated, truncated, info

    def _key(self, observation: Any) -> int:
        return hash(np.floor(observation / self.cell).astype(np.int16).tobytes())


class RLeXploreBonus(BaseCallback):
    """Adds one of RLeXplore's intrinsic rewards to each rollout, and recomputes its advantages."""

    model: PPO

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module
        self.steps: list[dict[str, torch.Tensor]] = []

    def _on_step(self) -> bool:
        infos, dones = self.locals["infos"], self.locals["dones"]
        reached = [
            i.get("terminal_observation", o) for i, o in zip(infos, self.locals["new_obs"], strict=True)
        ]
        truncated = np.array([info["TimeLimit.truncated"] for info in infos])
        step = {
            "observations": self.model._last_obs,
            "actions": self.locals["clipped_actions"],
            "rewards": self.locals["rewards"],
            "terminateds": dones & ~truncated,
            "truncateds": truncated,
            "next_observations": np.stack(reached),
        }
        self.steps.append({key: torch.tensor(value, dtype=torch.float32) for key, value in step.items()})
        self.module.watch(**self.steps[-1])
        return True

    def _on_rollout_end(self) -> None:
        samples = {key: torch.stack([step[key] for step in self.steps]) for key in self.steps[0]}
        self.steps.clear()
        buffer = self.model.rollout_buffer
        buffer.rewards += self.module.compute(samples).numpy()
        buffer.compute_returns_and_advantage(self.locals["values"], self.locals["dones"])


def _make_model(method: str, task: Task, env: VecEnv, seed: int) -> Any:
    settings: dict[str, Any] = dict(
        SETTINGS, gamma=0.97 if _is_minigrid(task) else 0.99, seed=seed, device="cpu"
    )
    if task.env_id.startswith("MinAtar/"):
        env, settings = VecNormalize(env, norm_obs=False), settings | GAME_SETTINGS
    if method == "recurrent-ppo":
        return RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=NETWORK | LSTM, **settings)
    if method == "maskable-ppo":
        env, settings = VecNormalize(env, norm_obs=False), settings | MASKED_SETTINGS
        if "Puzzle" in task.env_id:
            settings["gamma"] = PUZZLE_DISCOUNT
        return MaskablePPO("MlpPolicy", env, policy_kwargs=dict(NETWORK), **settings)
    if method == "ppo-cnn":
        return PPO("CnnPolicy", env, **settings | CNN_SETTINGS)
    return PPO("MlpPolicy", env, policy_kwargs=dict(NETWORK), **settings)


def run_rival(
    method: str, task_name: str, seed: int, budget: int, least_seconds: float = 0
) -> dict[str, Any]:
    """Trains for both `budget` steps and `least_seconds`. Evaluation has no bonus.

    Only the long runs on the hard tasks stop once they are solved.
    """
    torch.set_num_threads(1)
    task = ALL_TASKS[task_name]
    minigrid = _is_minigrid(task)
    make_plain = task.make if method == "ppo-cnn" else partial(make_flat, task)
    visits: Counter[int] = Counter()

    def make_env() -> Env:
        env = make_plain()
        return CountBonus(env, visits, BONUS, 1 if minigrid else CELL) if method == "ppo-count" else env

    env = DummyVecEnv([make_env] * ENVS)
    model = _make_model(method, task, env, seed)
    callbacks: list[BaseCallback] = []
    if method == "ppo-rnd":
        from rllte.xplore.reward import RND

        callbacks.append(RLeXploreBonus(RND(env, beta=BONUS, obs_norm_type="none")))

    def predict(observations: Any, state: Any, **masks: Any) -> tuple[Any, Any]:
        # Under MiniGrid's partial view a deterministic policy loops, so the rivals sample.
        return model.predict(observations, state, deterministic=not minigrid, **masks)

    meter = Meter(task, make_plain)
    meter.due = min(task.budget, budget) / 2
    return train(model, meter, predict, budget, callbacks, task_name in HARD, least_seconds)
