"""The stages of the deep learner's update."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import toy_tasks
from gymnasium.spaces import Box, MultiDiscrete, Tuple

from voql_torch import VOQL
from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.deep import update
from voql_torch.deep.optimiser import ADAM, Optimiser
from voql_torch.deep.update import lambda_returns
from voql_torch.features.architecture import ARCHITECTURE
from voql_torch.nn import Output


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


def source_of(data):
    shown = np.zeros(len(data.replay), bool)
    return update.Source(
        data, update.Assignment(True, True, first=False, remembers=False, demonstrated=shown)
    )


def targets_of(env, outputs, actions, mask, units):
    """Those of an episode of two steps, where the trunk has these outputs at every observation."""
    agent = VOQL(env, toy_tasks.small(function_class="neural", trust=1.0), seed=0)
    agent.add_episode([0, 1, 2], actions, [0.25, 0.5], True, action_masks=[None, mask, None])
    planner = agent.learner.planner
    model, assumptions = replace(planner.network, units=units), replace(planner.assumptions, discount=0.5)
    data = replace(planner.data(), replay=Replay(agent.learner.store, 2), assumptions=assumptions)
    with torch.no_grad():
        model.features.trunk.heads.weight.zero_()
        model.features.trunk.heads.bias.copy_(torch.tensor(outputs).flatten() / ARCHITECTURE.output_scale)
    batch = update.sample(source_of(data), 1, np.random.default_rng(0))
    targets = update.build_targets(
        model, batch, update.run_network(model, batch), data, trace=0.0, novelty=3 / 20
    )
    return targets.numpy()[np.unique(batch.rows, return_index=True)[1]]


@pytest.mark.parametrize(("mask", "value", "novelty"), [([1, 1], 0.8, 0.6), ([1, 0], 0.2, 0.1)])
def test_masks_hold_in_the_trunks_targets(mask, value, novelty):
    # Each output's mean, and then its two actions.
    outputs = [[0.5, 0.2, 0.8], [0.35, 0.1, 0.6], [0, 0, 0]]
    targets = targets_of(toy_tasks.Sampler(), outputs, [0, 0], mask, ValueRange(1, 0, 1))
    assert targets[:, Output.VALUE].tolist() == pytest.approx([0.25 + 0.5 * value, 0.5])
    expected = (3 + 19 * novelty) / 20
    assert targets[0, Output.INTRINSIC] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("mask", "value"), [([1] * 9, 0.5 + 0.3 / 4), ([1, 0] + [1] * 7, 0.5 - 0.3 / 4)])
def test_each_components_mask_holds_in_the_trunks_targets(mask, value):
    env = toy_tasks.Sampler(actions=Tuple([MultiDiscrete([2, 3, 4]), Box(0, 1)]))
    outputs = np.zeros((3, 1 + 9 + ARCHITECTURE.terms), np.float32)
    outputs[Output.VALUE, :3] = 0.5, -0.3, 0.3
    targets = targets_of(env, outputs, [([0, 0, 0], [0.5])] * 2, mask, ValueRange(1, 0, 1))
    assert targets[0, Output.VALUE] == pytest.approx(0.25 + 0.5 * value)


def test_the_targets_are_the_same_returns_in_any_units():
    units = ValueRange(span=4, floor=-9, cap=9, usual=-1.5, ahead=2)
    outputs = [[0.5, 0, 0], [0, 0, 0], [0, 0, 0]]
    targets = targets_of(toy_tasks.Sampler(), outputs, [0, 0], None, units)
    assert -3 + 4 * targets[:, Output.VALUE] == pytest.approx([0.25 + 0.5 * (-3 + 4 * 0.5), 0.5], abs=1e-6)


def test_each_decision_of_a_batch_finds_its_own_successor():
    agent = VOQL(toy_tasks.Walk(real=True), toy_tasks.small(trust=1.0), seed=0).learn(60)
    data = agent.learner.planner.data()
    batch = update.sample(source_of(data), 8, np.random.default_rng(0))
    rows, replay, stored = batch.rows.ravel(), data.replay, data.replay.store.observations["row"]
    assert batch.follows.any() and not batch.follows.all()
    np.testing.assert_array_equal(batch.observations[: len(rows)], stored[replay.observation[rows]])
    np.testing.assert_array_equal(batch.observations[batch.successor], stored[replay.next_observation[rows]])


def test_the_batch_size_need_not_be_a_multiple_of_the_sequences_length(monkeypatch):
    odd = update.Effort(batch_size=21, replay=1.0, learning_rate=1.0)
    monkeypatch.setattr(update, "SCHEDULE", update.Schedule(usual=odd))
    sizes, losses = set(), update.losses
    monkeypatch.setattr(
        update, "losses", lambda model, batch: sizes.add(len(batch.targets)) or losses(model, batch)
    )
    VOQL(toy_tasks.Walk(real=True), toy_tasks.small(trust=1.0), seed=0).learn(20)
    assert sizes == {21}


def test_the_optimiser_is_adamw_and_finds_its_state_by_name():
    start = {"a": torch.tensor([1.0, -2.0]), "b": torch.tensor([3.0, 0.5])}
    module = torch.nn.ParameterDict({name: value.clone() for name, value in start.items()})
    first = Optimiser(module)
    first.step(module["a"].square().sum() + module["b"].pow(3).sum(), 0.1)

    # A parameter is added in front, and the others swap places.
    later = torch.nn.ParameterDict([("new", torch.ones(1)), ("b", module["b"]), ("a", module["a"])])
    second = Optimiser(later, first.state())
    second.step(later["a"].square().sum() + later["b"].pow(3).sum(), 0.1)
    assert [second.moments[name].steps for name in ("new", "a", "b")] == [1, 2, 2]
    assert first.moments["a"].steps == 1, "the state is copied"

    for name, power in (("a", 2), ("b", 3)):
        x, mean, square = start[name].numpy(), 0, 0
        for t in (1, 2):
            gradient = power * x ** (power - 1)
            mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
            x = x * (1 - 0.1 * ADAM.weight_decay) - 0.1 * mean / (1 - 0.9**t) / np.sqrt(
                square / (1 - 0.999**t)
            )
        np.testing.assert_allclose(later[name].detach(), x, rtol=1e-5)
