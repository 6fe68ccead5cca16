"""`is_success` or `success` in an episode's last info, on every route."""

import json

import gymnasium as gym
import numpy as np
import pytest
from fixtures.command import voql, voql_json
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from toy_tasks import Counter, own_loop

from voql_torch import VOQL, Config, Evaluator, VOQLError, evaluate
from voql_torch.cli import sweep
from voql_torch.logs.events import read_scalars
from voql_torch.runs.folder import Result


class Judged(Counter):
    """Three steps. One episode in `every` succeeds, and the earlier infos say the opposite."""

    max_steps = 3

    def __init__(self, every=2, key="is_success", kind=bool, only_success=False):
        super().__init__()
        self.every, self.key, self.kind, self.only_success, self.ended = every, key, kind, only_success, 0

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], {self.key: self.kind(False)}

    def step(self, action):
        *result, _ = super().step(action)
        won = (self.ended % self.every == 0) == result[2]
        self.ended += result[2]
        return *result, {} if self.only_success and not won else {self.key: self.kind(won)}


@pytest.fixture
def registered(monkeypatch):
    for name, threshold in (("Judged-v0", None), ("Threshold-v0", 6.0)):
        spec = gym.envs.registration.EnvSpec(name, Judged, reward_threshold=threshold)
        monkeypatch.setitem(gym.registry, name, spec)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"key": "success"}, {"kind": np.float32}, {"kind": lambda x: np.array([x])}, {"only_success": True}],
)
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_the_last_info_decides(arguments, mode):
    def make():
        if mode is None:
            return Judged(**arguments)
        return SyncVectorEnv([lambda: Judged(**arguments)] * 2, autoreset_mode=mode)

    seen = []
    agent = VOQL(make(), seed=0).learn(24, callback=lambda _, episode: seen.append(bool(episode.success)))
    assert seen == ([True, False] * 4 if mode is None else [True, True, False, False] * 2)
    assert evaluate(agent, make(), 8).success_rate == 0.5


@pytest.mark.parametrize("env", [Judged(key="other"), Judged(kind=str), Judged(kind=lambda x: [x, x])])
def test_without_a_flag_there_is_no_rate_and_a_target_is_warned_of(env, tmp_path):
    agent = VOQL(env, seed=0, tensorboard_log=tmp_path)
    with pytest.warns(UserWarning, match="is_success"):
        agent.learn(12, callback=Evaluator(env, 3, 1, target_success=0.5)).close()
    assert evaluate(agent, env, 2).success_rate is None
    assert not [tag for tag in read_scalars(tmp_path) if "success" in tag]


def test_an_episode_that_is_cut_is_judged_by_its_last_info():
    assert evaluate(VOQL(Judged(), Config(horizon=2)), Judged(), 1).successes == [False]


def test_the_logged_rate_covers_an_own_loop_and_goes_on_after_loading(tmp_path, capsys):
    agent = VOQL(Judged(1), seed=0, tensorboard_log=tmp_path)
    own_loop(agent, agent.env, 12)
    agent.save(tmp_path / "agent")
    loaded = VOQL.load(tmp_path / "agent", Judged(4), tensorboard_log=tmp_path)
    loaded.learn(12, progress_bar=True, callback=Evaluator(Judged(), 24, 2)).close()
    curves = read_scalars(tmp_path)
    assert curves["rollout/success_rate"][-1] == (24, 5 / 8)
    assert curves["eval/success_rate"] == [(24, 0.5)]
    assert "success_rate=0.25" in capsys.readouterr().err


def test_an_evaluator_stops_at_a_success_rate():
    for target, steps in [(0.5, 6), (0.6, 18)]:
        evaluator = Evaluator(Judged(), 6, 2, target_success=target)
        assert VOQL(Judged(), seed=0).learn(18, callback=evaluator).num_timesteps == steps
    with pytest.raises(VOQLError, match=r"target_success must be in \[0, 1\]"):
        Evaluator(Judged(), target_success=90)


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize(
    ("words", "rate", "solved"),
    [
        (["Judged-v0", "every=1"], 1, True),
        (["Judged-v0"], 0.5, False),
        (["Threshold-v0"], 0.5, True),
        (["Threshold-v0", "--target-success", 0.8], 0.5, False),
    ],
)
def test_success_decides_solved_where_there_is_no_threshold(words, rate, solved, tmp_path):
    result = voql_json("train", *words, "--steps", 12, "--quiet", "--out", tmp_path)
    assert (result["success_rate"], result["outlook"] is None) == (rate, solved)
    assert voql_json("evaluate", tmp_path)["success_rate"] == rate


@pytest.mark.usefixtures("registered")
def test_a_run_stops_at_a_success_rate_and_can_go_on(tmp_path, capsys):
    flags = "--target-success", 1, "--eval-every", 6, "--quiet", "--out", tmp_path
    assert voql("train", "Judged-v0", "every=1", *flags) == 0
    output = capsys.readouterr().out
    assert "reached the target success" in output and "Success rate       100%" in output
    result = json.loads((tmp_path / "result.json").read_text())
    del result["success_rate"]
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert voql_json("resume", tmp_path)["steps"] == 6
    assert voql_json("resume", tmp_path, "--steps", 12)["steps"] == 18


def test_a_sweeps_table_has_the_success_rate(monkeypatch, capsys):
    result = Result(10, 2, False, 1.0, 0.0, success_rate=0.75)
    monkeypatch.setattr(sweep, "sweep", lambda runs, *_: dict.fromkeys(runs, result))
    assert voql("sweep", "A-v0", "--seeds", "0-1") == 0
    assert "success rate 0.75 [0.75, 0.75]" in capsys.readouterr().out
