"""The rivals on robots: Stable-Baselines3's SAC, and SAC or DQN with hindsight replay.

The published figures to hold them against:

- FetchReach: rl-baselines3-zoo trains for 20,000 steps. Its benchmark.md has no SAC there, and gives TQC with
  hindsight replay a return of -1.7 on FetchReach-v1, which is success in nearly every episode.
- Bit flipping: Stable-Baselines3's `test_performance_her` asks for 90% on 10 bits within 5,000 steps.
- dm_control: TD-MPC2's results/sac has a mean of 958 on cup-catch and 540 on reacher-easy at 100,000 steps,
  its first point after 0. The runs here are shorter, so those are bounds and not a check.
- The arm is ours, and has none.
"""

from typing import Any

import torch
from stable_baselines3 import DQN, SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from bench.measure import Meter
from bench.peers import train
from bench.tasks import ROBOTS


def _hindsight(goals: int) -> dict[str, Any]:
    replay = {"goal_selection_strategy": "future", "n_sampled_goal": goals}
    return {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": replay}


SETTINGS: dict[str, dict[str, Any]] = {
    # rl-baselines3-zoo's for FetchReach, in hyperparams/sac.yml. The arm takes them too.
    "sac-her": dict(
        _hindsight(4),
        normalize=True,
        gamma=0.95,
        learning_rate=1e-3,
        learning_starts=1000,
        policy_kwargs={"net_arch": [64, 64]},
    ),
    # The zoo has none for dm_control. These are its settings for MuJoCo, which do not normalise.
    "sac": dict(learning_starts=10_000),
    # The zoo has none for bit flipping. These are from Stable-Baselines3's own test on it.
    "dqn-her": dict(
        _hindsight(5),
        learning_rate=5e-4,
        train_freq=1,
        learning_starts=100,
        exploration_final_eps=0.02,
        target_update_interval=500,
    ),
}


def run_robot_peer(
    method: str, task_name: str, seed: int, budget: int, least_seconds: float = 0
) -> dict[str, Any]:
    """Trains until the task is solved or the budget is spent."""
    torch.set_num_threads(1)
    task, settings = ROBOTS[task_name], dict(SETTINGS[method])
    env: VecEnv = DummyVecEnv([task.make])
    if settings.pop("normalize", False):
        env = VecNormalize(env, gamma=settings["gamma"])
    algorithm = DQN if method == "dqn-her" else SAC
    model = algorithm("MultiInputPolicy", env, buffer_size=2 * budget, seed=seed, device="cpu", **settings)

    def predict(observations: Any, state: Any) -> tuple[Any, Any]:
        if isinstance(env, VecNormalize):
            observations = env.normalize_obs(observations)
        return model.predict(observations, deterministic=True)

    meter = Meter(task, task.make)
    meter.due = max(1000, settings["learning_starts"])
    return train(model, meter, predict, budget, least_seconds=least_seconds)
