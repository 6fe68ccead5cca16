"""Warm-starting from logged episodes: one demonstration solves a task before any step is taken."""

import gymnasium as gym

from voql_torch import VOQL, evaluate

env = gym.make("FrozenLake-v1", is_slippery=False)
agent = VOQL(env, seed=0)

# An episode of n steps has n + 1 observations.
agent.add_episode(
    observations=[0, 4, 8, 9, 13, 14, 15],
    actions=[1, 1, 2, 1, 2, 2],
    rewards=[0, 0, 0, 0, 0, 1],
    terminated=True,
)
result = evaluate(agent, env, episodes=2)
print(f"mean return with no steps of its own: {result.mean:.2f}")

agent.learn(100)
