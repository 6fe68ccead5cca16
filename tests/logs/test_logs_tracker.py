"""on_metrics, and the log's public calls."""

import gymnasium as gym
import pytest
from toy_tasks import Walk, fingerprint, own_loop

from voql_torch import VOQL, Evaluator, VOQLError
from voql_torch.logs import read_scalars
from voql_torch.logs.events import read_values

RIVER = "voql/RiverSwim-v0"


class Calls(list):
    def __call__(self, metrics, step):
        assert type(step) is int and {type(value) for value in metrics.values()} == {float}
        assert not self or step >= self[-1][0]
        self.append((step, metrics))

    def curve(self, tag):
        return [(step, metrics[tag]) for step, metrics in self if tag in metrics]

    def tags(self):
        return {tag for _, metrics in self for tag in metrics}


pytestmark = pytest.mark.filterwarnings("error:on_metrics raised")


def trained(calls, folder=None):
    agent = VOQL(RIVER, seed=0, tensorboard_log=folder, on_metrics=calls)
    return agent.learn(400, callback=Evaluator(RIVER, every=200, episodes=1))


def test_it_gets_what_tensorboard_gets_with_or_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both, alone = Calls(), Calls()
    agent = trained(alone)
    assert agent.log_folder is None and not list(tmp_path.iterdir())
    assert fingerprint(agent) == fingerprint(trained(both, "log")) == fingerprint(trained(None))
    curves = read_scalars("log")
    assert both.tags() == alone.tags() == curves.keys()
    assert both.curve("eluder/dimension")[-1][1] == pytest.approx(curves.pop("eluder/dimension")[-1][1])
    for tag, points in curves.items():
        steps, values = zip(*both.curve(tag), strict=True)
        assert list(zip(steps, map(pytest.approx, values), strict=True)) == points
        assert tag == "time/fps" or alone.curve(tag) == both.curve(tag)


def test_a_vectors_steps_never_go_back():
    calls = Calls()
    agent = VOQL(gym.vector.SyncVectorEnv([Walk] * 4), seed=0, on_metrics=calls)
    agent.learn(300, callback=Evaluator(Walk(), every=10, episodes=1))
    assert len(calls.curve("rollout/ep_return")) == len(agent.journal.returns)


def test_a_loaded_agent_goes_on_with_its_steps_and_running_means(tmp_path):
    whole, resumed = Calls(), Calls()
    agent = VOQL(RIVER, seed=0, on_metrics=whole).learn(200)
    agent.save(tmp_path / "agent")
    agent.learn(200)
    VOQL.load(tmp_path / "agent", on_metrics=resumed).learn(200)
    assert resumed[0][0] > 200
    assert resumed.curve("rollout/ep_rew_mean")[-1] == pytest.approx(whole.curve("rollout/ep_rew_mean")[-1])


def test_a_function_that_fails_costs_neither_the_run_nor_the_save(tmp_path):
    steps = []

    def down(metrics, step):
        steps.append(step)
        raise ConnectionError("the server is down")

    with pytest.warns(UserWarning, match="on_metrics raised.*the server is down") as caught:
        VOQL(RIVER, seed=0, on_metrics=down).learn(100).save(tmp_path / "agent")
    assert len(caught) == 1 and steps[-1] == VOQL.load(tmp_path / "agent").num_timesteps


@pytest.mark.parametrize("wrong", ["mlflow", dict, lambda metrics: None])
def test_what_is_no_such_function_is_refused(wrong):
    with pytest.raises(VOQLError, match=r"on_metrics must be a function of \(metrics, step\)"):
        VOQL(RIVER, on_metrics=wrong)


def test_the_public_calls_flush_and_draw(tmp_path):
    agent = VOQL(Walk(), seed=0, tensorboard_log=tmp_path)
    own_loop(agent, Walk(), 100)
    agent.flush_log()
    assert len(read_scalars(agent.log_folder)["rollout/ep_return"]) == len(agent.journal.returns)
    own_loop(agent, Walk(), 20)
    agent.log_pictures()
    assert (120, "by_level/bonus") in [(step, value.tag) for step, value in read_values(tmp_path)]
    with pytest.raises(VOQLError, match="give tensorboard_log"):
        VOQL(Walk()).log_pictures()
    with pytest.raises(VOQLError, match="there is no folder"):
        read_scalars(tmp_path / "missing")
