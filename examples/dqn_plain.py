"""A plain DQN, which does not find DeepSea-20's reward. `dqn_voql.py` is this file, turned into VOQL."""

import copy
import random
import sys

import gymnasium as gym
import torch
from torch import nn


def train(size: int = 20, episodes: int = 1000, seed: int = 0) -> list[float]:
    """Returns each episode's return. It stops once 10 of the last 20 have found the reward."""
    random.seed(seed)
    torch.manual_seed(seed)
    env = gym.make("voql_envs:voql/DeepSea-v0", size=size, observation="one_hot", layout_seed=seed)
    encoder = nn.Sequential(nn.Linear(size * size, 64), nn.LayerNorm(64), nn.ReLU())
    head = nn.Linear(64, 2)
    network = nn.Sequential(encoder, head)
    optimiser = torch.optim.Adam(network.parameters(), lr=2e-3, fused=True)
    replay, returns = [], []

    while len(returns) < episodes and sum(total > 0 for total in returns[-20:]) < 10:
        x, total, done = torch.tensor(env.reset(seed=seed)[0]).flatten(), 0.0, False
        while not done:
            with torch.no_grad():
                action = int(network(x).argmax())
            if random.random() < 0.05:
                action = random.randrange(2)
            observation, reward, terminated, truncated, _ = env.step(action)
            next_x, done = torch.tensor(observation).flatten(), terminated or truncated
            replay.append((x, torch.tensor(action), torch.tensor(reward), next_x, torch.tensor(terminated)))
            x, total = next_x, total + reward
        returns.append(total)

        for update in range(10):
            if update % 2 == 0:
                target = copy.deepcopy(network).requires_grad_(False)
            samples = random.choices(replay, k=108) + replay[-size:]
            xs, actions, rewards, next_xs, ends = map(torch.stack, zip(*samples, strict=True))
            targets = rewards + 0.99 * target(next_xs).amax(1) * ~ends
            loss = (network(xs).gather(1, actions[:, None])[:, 0] - targets).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    return returns


if __name__ == "__main__":
    torch.set_num_threads(1)
    returns = train(seed=int(sys.argv[1]) if sys.argv[1:] else 0)
    found = [number for number, total in enumerate(returns, 1) if total > 0]
    print(f"{len(returns)} episodes. The reward was found in {len(found)}, first in {found[:1]}")
