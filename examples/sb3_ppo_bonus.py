"""Stable-Baselines3's PPO on DeepSea-14, with and without the exploration bonus.

A random policy finds the reward once in 16,384 episodes. The best return is 0.99.
"""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import voql_envs  # noqa: F401 (registers the voql/ ids)
from voql_torch.wrappers import ExplorationBonus, Novelty


def make_env():
    return gym.make("voql/DeepSea-v0", size=14)


def train(seed, bonus, steps):
    """The greedy policy's return, without any bonus."""
    novelty = Novelty(make_env().observation_space, seed=seed)  # All the copies share it.
    wrapper = (lambda env: ExplorationBonus(env, novelty)) if bonus else None
    envs = make_vec_env(make_env, n_envs=8, seed=seed, wrapper_class=wrapper)
    model = PPO("MlpPolicy", envs, n_steps=64, batch_size=256, learning_rate=1e-3, seed=seed).learn(steps)
    mean, _ = evaluate_policy(model, make_vec_env(make_env), n_eval_episodes=1)
    return mean


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--steps", type=int, default=12_288)
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        plain, with_bonus = (train(seed, bonus, arguments.steps) for bonus in (False, True))
        print(f"seed {seed}: a return of {plain:.2f} without the bonus, and {with_bonus:.2f} with it")
