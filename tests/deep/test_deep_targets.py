"""The trunk's targets."""

import numpy as np
import pytest
import torch
import toy_tasks
from gymnasium.spaces import Box, MultiDiscrete, Tuple

from voql_torch import VOQL
from voql_torch.data.replay import Replay
from voql_torch.data.returns import SHORTEST_TASK, ValueRange
from voql_torch.deep.targets import Sampler, lambda_returns
from voql_torch.features.action_values import TERMS
from voql_torch.features.trunks import OUTPUT_SCALE, Output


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


def targets_of(env, outputs, actions, mask, units):
    """Those of an episode of two steps, where the trunk has these outputs at every observation."""
    agent = VOQL(env, toy_tasks.small(function_class="neural", trust=1.0), seed=0)
    agent.add_episode([0, 1, 2], actions, [0.25, 0.5], True, action_masks=[None, mask, None])
    features, replay = agent.learner.planner.network.features, Replay(agent.learner.store, 2)
    sampler = Sampler(features, replay, units, 0.5, 0.0, 2, np.zeros(2, bool), False, None)
    with torch.no_grad():
        features.trunk.readout.zero_()
        features.trunk.readout_bias.copy_(torch.tensor(outputs).flatten() / OUTPUT_SCALE)
        blocks = sampler.draw(1, np.random.default_rng(0), lambda seen: np.full(len(seen), 3.0))
    return blocks.targets[np.unique(blocks.rows, return_index=True)[1]]


@pytest.mark.parametrize(("mask", "value", "novelty"), [([1, 1], 0.8, 0.6), ([1, 0], 0.2, 0.1)])
def test_masks_hold_in_the_trunks_targets(mask, value, novelty):
    # Each output's mean, and then its two actions.
    outputs = [[0.5, 0.2, 0.8], [0.35, 0.1, 0.6], [0, 0, 0]]
    targets = targets_of(toy_tasks.Sampler(), outputs, [0, 0], mask, ValueRange(1, 0, 1))
    assert targets[:, Output.VALUE].tolist() == pytest.approx([0.25 + 0.5 * value, 0.5])
    expected = (3 + (SHORTEST_TASK - 1) * novelty) / SHORTEST_TASK
    assert targets[0, Output.NOVELTY] == pytest.approx(expected, rel=1e-4)
    assert targets[:, Output.ERROR] == pytest.approx(abs(targets[:, Output.VALUE] - 0.2), abs=1e-6)


@pytest.mark.parametrize(("mask", "value"), [([1] * 9, 0.5 + 0.3 / 4), ([1, 0] + [1] * 7, 0.5 - 0.3 / 4)])
def test_each_components_mask_holds_in_the_trunks_targets(mask, value):
    env = toy_tasks.Sampler(actions=Tuple([MultiDiscrete([2, 3, 4]), Box(0, 1)]))
    outputs = np.zeros((3, 1 + 9 + TERMS), np.float32)
    outputs[Output.VALUE, :3] = 0.5, -0.3, 0.3
    targets = targets_of(env, outputs, [([0, 0, 0], [0.5])] * 2, mask, ValueRange(1, 0, 1))
    assert targets[0, Output.VALUE] == pytest.approx(0.25 + 0.5 * value)


def test_the_targets_are_the_same_returns_in_any_units():
    units = ValueRange(span=4, floor=-9, cap=9, usual=-1.5, ahead=2)
    outputs = [[0.5, 0, 0], [0, 0, 0], [0, 0, 0]]
    targets = targets_of(toy_tasks.Sampler(), outputs, [0, 0], None, units)
    assert -3 + 4 * targets[:, Output.VALUE] == pytest.approx([0.25 + 0.5 * (-3 + 4 * 0.5), 0.5], abs=1e-6)
