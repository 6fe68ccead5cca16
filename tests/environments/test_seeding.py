"""Tasks that take their scenarios in turn, and begin again at each seed."""

import gymnasium as gym
import numpy as np
import pytest
from fixtures.command import voql_json
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import SyncVectorEnv
from toy_tasks import Sampler, Walk, small

from voql_torch import VOQL, Config, Evaluator, evaluate
from voql_torch.environments.scenarios import goes_in_turn

pytestmark = pytest.mark.filterwarnings("error:.*seed")


class Shifts(gym.Env):
    """Shift k lasts k + 1 steps, and each pays 1."""

    max_steps, action_space = 5, Discrete(2)

    def __init__(self, shown="observation"):
        self.observation_space = Box(-1, 6, (1,)) if shown == "noisy" else Discrete(5)
        self.shown, self.shift, self.seeds = shown, 0, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seeds.append(seed)
        self.shift, self.time = (self.shift + 1) % 5 if seed is None else 0, 0
        return self.seen(), {"name": f"shift {self.shift}"} if self.shown == "info" else {}

    def seen(self):
        if self.shown == "noisy":
            return np.float32([self.shift + self.np_random.random() / 2])
        return self.shift if self.shown == "observation" else 0

    def step(self, action):
        self.time += 1
        return self.seen(), 1.0, self.time > self.shift, False, {}


@pytest.mark.parametrize("shown", ["observation", "noisy", "info"])
def test_training_notices_and_then_meets_every_scenario(shown):
    with pytest.warns(UserWarning, match="scenarios in turn"):
        agent = VOQL(Shifts(shown), small(), seed=0).learn(46)
    assert set(agent.journal.lengths) == {1, 2, 3, 4, 5}
    assert evaluate(agent, Shifts(shown), 5).returns == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("env", [Walk(), Walk(real=True), Sampler(Box(0, 1, (500,)))])
def test_random_starts_are_not_taken_for_turns(env):
    agent = VOQL(env, small(), seed=0)
    assert not goes_in_turn(agent.envs, agent.task)


@pytest.mark.parametrize("kind", ["single", "Autoreset", "NextStep", "SameStep", "Disabled", "VecEnv"])
def test_evaluation_notices_and_plays_each_scenario_in_turn(kind):
    if kind == "VecEnv":
        env = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([Shifts] * 2)
    elif kind in ("single", "Autoreset"):
        env = Shifts() if kind == "single" else gym.wrappers.Autoreset(Shifts())
    else:
        env = SyncVectorEnv([Shifts] * 3, autoreset_mode=kind)
    agent = VOQL(Shifts(), seed=0)
    with pytest.warns(UserWarning, match="scenarios in turn"):
        found = evaluate(agent, env, 7)
    assert found.returns == found.lengths == [1, 2, 3, 4, 5, 1, 2]
    assert evaluate(agent, env, 7, seed_once=True) == found
    assert evaluate(agent, env, 7, seed_once=False).returns == [1] * 7


def test_the_setting_seeds_once_for_all_calls_and_is_kept(tmp_path):
    env, evaluator = Shifts("hidden"), Evaluator(Shifts("hidden"), 6, 3)
    agent = VOQL(env, Config(seed_once=True), seed=0).learn(3).learn(12, callback=evaluator)
    assert [seed is None for seed in env.seeds] == [False, True, True, True, True]
    assert [result.returns for _, result in evaluator.history] == [[1, 2, 3]] * 2
    agent.save(tmp_path / "a")
    assert VOQL.load(tmp_path / "a", Shifts("hidden")).learn(6).journal.lengths[5:].tolist() == [1, 2, 3]


def test_the_flag_serves_training_resuming_and_evaluating(tmp_path, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Shifts-v0", Shifts, kwargs={"shown": "hidden"})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    train = "train", spec.id, "--steps", 15, "--eval-every", 10, "--quiet", "--out"
    assert voql_json(*train, tmp_path / "once", "--seed-once")["mean_return"] == 3
    assert voql_json("resume", tmp_path / "once", "--steps", 15, "--quiet")["episodes"] == 10
    assert voql_json("evaluate", tmp_path / "once")["mean_return"] == 3
    assert voql_json(*train, tmp_path / "each")["mean_return"] == 1
    assert voql_json("evaluate", tmp_path / "each", "--seed-once")["mean_return"] == 3


def test_a_reset_that_takes_no_large_seed_gets_none():
    class Indexed(Shifts):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=None if seed is None else range(5)[seed])

    with pytest.warns(UserWarning, match="fails with a seed"):
        agent = VOQL(Indexed(), seed=0).learn(15)
    assert sorted(agent.journal.lengths) == [1, 2, 3, 4, 5]
