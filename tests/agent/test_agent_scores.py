"""Tasks that are scored at their end."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from toy_tasks import Rule, store_of

from voql_torch import VOQL, Config, evaluate
from voql_torch.core.heads import Head
from voql_torch.data.replay import Replay

WORTH = np.array([[0, 3, 1], [2, 0, 1], [1, 0, 3], [0, 2, 1], [3, 1, 0], [1, 3, 0], [0, 1, 2], [2, 0, 1]])


def choices(constant):
    """Eight choices add up to a score of 20 at best. Random play gets 9.3, and 16 one time in 50."""

    def rule(total, action, t, rng):
        total += WORTH[t, action]
        return total, (total + constant) * (t == 7), t == 7

    return Rule(rule, Box(0, 20, (9,)), 8, actions=3, show=lambda x, t, rng: [*np.eye(9)[t, :8], x])


def scores_of(steps):
    return Replay(store_of(steps), len(steps), find_scores=True)


def episode(number, score, first_reward=0, terminated=True):
    return [(number, 0, 0, 0, first_reward, 1, False, False), (number, 1, 1, 0, score, 2, terminated, True)]


def test_scores_count_from_the_lowest():
    replay = scores_of(episode(0, -70) + episode(1, -90))
    assert replay.baseline == -90 and replay.reward.tolist() == [0, 20, 0, 0]
    assert replay.episodes.returns.tolist() == [-70, -90]


@pytest.mark.parametrize(
    "second", [episode(1, -70), episode(1, -90, first_reward=-1), episode(1, -90, terminated=False)]
)
def test_rewards_are_left_alone_if_scores_are_equal_or_a_step_has_one_or_time_can_run_out(second):
    replay = scores_of(episode(0, -70) + second)
    assert replay.scores is None and replay.baseline == 0
    np.testing.assert_array_equal(replay.reward, replay.raw_reward)


@pytest.mark.parametrize("constant", [-1000, 1000])
def test_a_score_is_learnt_whatever_is_added_to_it(constant):
    agent = VOQL(choices(constant), seed=0).learn(1200)
    planner = agent.learner.planner
    assert planner.learners.handed_over and planner.assumptions.discount == 1
    assert evaluate(agent, choices(constant), episodes=1).mean - constant >= 16
    start = agent.policy(agent.encode(np.float32([[1] + [0] * 8])), planner.q.stack([0]))
    assert start.max().item() - constant == pytest.approx(17, abs=4), "values are in the task's own units"


def test_lsvi_values_no_start_above_what_the_rewards_allow():
    agent = VOQL(gym.make("voql/JobShop-v0"), Config(trust=0), seed=0).learn(700)
    planner = agent.learner.planner
    observation, info = agent.env.reset()
    agent.act(observation, info)
    (running,) = agent.interaction.episodes
    scores = planner.replay().scores
    assert scores.min() <= running.start_values[Head.GREEDY] <= scores.max() + 1e-3
    assert running.start_values[Head.OPTIMISTIC] < 0
