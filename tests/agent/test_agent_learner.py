"""A full replay buffer, exact resumption, and agents in threads."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import pytest
import torch
from toy_tasks import Walk, fingerprint, small

from voql_torch import VOQL
from voql_torch.agent.planner import Planner

CLASSES = {"table": {}, "network": {"trust": 0.0}, "trunk": {"trust": 1.0, "hold": 2}}


def walks(name, count=1):
    def make():
        return Walk(real=name != "table")

    return make() if count == 1 else gym.vector.SyncVectorEnv([make] * count)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", CLASSES)
def test_a_full_buffer_warns_once_keeps_its_size_and_resumes_exactly(name, count, tmp_path):
    agent, sizes = VOQL(walks(name, count), small(buffer_steps=64, **CLASSES[name]), seed=0), []
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent.learn(110, callback=lambda agent, _: sizes.append(len(agent.learner.store.steps)))
        agent.save(tmp_path / "a")
        loaded = VOQL.load(tmp_path / "a", walks(name, count))
        assert fingerprint(loaded.learn(50)) == fingerprint(agent.learn(50))
    assert ["buffer is full at 64" in str(warning.message) for warning in caught] == [True]
    store = agent.learner.store
    assert max(sizes) <= 64 and len(store.observations) <= 2 * 64
    assert len(store.steps) + agent.learner.tally.forgotten == agent.num_timesteps


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize("name", CLASSES)
def test_an_interruption_while_making_room_leaves_an_agent_that_saves_and_goes_on(
    name, tmp_path, monkeypatch
):
    config = small(buffer_steps=64, **CLASSES[name])
    agent, last_stage = (
        VOQL(walks(name), config, seed=0, tensorboard_log=tmp_path / "log"),
        Planner._penalised,
    )

    def interrupted(*arguments):
        if agent.learner.tally.forgotten:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return last_stage(*arguments)

    monkeypatch.setattr(Planner, "_penalised", interrupted)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(100)
    agent.save(tmp_path / "a")
    assert fingerprint(VOQL.load(tmp_path / "a", walks(name)).learn(30)) == fingerprint(agent.learn(30))


def test_a_trunk_with_held_actions_resumes_exactly(tmp_path):
    agent = VOQL(walks("trunk"), small(trust=1.0, hold=3), seed=0).learn(60)
    agent.save(tmp_path / "a")
    assert fingerprint(VOQL.load(tmp_path / "a", walks("trunk")).learn(60)) == fingerprint(agent.learn(60))
    steps = agent.learner.store.steps
    (held,) = (steps["level"] % 3).nonzero()
    assert len(held) > 40 and (steps["action"][held] == steps["action"][held - 1]).all()


def test_agents_in_threads_equal_those_alone_and_leave_the_global_generator_be():
    def train(name):
        return fingerprint(VOQL(walks(name), small(**CLASSES[name]), seed=1).learn(40))

    before, names = torch.get_rng_state(), [*CLASSES, "trunk"]
    alone = {name: train(name) for name in CLASSES}
    assert torch.equal(torch.get_rng_state(), before)
    with ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(train, names)) == [alone[name] for name in names]
    assert torch.equal(torch.get_rng_state(), before)
