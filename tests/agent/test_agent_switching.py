"""At the default settings, each of the deep learner's parts acts."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from toy_tasks import Rule, record, reloaded

from voql_torch import VOQL, Config, evaluate
from voql_torch.core.heads import Head
from voql_torch.deep.variance import deep_sigma
from voql_torch.measures.plans import plan_record, status
from voql_torch.nn import Bonuses, Output

DEEP = Config(trust=1)
"""Only the handover is skipped, to save time."""


def corridor(prize=1.0, tip=0.0, cost=0.0, length=12):
    """Action 1 goes right to the prize, and 0 left to the tip, which is one step from the start."""

    def rule(x, action, t, rng):
        x = max(-1 if tip else 0, x + (1, -1, 0)[(action + 2) % 3])
        return x, prize * (x == length) + tip * (x < 0) - cost * rng.random(), x in (-1, length)

    return Rule(rule, Box(-1, 1, (1,)), 2 * length, actions=3, show=lambda x, t, rng: x / length)


def exploring(agent, steps):
    episodes = []
    agent.learn(steps, callback=lambda _, episode: episodes.append(episode))
    return [episode for episode in episodes if not episode.trial]


def switched(episodes):
    return np.mean([episode.switch_level is not None for episode in episodes])


@pytest.fixture(scope="module")
def solved():
    agent = VOQL(corridor(), DEEP, seed=0)
    return agent, exploring(agent, 1600)


def test_few_episodes_switch_once_the_task_is_solved_and_the_rest_earn_the_prize(solved):
    agent, episodes = solved
    late = episodes[-40:]
    assert 0.05 <= switched(late) <= 0.3
    assert np.mean([episode.total_reward for episode in late if episode.switch_level is None]) > 0.9
    assert status(agent.learner).switch_share == switched(late), "trials do not count"


def test_the_steering_resumes_exactly(solved):
    agent, _ = solved
    assert reloaded(agent, corridor()).learner.steering == agent.learner.steering


@pytest.mark.parametrize("cost", [0, 0.01])
def test_with_no_reward_in_sight_every_episode_switches(cost):
    assert switched(exploring(VOQL(corridor(prize=0, cost=cost, length=30), DEEP, seed=0), 300)) == 1


def test_the_budget_and_the_thresholds_factor_hold_back_the_switch():
    def share(**settings):
        config = Config(trust=1, trunk_steps=2, **settings)
        return switched(exploring(VOQL(corridor(prize=0, length=2), config, seed=0), 200))

    assert 0 < share(switch_budget=1.0) <= 1 / 18
    assert share(switch_threshold=1e6) == 0


def test_a_small_early_reward_does_not_end_exploration():
    agent = VOQL(corridor(tip=0.05, length=6), DEEP, seed=0)
    episodes = exploring(agent, 600)
    assert any(episode.total_reward == 0.05 for episode in episodes[:10])
    assert evaluate(agent, corridor(tip=0.05, length=6), episodes=1).mean == 1


def test_episodes_of_one_decision_use_what_was_learnt():
    """Random play earns 1/8."""
    bandit = Rule(lambda x, action, t, rng: (x, action == 5, True), Box(0, 1, (1,)), 1, actions=8)
    late = exploring(VOQL(bandit, DEEP, seed=0), 300)[-100:]
    assert np.mean([episode.total_reward for episode in late]) > 0.35


def test_with_goals_the_trials_steer_the_switch_and_the_failures_of_switched_episodes_do_not():
    env, episodes = gym.make("voql_envs:voql/Arm-v0", joints=1, max_episode_steps=5), []
    agent = VOQL(env, Config(trunk_steps=1), seed=0)
    agent.learn(300, callback=lambda _, episode: episodes.append(episode))
    kinds = [(e.trial, e.switch_level is not None, e.total_reward == -5) for e in episodes]
    assert {(False, True, True), (False, True, False), (True, False, True)} <= set(kinds[-30:])
    counted = [failed for _, switch, failed in kinds if not (switch and failed)]
    assert agent.learner.steering.failures == counted[-20:]


def test_the_small_bonus_is_what_bonus_scale_sets(solved):
    agent, _ = solved
    learner = copy.deepcopy(agent.learner.planner.learners.deep)
    rows, bonuses = agent.encode(np.float32([[0.0], [0.5]])), []
    for learner.model.heads.bonus_scale in (0, 0.35, 0.7):
        q, _ = learner.q_function(agent.learner.planner.assumptions)
        values = q.evaluate(rows, 0)
        bonuses.append(values[:, Head.OPTIMISTIC] - values[:, Head.GREEDY])
    assert not bonuses[0].any() and bonuses[1].mean() > 1e-4
    torch.testing.assert_close(bonuses[2], 2 * bonuses[1], atol=1e-5, rtol=1e-3)
    assert VOQL(corridor(), Config(bonus_scale=0.7)).learner.planner.network.heads.bonus_scale == 0.7


def test_both_bonuses_shrink_as_the_data_grows(solved):
    agent, _ = solved
    early, late = VOQL(corridor(), DEEP, seed=0).learn(400).learner.planner.q, agent.learner.planner.q
    assert late.bonuses.outer < 0.8 * early.bonuses.outer
    assert late.bonuses.optimistic < early.bonuses.optimistic


def test_the_gap_and_the_second_moment_each_move_the_weights_of_a_sparse_task():
    agent = VOQL(corridor(prize=0, length=100), DEEP, seed=0).learn(400)
    planner, without_gap = agent.learner.planner, Config(gap_weight=0)
    assert not planner.replay().unusual_share

    def sigma(config, intrinsic=0.0, deviation=0.0):
        estimates = torch.zeros(1, 3)
        estimates[0, Output.INTRINSIC], estimates[0, Output.DEVIATION] = intrinsic, deviation
        return deep_sigma(config, planner.replay(), estimates, Bonuses(0.02, 0.4, 0.02)).item()

    assert sigma(Config(), intrinsic=1) > 1.5 * sigma(without_gap, intrinsic=1) == 1.5 * sigma(Config())
    assert sigma(Config(), deviation=0.1) > 1.5 * sigma(Config())
    other = VOQL(corridor(prize=0, length=100), Config(trust=1, gap_weight=0), seed=0).learn(400)
    assert plan_record(agent.learner).sigma.mean() > 1.05 * plan_record(other.learner).sigma.mean()


def test_the_agent_keeps_to_a_route_that_it_was_shown():
    agent = VOQL(corridor(length=30), seed=0)
    for _ in range(3):
        agent.add_episode(*record(corridor(length=30), lambda x, t: 1))
    first = exploring(agent.learn_offline(100), 90)[0]
    assert first.switch_level is None and first.length == 30


def test_parallel_copies_leave_lsvi_more_steps_before_the_handover():
    agent = VOQL(gym.vector.SyncVectorEnv([corridor] * 4), seed=0).learn(200)
    assert agent.learner.planner.replay().copies == pytest.approx(4, abs=1)
    assert VOQL(corridor(), seed=0).learn(50).learner.planner.replay().copies == 1
