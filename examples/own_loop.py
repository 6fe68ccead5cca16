"""Training in a loop of your own, with `act` and `observe`."""

import gymnasium as gym

from voql_torch import VOQL, evaluate

env = gym.make("FrozenLake-v1", is_slippery=False)
agent = VOQL(env, seed=0)

observation, info = env.reset(seed=0)
for _ in range(600):
    action = agent.act(observation, info)
    observation, reward, terminated, truncated, info = env.step(action)
    agent.observe(reward, observation, terminated, truncated, info)
    if terminated or truncated:
        observation, info = env.reset()

result = evaluate(agent, env, episodes=2)
print(f"mean return: {result.mean:.2f}")
