"""Scripted players, and the episodes that they log."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

Env = gym.Env[Any, Any]
Policy = Callable[[Any], Any]
Player = Callable[[Env], Policy]
"""Makes the policy of one episode, for an environment that has just been reset."""

FIRST_SEED = 1_000_000
"""Beyond those of the evaluations."""


class Episode(NamedTuple):
    observations: list[Any]
    actions: list[Any]
    rewards: list[float]
    terminated: bool


def play(env: Env, player: Player, count: int, seed: int) -> Iterator[Episode]:
    """Failures are logged too."""
    env.action_space.seed(seed)
    for number in range(count):
        observations, actions, rewards = [env.reset(seed=FIRST_SEED + seed * count + number)[0]], [], []
        policy, terminated, truncated = player(env), False, False
        while not (terminated or truncated):
            actions.append(policy(observations[-1]))
            observation, reward, terminated, truncated, _ = env.step(actions[-1])
            observations.append(observation)
            rewards.append(float(reward))
        yield Episode(observations, actions, rewards, bool(terminated))


def at_random(env: Env) -> Policy:
    return lambda _: env.action_space.sample()


def baby_ai_bot(env: Env) -> Policy:
    from minigrid.utils.baby_ai_bot import BabyAIBot

    bot = BabyAIBot(env)
    return lambda _: int(bot.replan())


def pusher(env: Env) -> Policy:
    """For FetchPush: goes over the block to its far side from the goal, comes down, and pushes."""

    def policy(observation: Any) -> Any:
        hand = observation["observation"][:3]
        block, goal = observation["achieved_goal"], observation["desired_goal"]
        distance = float(np.linalg.norm((goal - block)[:2]))
        ahead = np.append((goal - block)[:2], 0) / max(distance, 1e-6)
        along = (hand - block) @ ahead
        aside = np.linalg.norm((hand - block - along * ahead)[:2])
        is_behind, is_low = along < -0.02 and aside < 0.025, hand[2] < block[2] + 0.02
        behind, up = block - 0.065 * ahead, np.array([0, 0, 0.06])
        if distance < 0.025:
            target = hand
        elif is_behind:
            target = block + (min(distance, 0.07) / 2 - 0.035) * ahead if is_low else behind
        else:
            target = (hand if is_low and along > -0.045 else behind) + up
        return np.append(np.clip(20 * (target - hand), -1, 1), 0).astype(np.float32)

    return policy


class Yard(gym.Env[Any, Any]):
    """That of docs/own-environment.md: fetch a parcel from one corner, and bring it to another."""

    MOVES = np.array([[0.1, 0], [-0.1, 0], [0, 0.1], [0, -0.1]])
    PARCEL, DOOR = np.array([0.9, 0.9]), np.array([0.9, 0.1])

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(0, 1, (3,))
        self.action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.position, self.loaded = self.np_random.uniform(0, 0.2, 2), False
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.position = np.clip(self.position + self.MOVES[action] + self.np_random.normal(0, 0.01, 2), 0, 1)
        self.loaded = self.loaded or self._near(self.PARCEL)
        delivered = self.loaded and self._near(self.DOOR)
        return self._observe(), float(delivered), delivered, False, {}

    def _near(self, place: Any) -> bool:
        return bool(np.abs(self.position - place).max() < 0.1)

    def _observe(self) -> Any:
        return np.array([*self.position, self.loaded], np.float32)


def courier(env: Env) -> Policy:
    """For the yard: moves along the axis on which its next stop is furthest."""
    return lambda seen: int(np.argmax(Yard.MOVES @ ((Yard.DOOR if seen[2] else Yard.PARCEL) - seen[:2])))
