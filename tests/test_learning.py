"""The default reaches returns that a random policy cannot. The benchmark measures how soon."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from voql_torch import VOQL, Config, Evaluator, evaluate

ORACLES = ["elliptical", "ensemble", "subsampling"]


def reaches(target, steps, env_id, config=None, episodes=5, **kwargs):
    agent = VOQL(gym.make(env_id, **kwargs), config, seed=0)
    evaluator = Evaluator(gym.make(env_id, **kwargs), 500, episodes, target_return=target)
    agent.learn(steps, callback=evaluator)
    return evaluator.history[-1][1].mean >= target


class Parity(gym.Env):
    """One step, which pays for naming the parity of three of sixteen signs. Untrained features miss that."""

    observation_space, action_space, max_steps = spaces.Box(-2, 2, (16,)), spaces.Discrete(2), 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signs = np.float32(self.np_random.choice([-1, 1], 16) + self.np_random.uniform(-0.1, 0.1, 16))
        return self.signs, {}

    def step(self, action):
        return 0 * self.signs, float(action == (self.signs[:3].prod() > 0)), True, False, {}


class Recall(gym.Env):
    """The first observation names the action that pays three steps later. The others are always the same."""

    observation_space, action_space, max_steps = spaces.Box(-1, 4, (2,)), spaces.Discrete(2), 4

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action):
        self.time += 1
        ended = self.time == 4
        return np.float32([0, self.time]), float(ended and action == self.cue), ended, False, {}


class TwoCues(gym.Env):
    """One step, which pays for the action that the observation names."""

    observation_space, action_space, max_steps = spaces.Box(-1, 1, (1,)), spaces.Discrete(2), 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(2))
        return np.float32([self.cue - 0.5]), {}

    def step(self, action):
        return np.float32([0]), float(action == self.cue), True, False, {}


@pytest.mark.parametrize("bonus", ORACLES)
def test_each_oracle_solves_deep_sea_20(bonus):
    assert reaches(0.98, 8000, "voql/DeepSea-v0", Config(bonus=bonus), episodes=1, size=20)


@pytest.mark.parametrize("bonus", ORACLES)
def test_each_oracle_solves_mountain_car(bonus):
    assert reaches(-110, 15_000, "MountainCar-v0", Config(bonus=bonus), episodes=10)


def test_door_key_is_solved_and_its_checkpoint_is_small(tmp_path):
    env_id = "MiniGrid-DoorKey-5x5-v0"
    agent = VOQL(env_id, seed=0).learn(2000)
    agent.save(tmp_path / "agent")
    assert (tmp_path / "agent").stat().st_size < 10e6
    evaluator = Evaluator(gym.make(env_id), 500, 5, target_return=0.9)
    agent.learn(8000, callback=evaluator)
    assert evaluator.history[-1][1].mean >= 0.9


def test_frozen_lake():
    # A random policy scores 0.014, and the best one 0.74.
    assert evaluate(VOQL("FrozenLake-v1", seed=0).learn(4000), "FrozenLake-v1", episodes=50).mean >= 0.55


def test_the_trunk_opens_the_combination_lock():
    # A random policy scores 0.05.
    assert reaches(0.9, 8000, "voql/CombinationLock-v0", episodes=20, horizon=5)


def test_only_a_trained_trunk_learns_parity():
    trained, untrained = (VOQL(Parity(), Config(trunk_steps=n), seed=0).learn(3000) for n in (None, 0))
    assert evaluate(trained, Parity(), 200).mean >= 0.9
    assert evaluate(untrained, Parity(), 200).mean <= 0.7


def test_only_a_memory_recalls_the_cue():
    with_memory, without = (VOQL(Recall(), Config(history=h), seed=0).learn(1500) for h in (True, False))
    assert evaluate(with_memory, Recall(), 100).mean >= 0.95
    assert evaluate(without, Recall(), 100).mean <= 0.65


@pytest.mark.parametrize("seed", range(3))
def test_what_is_deployed_is_as_good_as_what_was_learnt(seed):
    assert evaluate(VOQL(TwoCues(), seed=seed).learn(300), TwoCues(), 50).mean == 1
