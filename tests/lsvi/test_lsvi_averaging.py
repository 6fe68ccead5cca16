"""The greedy head's running average over backward passes."""

from dataclasses import replace

import pytest
import torch

from voql_torch import VOQL, Config
from voql_torch.agent import planner as planner_module
from voql_torch.agent.planner import Standing
from voql_torch.core import Head
from voql_torch.lsvi.averaging import past_advantages

SAMPLE = 128
CONFIG = Config(fourier_features=16, trunk_features=8, trunk_steps=2, trust=0.0, hold=1)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(planner_module, "SAMPLE", SAMPLE)


def trained(steps, config=CONFIG):
    return VOQL("CartPole-v1", config, seed=0).learn(steps)


def greedy(plan, rows, level):
    """Each state's mean value, and the actions' differences from it, in the environment's units."""
    values = plan.estimate(plan.read(rows, 0), level).values[:, Head.GREEDY]
    values = values * plan.assumptions.value_range.span
    return values.mean(1), values - values.mean(1, keepdim=True)


@pytest.mark.parametrize("level", [0, 490, 499])
def test_advantages_are_blended_and_the_states_value_and_other_heads_are_the_newest(level):
    planner, plain = (trained(400).learner.planner for _ in range(2))
    old, plain.config = planner.plan, replace(CONFIG, averaging=0.0)
    planner.replan(Standing(30))
    plain.replan(Standing(30))
    data = planner.dataset()
    rows = data.rows(data.states[0])
    (_, past), (value, own), (mean, found) = (greedy(p, rows, level) for p in (old, plain.plan, planner.plan))
    assert torch.allclose(mean, value, atol=1e-3)
    assert (found - (0.7 * past + 0.3 * own)).norm() < 0.1 * (past - own).norm()
    others = [head for head in Head if head != Head.GREEDY]
    assert torch.equal(planner.plan.heads.weight[:, others], plain.plan.heads.weight[:, others])


def test_the_past_follows_new_features_a_new_hold_and_a_larger_unit():
    planner = trained(400).learner.planner
    old, data = planner.plan, planner.dataset()
    rows, units = data.rows(data.states[0]), old.assumptions.value_range

    def features(rows, history):
        return -3 * old.features(rows, history).flip(1)

    new = replace(old.assumptions, hold=2, depth=5, value_range=replace(units, span=4 * units.span))
    weight = past_advantages(old, features, rows, new, old.horizon)
    for head, level in enumerate(range(491, 500, 2)):
        expected, found = greedy(old, rows, level)[1], features(rows, None) @ weight[head].T * 4 * units.span
        assert (found - expected).norm() < 0.02 * expected.norm()


def test_nothing_is_averaged_while_a_pass_sees_all_the_data():
    averaged, plain = (trained(SAMPLE // 2, replace(CONFIG, averaging=share)) for share in (0.7, 0.0))
    assert torch.equal(averaged.learner.planner.plan.heads.weight, plain.learner.planner.plan.heads.weight)


def test_an_averaged_plan_resumes_exactly(tmp_path):
    agent = trained(400)
    agent.save(tmp_path / "agent.safetensors")
    loaded = VOQL.load(tmp_path / "agent.safetensors")
    for steps in (0, 200):
        first, second = (each.learn(steps).learner.planner.plan.heads.weight for each in (agent, loaded))
        assert torch.equal(first, second)
