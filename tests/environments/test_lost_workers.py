"""An agent outlives the workers of its vector, and can be copied under Stable-Baselines3's wrappers."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers import NormalizeObservation
from toy_tasks import Walk, fingerprint, small

from voql_torch import VOQL, evaluate


def normalised():
    return NormalizeObservation(Walk(real=True))


class Fragile(gym.Wrapper):
    broken = False

    def step(self, action):
        if self.broken:
            raise RuntimeError("the simulator crashed")
        return super().step(action)


def crash(agent, envs):
    envs.set_attr("broken", True)
    with pytest.raises(RuntimeError, match="crashed"):
        agent.learn(8)


def kill(agent, envs):
    envs.processes[1].kill()
    envs.processes[1].join()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("end", [lambda agent, envs: envs.close(), crash, kill])
@pytest.mark.parametrize("library", ["gymnasium", "Stable-Baselines3"])
def test_saving_and_evaluating_use_the_last_known_statistics(library, end, tmp_path):
    if library == "gymnasium":
        envs = AsyncVectorEnv([lambda: Fragile(normalised())] * 2)
    elif end is crash:
        pytest.skip("there an error ends the worker, as killing does")
    else:
        envs = pytest.importorskip("stable_baselines3.common.vec_env").SubprocVecEnv([normalised] * 2, "fork")
    agent = VOQL(envs, small(), seed=0).learn(24)
    expected, result = agent.env.call("obs_rms")[0], evaluate(agent, normalised(), 2)
    end(agent, envs)
    agent.save(tmp_path / "a")
    loaded = VOQL.load(tmp_path / "a", normalised())
    assert (loaded.env.obs_rms.count, loaded.env.obs_rms.mean) == (expected.count, expected.mean)
    assert evaluate(agent, normalised(), 2) == result
    for process in envs.processes:
        process.kill()
    envs.closed = True


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
def test_a_copy_under_vecnormalize_learns_on_by_itself(twin_of):
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    envs = vectors.VecMonitor(vectors.VecNormalize(vectors.DummyVecEnv([lambda: Walk(real=True)] * 2)))
    agent = VOQL(envs, small(), seed=0).learn(24)
    before, twin = envs.obs_rms.mean.copy(), twin_of(agent)
    twin.learn(24)
    assert np.array_equal(envs.obs_rms.mean, before)
    assert fingerprint(twin) == fingerprint(agent.learn(24))
    assert twin.journal.returns == agent.journal.returns
