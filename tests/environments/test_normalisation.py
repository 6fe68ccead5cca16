"""The agent sees the units that it was trained in, whichever wrapper it is loaded or evaluated with."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit, TransformObservation
from toy_tasks import Walk, fingerprint, small

from voql_torch import VOQL, Evaluator, checkpoint, evaluate


class Far(Walk):
    """Its raw observations are around 100, far from any that are normalised."""

    def __init__(self):
        super().__init__(real=True)
        self.observation_space = gym.spaces.Box(90, 110, (1,))

    def _observe(self):
        return np.float32(super()._observe() + 100)


def raw():
    return TimeLimit(Far(), 8)


def wrapped():
    return NormalizeObservation(raw())


def baselines(normalised):
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    if normalised == "members":
        return vectors.DummyVecEnv([wrapped] * 2)
    return vectors.VecNormalize(vectors.DummyVecEnv([raw] * 2), norm_reward=False)


MAKERS = {
    "single": wrapped,
    "vector": lambda: gym.wrappers.vector.NormalizeObservation(SyncVectorEnv([raw] * 2)),
    "members": lambda: SyncVectorEnv([wrapped] * 2),
    "workers": lambda: AsyncVectorEnv([wrapped] * 2),
    "VecNormalize": lambda: baselines("vector"),
    "VecEnv members": lambda: baselines("members"),
}


def first_row(agent, env, monkeypatch):
    """What the policy is given at the start of an evaluation."""
    rows, predict = [], agent.predict

    def spy(observation, *arguments, **keywords):
        rows.append(agent.encode(observation)[0, 0].item())
        return predict(observation, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(agent, "predict", spy)
        evaluate(agent, env, 1)
    return rows[0]


@pytest.mark.filterwarnings("error:.*normalis")
@pytest.mark.parametrize("kind", MAKERS)
def test_every_kind_of_wrapper_gives_takes_and_is_stood_in_for(kind, tmp_path, monkeypatch):
    envs = [MAKERS[kind]() for _ in range(3)]
    agent = VOQL(envs[0], small(), seed=0).learn(40)
    agent.save(tmp_path / "a")
    loaded = VOQL.load(tmp_path / "a", envs[1])
    expected = first_row(agent, envs[0], monkeypatch)
    assert abs(expected) < 5
    for player, env in [(agent, envs[2]), (agent, wrapped()), (agent, raw()), (loaded, raw())]:
        assert first_row(player, env, monkeypatch) == pytest.approx(expected, abs=1e-4)
    for env in envs:
        env.close()


def test_evaluating_changes_no_wrapper_and_resuming_is_exact(tmp_path):
    env, other = wrapped(), wrapped()
    agent = VOQL(env, small(), seed=0).learn(24, callback=[Evaluator(env, 8, 1), Evaluator(other, 8, 1)])
    assert other.obs_rms.count < 1 and other.update_running_mean and env.update_running_mean
    agent.save(tmp_path / "a")
    unbroken = VOQL(wrapped(), small(), seed=0).learn(24).learn(24)
    assert fingerprint(VOQL.load(tmp_path / "a", wrapped()).learn(24)) == fingerprint(unbroken)


def test_an_agent_loaded_without_the_wrapper_takes_raw_observations(tmp_path):
    env = wrapped()
    agent = VOQL(env, small(), seed=0).learn(24)
    agent.save(tmp_path / "a")
    with pytest.warns(UserWarning, match="normalises observations itself"):
        loaded = VOQL.load(tmp_path / "a", raw())
    env.update_running_mean, observation = False, np.float32([102])
    expected = agent.encode(env.observation(observation))
    torch.testing.assert_close(copy.deepcopy(loaded).encode(observation), expected)
    assert evaluate(loaded, wrapped(), 3) == evaluate(agent, env, 3)
    loaded.learn(16).save(tmp_path / "b")
    assert VOQL.load(tmp_path / "b", wrapped()).env.obs_rms.mean == env.obs_rms.mean


def test_the_statistics_of_rewards_are_restored(tmp_path):
    agent = VOQL(NormalizeReward(raw()), small(), seed=0).learn(24)
    agent.save(tmp_path / "a")
    assert VOQL.load(tmp_path / "a", NormalizeReward(raw())).env.return_rms.var == agent.env.return_rms.var
    with pytest.warns(UserWarning, match="normalised rewards"):
        VOQL.load(tmp_path / "a", raw())


def test_what_cannot_be_mended_is_announced(tmp_path):
    agent = VOQL(wrapped(), small(), seed=0)
    with pytest.warns(UserWarning, match="has other wrappers"):
        evaluate(agent, TransformObservation(raw(), np.tanh, agent.env.observation_space), 1)
    with pytest.warns(UserWarning, match="own environment did not"):
        evaluate(VOQL(raw(), small()), wrapped(), 1)
    agent.save(tmp_path / "a")
    state = checkpoint.read(tmp_path / "a")
    del state["normalisation"]
    checkpoint.write(tmp_path / "a", state)
    with pytest.warns(UserWarning, match="holds no statistics"):
        VOQL.load(tmp_path / "a", wrapped())
