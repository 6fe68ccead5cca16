import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from bench.rivals import CountBonus, make_flat, run_rival
from bench.robot_peers import run_robot_peer
from bench.search import run_search
from bench.tasks import ALL_TASKS, HARD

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


@pytest.mark.parametrize(
    ("method", "task"),
    [("maskable-ppo", "ft06"), ("recurrent-ppo", "RepeatFirstEasy"), ("ppo-cnn", "Camera")],
)
def test_a_rival_is_evaluated_at_its_budget_and_goes_on_until_it_has_had_its_time(method, task, monkeypatch):
    monkeypatch.setitem(ALL_TASKS, task, replace(ALL_TASKS[task], episodes=1))
    record = run_rival(method, task, 0, budget=16, least_seconds=0.2)
    assert 16 in [steps for steps, _, _ in record["curve"]]
    assert record["seconds"] >= 0.2


def test_random_search_keeps_the_best_of_the_episodes_that_its_steps_allow():
    env, rng, returns = ALL_TASKS["ft06"].make(), random.Random(3), []
    for _ in range(10):
        env.reset()
        steps = [env.step(rng.choice(np.flatnonzero(env.unwrapped.action_masks()))) for _ in range(36)]
        returns.append(steps[-1][1])
    ((steps, _, score),) = run_search("ft06", 3, budget=360)["curve"]
    assert (steps, score) == (360, max(returns))


def test_random_search_with_more_time_keeps_its_score_at_the_budget(monkeypatch):
    monkeypatch.setitem(ALL_TASKS, "Puzzle", replace(ALL_TASKS["Puzzle"], episodes=10))
    first, last = run_search("Puzzle", 0, budget=30, least_seconds=0.2)["curve"]
    assert first[0] == 30 and last[1] >= 0.2
    assert first[2] < last[2] <= 1
