"""Simulators that allow one instance, share their state, or fail to reset."""

from contextlib import ExitStack

import gymnasium as gym
import numpy as np
import pytest
from fixtures.command import voql, voql_json
from toy_tasks import Walk, fingerprint

from voql_torch import VOQL, evaluate
from voql_torch.environments.copies import copies_of
from voql_torch.logs.events import read_scalars


def simulator(allowed=np.inf, claimed_in="constructor"):
    """A class whose instances drive one counter. Every honest episode has 5 steps and returns 5."""

    class Shared(gym.Env):
        observation_space, action_space, max_steps = gym.spaces.Discrete(99), gym.spaces.Discrete(2), 5
        metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012
        users, count = set(), 0

        def __init__(self, render_mode=None):
            self.render_mode = render_mode
            if claimed_in == "constructor":
                self.claim()

        def claim(self):
            if len(self.users | {self}) > allowed:
                raise RuntimeError("no licence is left")
            self.users.add(self)

        def reset(self, *, seed=None, options=None):
            self.claim()
            Shared.count = 0
            return 0, {}

        def step(self, action):
            assert self in self.users
            Shared.count += 1
            return Shared.count, 1.0, Shared.count >= 5, False, {}

        def render(self):
            return np.zeros((4, 4, 3), np.uint8)

        def close(self):
            self.users.discard(self)

    return Shared


@pytest.mark.parametrize(
    ("arguments", "every"), [((1,), 0), ((1,), 10), ((1, "reset"), 10), ((3,), 10), ((), 10)]
)
def test_a_run_finishes_with_honest_evaluations(arguments, every, tmp_path, monkeypatch):
    kind = simulator(*arguments)
    monkeypatch.setitem(gym.registry, "Shared-v0", gym.envs.registration.EnvSpec("Shared-v0", kind))
    flags = "--steps", 30, "--eval-every", every, "--quiet", "--out", tmp_path
    assert voql_json("train", "Shared-v0", *flags)["mean_return"] == 5
    assert [value for _, value in read_scalars(tmp_path)["eval/mean_reward"]] == [5] * (3 if every else 1)
    assert voql("evaluate", tmp_path, "--gif", tmp_path / "a.gif") == 0
    assert not kind.users


@pytest.mark.parametrize("name", ["CartPole-v1", "Taxi-v4"])
def test_independent_copies_play_as_a_vector(name):
    with ExitStack() as stack:
        assert copies_of(lambda: gym.make(name), 3, stack).num_envs == 3


class Brittle(Walk):
    def __init__(self, fails):
        super().__init__()
        self.fails, self.resets = fails, 0

    def reset(self, *, seed=None, options=None):
        self.resets += 1
        if self.fails(seed, self.resets):
            raise OSError(f"reset {self.resets} failed")
        return super().reset(seed=seed)


def test_a_passing_failure_leaves_the_run_as_it_would_have_been():
    with pytest.warns(UserWarning, match="reset 3 failed"):
        agent = VOQL(Brittle(lambda _, count: count == 3), seed=0).learn(60)
    assert fingerprint(agent) == fingerprint(VOQL(Walk(), seed=0).learn(60))


@pytest.mark.filterwarnings("ignore:the environment's reset failed")
def test_a_seed_that_always_fails_is_replaced_in_training_after_loading_and_in_evaluation(tmp_path):
    def make():
        return Brittle(lambda seed, _: seed % 3 == 0)

    agent = VOQL(make(), seed=0).learn(60)
    agent.save(tmp_path / "a")
    assert fingerprint(VOQL.load(tmp_path / "a", make()).learn(60)) == fingerprint(agent.learn(60))
    assert len(evaluate(agent, make(), 10).returns) == 10


def test_a_reset_that_always_fails_raises_its_own_error():
    with pytest.raises(OSError, match="reset 1 failed"):
        VOQL(Brittle(lambda *_: True), seed=0).learn(10)
