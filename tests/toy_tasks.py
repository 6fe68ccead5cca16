"""Tiny environments, and ways to look at what an agent stored."""

import copy
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from voql_torch import VOQL, Config
from voql_torch.data.store import Store
from voql_torch.spaces.components import Components

SMALL = {"fourier_features": 8, "trunk_features": 4, "trunk_steps": 2}


def small(**settings):
    return Config(**SMALL | settings)


class Sampler(gym.Env):
    """Random observations and rewards in any spaces. It refuses an action outside its space."""

    def __init__(self, observations=None, actions=None, length=4):
        self.observation_space = spaces.Discrete(3) if observations is None else observations
        self.action_space = spaces.Discrete(2) if actions is None else actions
        self.max_steps, self.taken = length, []
        self._source = copy.deepcopy(self.observation_space)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._source.seed(int(self.np_random.integers(2**31)))
        self.time = 0
        return self._source.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.taken.append(action)
        self.time += 1
        return self._source.sample(), self.np_random.random(), False, self.time == self.max_steps, {}


class Counter(gym.Env):
    """Counts 0, 1, 2, … whatever the action, and pays the count. It ends at `length`, or never."""

    def __init__(self, length=3, terminated=True, truncated=False):
        self.observation_space, self.action_space = spaces.Discrete(250), spaces.Discrete(2)
        self.length, self.flags = length, (terminated, truncated)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return 0, {}

    def step(self, action):
        self.count += 1
        flags = self.flags if self.count == self.length else (False, False)
        return self.count, float(self.count), *flags, {}


class Walk(gym.Env):
    """A slippery line of five cells with a prize at the right end. `real` shows the cell with noise."""

    max_steps = 8

    def __init__(self, real=False):
        self.real, self.action_space = real, spaces.Discrete(2)
        self.observation_space = spaces.Box(-1, 6, (1,), np.float64) if real else spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.time = int(self.np_random.integers(2)), 0
        return self._observe(), {}

    def step(self, action):
        self.time += 1
        self.cell = max(0, self.cell + (2 * int(action) - 1) * (self.np_random.random() < 0.9))
        return self._observe(), float(self.cell == 4), self.cell == 4, self.time == 8, {}

    def _observe(self):
        return np.array([self.cell + self.np_random.random() / 4]) if self.real else self.cell


class Stay(gym.Env):
    """One observation. Action 0 pays `pay`, and action 1 pays one less."""

    observation_space, action_space = gym.spaces.Box(0, 9, (2,)), gym.spaces.Discrete(2)

    def __init__(self, pay):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([2, 3]), {}

    def step(self, action):
        return np.float32([2, 3]), self.pay - action, False, False, {}


class Rule(gym.Env):
    """A task from functions of its state x and its level t, either of which may use the generator.

    Args:
        rule: (x, action, t, rng) -> (the next x, the reward, whether it terminates).
        show: (x, t, rng) -> the observation. By default it is x.
        start: rng -> the first x. By default it is 0.
        mask: t -> the action mask.
    """

    def __init__(self, rule, observations, limit, actions=2, show=None, start=None, mask=None):
        self.rule, self.show, self.start, self.mask = rule, show, start, mask
        self.observation_space, self.action_space = (
            spaces.Discrete(space) if isinstance(space, int) else space for space in (observations, actions)
        )
        self.max_steps = self.limit = limit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.start(self.np_random) if self.start else 0, 0
        return self._observe(), self._info()

    def step(self, action):
        assert self.action_space.contains(action), action
        self.x, reward, terminated = self.rule(self.x, action, self.t, self.np_random)
        self.t += 1
        return self._observe(), float(reward), bool(terminated), self.t == self.limit, self._info()

    def _observe(self):
        shown, space = (
            self.show(self.x, self.t, self.np_random) if self.show else self.x,
            self.observation_space,
        )
        return (
            int(shown)
            if isinstance(space, spaces.Discrete)
            else np.array(shown, space.dtype).reshape(space.shape)
        )

    def _info(self):
        return {"action_mask": self.mask(self.t)} if self.mask else {}


def walk_phi(observation, action):
    return np.eye(10)[2 * int(np.ravel(observation)[0]) + action]


class CountBonus:
    """A user's oracle: the weight of the samples that look like the query."""

    def fit(self, features, weights, ridge):
        self.features, self.weights, self.ridge = features, weights, ridge

    def width(self, features):
        if features.ndim == 1:
            similar = features[:, None] == self.features
        else:
            similar = torch.cdist(features, self.features) < 0.3
        return (self.ridge + similar.double() @ self.weights.double()).rsqrt()


def lake_as(encode, size):
    space = gym.spaces.Box(0, 3, (size,), np.float32)
    return gym.wrappers.TransformObservation(
        gym.make("FrozenLake-v1"), lambda s: np.float32(encode(s)), space
    )


def add_step(store, before, after, **columns):
    """A step between two states. By default it is a whole episode with no reward."""
    names = ("observation", "mask", "next_observation", "next_mask")
    places = dict(zip(names, (*store.add(before), *store.add(after)), strict=True))
    zeros = dict.fromkeys(("episode", "level", "action", "reward", "logged", "info"), 0)
    ones = dict.fromkeys(("terminated", "last", "sigma", "fresh", "weight"), 1)
    store.steps.append(**zeros | ones | places | columns)


def store_of(steps):
    """From tuples of (episode, level, observation, action, reward, next observation, terminated, last)."""
    store = Store(1, np.float32, Components((3,)))
    for episode, level, before, action, reward, after, terminated, last in steps:
        here, there = (store.state_of(np.float32([x]), None) for x in (before, after))
        own = {"action": action, "reward": reward, "terminated": terminated, "last": last}
        add_step(store, here, there, episode=episode, level=level, **own)
    return store


def transitions(agent):
    """Each stored step as (first code, action, reward, next first code, terminated, level)."""
    store = agent.learner.store
    codes, steps = store.observations["row"][:, 0], store.steps
    columns = (
        codes[steps["observation"]],
        steps["action"],
        steps["reward"],
        codes[steps["next_observation"]],
        steps["terminated"],
        steps["level"],
    )
    return list(zip(*(column.tolist() for column in columns), strict=True))


def fingerprint(state, name=""):
    """Every bit of an agent's data and weights, by name."""
    if hasattr(state, "learner"):
        state = state.learner.state()
    if isinstance(state, dict | list | tuple):
        items = state.items() if isinstance(state, dict) else enumerate(state)
        return {k: v for key, item in items for k, v in fingerprint(item, f"{name}/{key}").items()}
    array = np.asarray(state)
    return {name: state if array.dtype == object else (array.dtype.str, array.shape, array.tobytes())}


def learn_episodes(agent, episodes):
    last = agent.learner.tally.episodes + episodes - 1
    return agent.learn(10_000, callback=lambda _, episode: episode.index == last)


def own_loop(agent, env, steps, seed=0):
    """A user's loop, for one environment or a vector."""
    observation, info = env.reset(seed=seed)
    for _ in range(steps):
        observation, reward, terminated, truncated, info = env.step(agent.act(observation, info))
        agent.observe(reward, observation, terminated, truncated, info)
        done = np.logical_or(terminated, truncated)
        if done.any() and isinstance(env, gym.Env):
            observation, info = env.reset()
        elif done.any() and getattr(getattr(env.unwrapped, "autoreset_mode", 0), "value", 0) == "Disabled":
            observation, info = env.reset(options={"reset_mask": done})


ROUTES = ["learn", "own loop", "vector", "loaded"]


def train_by(route, make, steps, config=None, seed=0):
    """An agent that has taken about this many steps by one of the `ROUTES`."""
    if route == "vector":
        return VOQL(gym.vector.SyncVectorEnv([make] * 3), config, seed=seed).learn(steps)
    agent = VOQL(make(), config, seed=seed)
    if route == "own loop":
        own_loop(agent, make(), steps)
        return agent
    if route == "loaded":
        agent = reloaded(agent.learn(steps // 2), make())
    return agent.learn(steps - agent.num_timesteps)


def reloaded(agent, env):
    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder) / "agent")
        return VOQL.load(Path(folder) / "agent", env)


def record(env, choose, seed=0):
    """The arguments of `add_episode`, for an episode of `choose(observation, level)`."""
    observations, actions, rewards, terminated, truncated = [env.reset(seed=seed)[0]], [], [], False, False
    while not (terminated or truncated):
        actions.append(choose(observations[-1], len(actions)))
        observation, reward, terminated, truncated, _ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    return observations, actions, rewards, terminated
