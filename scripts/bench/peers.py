"""Stable-Baselines3's PPO and DQN: rl-baselines3-zoo's settings where it has some, otherwise defaults."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from bench.measure import Meter, Predict
from bench.tasks import TASKS

_WIDE = {"batch_size": 128, "policy_kwargs": {"net_arch": [256, 256]}}
ZOO: dict[tuple[str, str], dict[str, Any]] = {
    ("ppo", "MountainCar"): dict(n_envs=16, normalize=True, n_steps=16, gae_lambda=0.98, n_epochs=4),
    ("ppo", "Acrobot"): dict(n_envs=16, normalize=True, n_steps=256, gae_lambda=0.94, n_epochs=4),
    # The zoo also normalises here, which stops PPO from learning these tasks.
    ("ppo", "MiniGrid"): dict(n_envs=8, n_steps=128, learning_rate=2.5e-4),
    ("dqn", "MountainCar"): dict(
        _WIDE,
        learning_rate=4e-3,
        buffer_size=10_000,
        learning_starts=1000,
        gamma=0.98,
        target_update_interval=600,
        train_freq=16,
        gradient_steps=8,
        # The zoo explores for 0.2 of 120,000 steps.
        exploration_fraction=24_000 / TASKS["MountainCar"].peer_budget,
        exploration_final_eps=0.07,
    ),
    ("dqn", "Acrobot"): dict(
        _WIDE,
        learning_rate=6.3e-4,
        buffer_size=50_000,
        learning_starts=0,
        target_update_interval=250,
        train_freq=4,
        gradient_steps=-1,
        # The zoo explores for 0.12 of 100,000 steps.
        exploration_fraction=12_000 / TASKS["Acrobot"].peer_budget,
        exploration_final_eps=0.1,
    ),
}


def train(
    model: Any,
    meter: Meter,
    predict: Predict,
    budget: int,
    callbacks: Sequence[BaseCallback] = (),
    until_solved: bool = True,
    least_seconds: float = 0,
) -> dict[str, Any]:
    """Trains for both `budget` steps and `least_seconds`, or until the task is solved. Returns the record."""

    class Evaluate(BaseCallback):
        finished = False

        def _on_step(self) -> bool:
            steps = self.num_timesteps
            at_budget = steps - self.training_env.num_envs < budget <= steps
            spent = steps >= budget and meter.seconds() >= least_seconds
            if spent or at_budget or steps >= meter.due:
                meter.record(steps, predict, whole=spent or at_budget)
            self.finished = spent or (until_solved and meter.solved_at() is not None)
            return not self.finished

    evaluate = Evaluate()
    # Schedules such as DQN's exploration are laid out over the budget, so any further time comes after it.
    while not evaluate.finished:
        model.learn(budget, callback=[*callbacks, evaluate], reset_num_timesteps=not model.num_timesteps)
    steps, seconds, _ = meter.curve[-1]
    return meter.result() | {"steps": steps, "seconds": seconds, "seconds_per_step": seconds / steps}


def run_peer(
    algorithm: str, task_name: str, seed: int, longer: int | None = None, least_seconds: float = 0
) -> dict[str, Any]:
    """Trains for the task's `peer_budget`. Given `longer`, for that many steps or until it is solved."""
    torch.set_num_threads(1)
    task = TASKS[task_name]
    minigrid = "MiniGrid" in task.env_id
    settings = dict(ZOO.get((algorithm, "MiniGrid" if minigrid else task_name), {}))

    def make_env() -> gym.Env[Any, Any]:
        if not minigrid:
            return task.make()
        from minigrid.wrappers import FlatObsWrapper

        return FlatObsWrapper(task.make())

    env: VecEnv = DummyVecEnv([make_env] * settings.pop("n_envs", 1))
    if settings.pop("normalize", False):
        env = VecNormalize(env)
    model = {"ppo": PPO, "dqn": DQN}[algorithm]("MlpPolicy", env, seed=seed, device="cpu", **settings)

    def predict(observations: Any, state: Any) -> tuple[Any, Any]:
        if isinstance(env, VecNormalize):
            observations = env.normalize_obs(observations)
        # Under MiniGrid's partial view a deterministic policy loops, so the peers sample.
        return model.predict(observations, deterministic=not minigrid)

    meter, budget = Meter(task, make_env), longer or task.peer_budget
    return train(model, meter, predict, budget, until_solved=bool(longer), least_seconds=least_seconds)
