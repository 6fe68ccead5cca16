"""The default reaches returns that a random policy cannot. The benchmark measures how soon."""

import gymnasium as gym
import pytest

from voql_torch import VOQL, Config, Evaluator, evaluate

ORACLES = ["elliptical", "ensemble", "subsampling"]


def reaches(target, steps, env_id, config=None, episodes=5, **kwargs):
    agent = VOQL(gym.make(env_id, **kwargs), config, seed=0)
    evaluator = Evaluator(gym.make(env_id, **kwargs), 1000, episodes, target_return=target)
    agent.learn(steps, callback=evaluator)
    return evaluator.history[-1][1].mean >= target


@pytest.mark.parametrize("bonus", ORACLES)
def test_each_oracle_solves_deep_sea_20(bonus):
    assert reaches(0.98, 8000, "voql/DeepSea-v0", Config(bonus=bonus), episodes=1, size=20)


@pytest.mark.parametrize("bonus", ORACLES)
def test_each_oracle_solves_mountain_car(bonus):
    assert reaches(-110, 15_000, "MountainCar-v0", Config(bonus=bonus), episodes=10)


def test_door_key():
    assert reaches(0.9, 10_000, "MiniGrid-DoorKey-5x5-v0")


def test_frozen_lake():
    # A random policy scores 0.014, and the best one 0.74.
    assert evaluate(VOQL("FrozenLake-v1", seed=0).learn(4000), "FrozenLake-v1", episodes=50).mean >= 0.55


def test_the_trunk_opens_the_combination_lock():
    # A random policy scores 0.05.
    assert reaches(0.9, 8000, "voql/CombinationLock-v0", episodes=20, horizon=5)
