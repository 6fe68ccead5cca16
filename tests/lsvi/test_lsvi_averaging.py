"""The greedy head's running average over LSVI's updates."""

from dataclasses import replace

import pytest
import torch

from voql_torch import VOQL, Config
from voql_torch.agent.handover import Performance
from voql_torch.core import Head
from voql_torch.lsvi import dataset
from voql_torch.lsvi.averaging import past_advantages

SAMPLE = 128
CONFIG = Config(fourier_features=16, trunk_features=8, trunk_steps=2, trust=0.0, hold=1)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(dataset, "SAMPLE", dataset.Sample(most_decisions=SAMPLE))


def trained(steps, config=CONFIG):
    return VOQL("CartPole-v1", config, seed=0).learn(steps)


def greedy(q, rows, level):
    """Each state's mean value, and the actions' differences from it, in the environment's units."""
    values = q.evaluate(rows, level)[:, Head.GREEDY]
    values = values * q.units.span
    return values.mean(1), values - values.mean(1, keepdim=True)


@pytest.mark.parametrize("level", [0, 490, 499])
def test_advantages_are_blended_and_the_states_value_and_other_heads_are_the_newest(level):
    planner, plain = (trained(400).learner.planner for _ in range(2))
    old, plain.learners.lsvi.config = planner.q, replace(CONFIG, averaging=0.0)
    planner.update(Performance(30))
    plain.update(Performance(30))
    data = dataset.Dataset.of(planner.data(), planner.device)
    rows = data.rows(data.states[0])
    level = max(level, 500 - len(planner.q.heads.weight))  # Earlier levels share this one's heads.
    (_, past), (value, own), (mean, found) = (greedy(p, rows, level) for p in (old, plain.q, planner.q))
    assert torch.allclose(mean, value, atol=1e-3)
    assert (found - (0.7 * past + 0.3 * own)).norm() < 0.1 * (past - own).norm()
    others = [head for head in Head if head != Head.GREEDY]
    assert torch.equal(planner.q.heads.weight[:, others], plain.q.heads.weight[:, others])


def test_the_past_follows_new_features_a_new_hold_and_a_larger_unit():
    planner = trained(400).learner.planner
    old, data = planner.q, dataset.Dataset.of(planner.data(), planner.device)
    rows, units = data.rows(data.states[0]), old.assumptions.value_range

    def features(rows, history):
        return -3 * old.features(rows, history).flip(1)

    new = replace(old.assumptions, action_repeat=2, depth=5, value_range=replace(units, span=4 * units.span))
    weight = past_advantages(old, features, rows, new, old.problem.horizon)
    for head, level in enumerate(range(491, 500, 2)):
        expected, found = greedy(old, rows, level)[1], features(rows, None) @ weight[head].T * 4 * units.span
        assert (found - expected).norm() < 0.02 * expected.norm()


def test_nothing_is_averaged_while_a_pass_sees_all_the_data():
    averaged, plain = (trained(SAMPLE // 2, replace(CONFIG, averaging=share)) for share in (0.7, 0.0))
    assert torch.equal(averaged.learner.planner.q.heads.weight, plain.learner.planner.q.heads.weight)


def test_an_averaged_plan_resumes_exactly(tmp_path):
    agent = trained(400)
    agent.save(tmp_path / "agent.safetensors")
    loaded = VOQL.load(tmp_path / "agent.safetensors")
    for steps in (0, 200):
        first, second = (each.learn(steps).learner.planner.q.heads.weight for each in (agent, loaded))
        assert torch.equal(first, second)
