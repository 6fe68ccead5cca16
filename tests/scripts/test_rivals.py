from collections import Counter

import numpy as np
import pytest

from bench.rivals import CountBonus, make_flat, run_rival
from bench.robot_peers import run_robot_peer
from bench.tasks import HARD

LEFT = 0


@pytest.mark.parametrize("name", HARD)
def test_every_hard_task_can_be_played_from_a_vector(name):
    env = make_flat(HARD[name])
    env.reset(seed=0)
    observation = env.step(env.action_space.sample())[0]
    assert observation.ndim == 1
    assert observation.shape == env.observation_space.shape


def test_the_count_bonus_pays_once_an_episode_and_less_each_time():
    env = CountBonus(make_flat(HARD["DoorKey-8x8"]), Counter(), size=1, cell=1)
    env.reset(seed=0)
    assert [env.step(LEFT)[1] for _ in range(5)] == [1, 1, 1, 0, 0]
    env.reset(seed=0)
    assert [env.step(LEFT)[1] for _ in range(2)] == pytest.approx(1 / np.sqrt([3, 2]))


def test_a_rival_stops_at_its_budget_and_reports_its_pace():
    record = run_rival("ppo-count", "MultiRoom-N4", 0, budget=600)
    assert (record["steps"], record["solved_steps"]) == (600, None)
    assert record["seconds_per_step"] == record["seconds"] / 600


def test_a_peer_with_hindsight_replay_is_scored_by_success():
    record = run_robot_peer("dqn-her", "15 bits", 0, budget=150)
    assert record["steps"] == 150
    assert 0 <= record["final_return"] < 0.5
