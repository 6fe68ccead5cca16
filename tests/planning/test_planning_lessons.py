"""The trunk's targets."""

import numpy as np
import pytest
import torch
from toy_tasks import Sampler, small

from voql_torch import VOQL
from voql_torch.experience.replay import Replay
from voql_torch.features.trunks import OUTPUT_SCALE, Output
from voql_torch.planning.lessons import NOVELTY_DISCOUNT, Teacher, lambda_returns


def test_lambda_returns_match_a_loop():
    rng = np.random.default_rng(0)
    rewards, values, discounts, traces = rng.random((4, 5, 9))
    discounts[rng.random((5, 9)) < 0.2] = traces[:, -1] = 0
    expected = np.zeros((5, 10))
    for b in range(5):
        for t in reversed(range(9)):
            following = (1 - traces[b, t]) * values[b, t] + traces[b, t] * expected[b, t + 1]
            expected[b, t] = rewards[b, t] + discounts[b, t] * following
    np.testing.assert_allclose(lambda_returns(rewards, values, discounts, traces), expected[:, :-1])


@pytest.mark.parametrize(("mask", "value", "novelty"), [([1, 1], 0.8, 0.6), ([1, 0], 0.2, 0.1)])
def test_masks_hold_in_the_trunks_targets(mask, value, novelty):
    config = small(function_class="neural", trust=1.0, discount=0.5, trace=0.0, return_range=(0, 1))
    agent = VOQL(Sampler(), config, seed=0)
    agent.add_episode([0, 1, 2], [0, 0], [0.25, 0.5], True, action_masks=[None, mask, None])
    planner, rng = agent.learner.planner, np.random.default_rng(0)
    teacher = Teacher(
        config, planner.features, Replay(planner.store, 2), planner.recipe, planner.oracles, 2, rng
    )
    with torch.no_grad():
        # Each output's mean, and then its two actions, at every observation.
        outputs = torch.tensor([0.5, 0.2, 0.8, 0.35, 0.1, 0.6, 0, 0, 0])
        planner.features.trunk.readout.zero_()
        planner.features.trunk.readout_bias.copy_(outputs / OUTPUT_SCALE)
        targets = teacher.lesson(np.array([[0, 1]]), np.ones((1, 2))).targets
    assert targets[:, Output.VALUE].tolist() == pytest.approx([0.25 + 0.5 * value, 0.5])
    bonus = (1 - NOVELTY_DISCOUNT) * teacher.novelty(np.array([1]))[0]
    assert targets[0, Output.NOVELTY].item() == pytest.approx(bonus + NOVELTY_DISCOUNT * novelty, rel=1e-4)
