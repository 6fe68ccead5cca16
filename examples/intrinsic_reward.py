"""The elliptical bonus as an intrinsic reward in an ordinary Q-learning loop, with no VOQL agent."""

import gymnasium as gym
import torch
from torch.nn.functional import one_hot

import voql_envs  # noqa: F401 (registers the voql/ ids)
from voql_torch.bonus import EllipticalBonus

env = gym.make("voql/DeepSea-v0", size=6)
states, actions = env.observation_space.n, env.action_space.n
# Any features will do, such as your network's last layer: (states, actions, d).
features = one_hot(torch.arange(states * actions)).float().view(states, actions, -1)

q, bonus = torch.zeros(states, actions), EllipticalBonus()
bonus.fit(features[0, :0])  # No samples yet: the prior.
for episode in range(150):
    intrinsic = bonus.width(features).square()

    (state, _), done, steps = env.reset(seed=episode), False, []
    while not done:
        action = int((q[state] + intrinsic[state]).argmax())
        successor, reward, terminated, truncated, _ = env.step(action)
        steps.append((state, action, reward, successor, terminated))
        state, done = successor, terminated or truncated
    for state, action, reward, successor, terminated in reversed(steps):
        bonus.update(features[state, action][None])
        q[state, action] = reward + (0 if terminated else (q[successor] + intrinsic[successor]).max())

last_return = sum(step[2] for step in steps)
print(f"return of the last episode: {last_return:.2f}")
