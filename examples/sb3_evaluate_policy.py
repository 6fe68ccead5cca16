"""Stable-Baselines3's `evaluate_policy` takes a VOQL agent as it is."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from voql_torch import VOQL

agent = VOQL("voql/DeepSea-v0", seed=0).learn(1000)
mean, std = evaluate_policy(agent, make_vec_env("voql/DeepSea-v0", n_envs=2), n_eval_episodes=4)
print(f"mean return: {mean:.2f} ± {std:.2f}")
