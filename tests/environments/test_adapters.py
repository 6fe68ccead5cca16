"""Environments that are not gymnasium's learn as their gymnasium twins do."""

import sys
from types import SimpleNamespace

import gymnasium as gym
import pytest
from toy_tasks import Walk, fingerprint

from voql_torch import VOQL, VOQLError, evaluate
from voql_torch.environments.frames import frame_of
from voql_torch.environments.registry import make_env

Discrete = type("Discrete", (SimpleNamespace,), {})


class OldWalk:
    """As the gym package had it, with spaces of its own."""

    observation_space, action_space, max_steps = Discrete(n=5), Discrete(n=2), 8

    def __init__(self):
        self.walk = Walk()

    def seed(self, seed):
        self.next_seed = seed

    def reset(self):
        return self.walk.reset(seed=self.next_seed)[0]

    def step(self, action):
        observation, reward, terminated, truncated, _ = self.walk.step(action)
        return observation, reward, terminated or truncated, {"TimeLimit.truncated": not terminated}


class OldSubclass(OldWalk, gym.Env):
    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)


@pytest.mark.parametrize("kind", [OldWalk, OldSubclass])
def test_the_old_interface(kind):
    agent, twin = VOQL(kind(), seed=0).learn(40), VOQL(Walk(), seed=0).learn(40)
    assert fingerprint(agent) == fingerprint(twin)
    assert evaluate(agent, kind(), 3) == evaluate(twin, Walk(), 3)


def test_the_old_interface_under_a_wrapper_is_named():
    with pytest.raises(VOQLError, match="old gym interface"):
        VOQL(gym.wrappers.TimeLimit(OldSubclass(), 5)).learn(10)


def test_a_stable_baselines_vector():
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    envs, twins = (
        vectors.DummyVecEnv([Walk] * 2),
        gym.vector.SyncVectorEnv([Walk] * 2, autoreset_mode="SameStep"),
    )
    agent, twin = VOQL(envs, seed=0).learn(60), VOQL(twins, seed=0).learn(60)
    assert fingerprint(agent) == fingerprint(twin)
    assert evaluate(agent, envs, 4) == evaluate(twin, twins, 4)
    envs.seed(5)
    observation, (twin_observation, info) = envs.reset(), twins.reset(seed=5)
    for _ in range(20):
        observation, rewards, dones, infos = envs.step(agent.act(observation))
        agent.observe(rewards, observation, dones, dones, infos)
        twin_observation, rewards, terminated, truncated, info = twins.step(twin.act(twin_observation, info))
        twin.observe(rewards, twin_observation, terminated, truncated, info)
    assert fingerprint(agent) == fingerprint(twin)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [("MinAtar/Breakout-v1", "minatar", "minatar"), ("FetchPush-v4", "gymnasium_robotics", "robotics")],
)
def test_a_missing_package_names_its_extra(name, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(gym.registry, name, raising=False)
    with pytest.raises(VOQLError, match=rf"voql-torch\[{extra}\]"):
        make_env(name)


@pytest.mark.filterwarnings("ignore")
def test_minatar_is_found_and_drawn():
    pytest.importorskip("minatar")
    env = make_env("MinAtar/Breakout-v1", render_mode="rgb_array")
    env.reset(seed=0)
    frame = frame_of(env)
    assert frame.size == (160, 160) and frame.convert("L").getextrema()[1] > 100


def test_a_maze_is_found():
    pytest.importorskip("gymnasium_robotics")
    assert make_env("PointMaze_UMaze-v3").spec.max_episode_steps == 300
