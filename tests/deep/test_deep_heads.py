"""The heads on the trunk, and the weights 1/σ̄²: each is right, and each is seen to act."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from toy_tasks import Rule, record

from voql_torch import VOQL, Config
from voql_torch.deep import heads
from voql_torch.deep.heads import HeadFit, conjugate_gradients
from voql_torch.measures.plans import plan_record
from voql_torch.nn import Output


def test_conjugate_gradients_reach_the_weighted_ridge_solution(monkeypatch):
    monkeypatch.setattr(heads, "HEAD_FIT", HeadFit(iterations=15))
    rng = np.random.default_rng(0)
    dense, basis, targets, weights = (
        rng.normal(size=(60, 4)),
        rng.normal(size=(60, 3)),
        *rng.random((2, 60, 2)),
    )
    found = conjugate_gradients(*map(torch.tensor, (dense, basis, targets, weights)))
    design = np.stack([np.kron(*pair) for pair in zip(basis, dense, strict=True)])
    for fit, target, weight in zip(found, targets.T, weights.T, strict=True):
        expected = np.linalg.solve(design.T * weight @ design + np.eye(12), design.T @ (weight * target))
        np.testing.assert_allclose(fit.flatten(), expected, atol=1e-8)


def test_without_errors_there_is_nothing_to_fit():
    fit = conjugate_gradients(torch.ones(5, 2), torch.ones(5, 3), torch.zeros(5, 1), torch.ones(5, 1))
    assert not fit.any()


def offline(pay, updates, **settings):
    """An agent that has planned on 400 single steps, at random places and with either action."""
    env = Rule(
        lambda x, action, t, rng: (x, pay(x, action, rng), True),
        Box(-1, 1, (1,)),
        1,
        start=lambda rng: rng.uniform(-1, 1),
    )
    agent = VOQL(env, Config(**{"trust": 1, "trunk_steps": 0, "plan_growth": 1e9} | settings), seed=0)
    for seed in range(400):
        observations, actions, rewards, _ = record(env, lambda x, t, seed=seed: seed % 2, seed)
        agent.act(observations[0])
        agent.interaction.episodes[0].action = actions[0]
        agent.observe(rewards[0], observations[1], True, False)
    return agent.learn_offline(updates)


def measures(agent):
    return plan_record(agent.learner).measures


def sign(x, action, rng):
    return action == (x > 0)


def test_the_heads_correct_a_trunk_that_is_wrong():
    agent = offline(sign, 0)
    rows = agent.encode(np.float32([[-0.8], [-0.4], [0.4], [0.8]]))
    values = agent.policy(rows, torch.zeros(4, dtype=int)).detach()
    np.testing.assert_allclose(values, [[1, 0], [1, 0], [0, 1], [0, 1]], atol=0.25)
    assert measures(agent)["changed_choices"] > 0.3
    assert measures(offline(sign, 0, heads=False))["changed_choices"] == 0


def test_a_reward_that_is_not_yet_learnt_is_not_weighted_away_as_noise():
    agent = offline(sign, 200)
    features = agent.learner.planner.network.features
    hidden = features.trunk(features.inputs(agent.encode(np.float32([[-0.5], [0.5]]))), None)
    alone = features.action_values(features.trunk.heads(hidden)[:, Output.VALUE])[:, 0].detach()
    np.testing.assert_allclose(alone, np.eye(2), atol=0.15)


def test_the_heads_change_few_choices_of_a_trunk_that_is_right_and_the_band_follows_its_error():
    wrong, right = (offline(sign, updates, weights="constant") for updates in (0, 200))
    assert measures(right)["changed_choices"] < 0.05
    assert right.learner.planner.q.bonuses.error < wrong.learner.planner.q.bonuses.error / 4


@pytest.mark.parametrize("trust", [0, 1])
def test_the_weights_spread_where_one_action_is_noisy(trust):
    def pay(x, action, rng):
        return rng.choice([-1, 1]) * action

    agent = offline(pay, 200, trust=trust, plan_growth=1.0)
    plan = plan_record(agent.learner)
    quiet, noisy = (np.median(plan.sigma[plan.pairs][action::2]) for action in (0, 1))
    assert 0.2 < noisy < 0.65 and quiet < noisy / 3, "the true σ is 0.5, and the trunk's is capped"
    assert plan.measures["weight_spread"] > 10
    assert measures(offline(pay, 16, trust=trust, weights="constant"))["weight_spread"] == 1
