import copy
from contextlib import closing
from functools import partial

import gymnasium as gym
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from gymnasium.wrappers import vector as wrappers
from toy_tasks import Counter, Stay, own_loop, small, transitions

from voql_torch import VOQL, Config, Evaluator, VOQLError, evaluate
from voql_torch.environments.registry import make_env

HAS_MODES = hasattr(gym.vector, "AutoresetMode")
MODES = ["NextStep", "SameStep", "Disabled"] if HAS_MODES else ["NextStep"]
KINDS = {
    "sync": SyncVectorEnv,
    "no copies": partial(SyncVectorEnv, copy=False),
    "async": AsyncVectorEnv,
    "async without shared memory": partial(AsyncVectorEnv, shared_memory=False),
    "wrapped": lambda *a, **k: wrappers.DictInfoToList(wrappers.ClipReward(SyncVectorEnv(*a, **k), 0, 99)),
}


def vector(kind, makers, mode):
    return closing(KINDS[kind](makers, **({"autoreset_mode": mode} if HAS_MODES else {})))


def assert_only_real_steps(agent, terminal=2):
    steps = transitions(agent)
    assert len(steps) == agent.num_timesteps > 0
    for before, _, reward, after, terminated, level in steps:
        assert (level, reward, after) == (before, before + 1, before + 1)
        assert not terminated or after == terminal


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_no_step_leads_from_an_end_to_a_start(kind, mode):
    makers = [lambda: TimeLimit(Counter(2), 5), lambda: TimeLimit(Counter(None), 5)]
    with vector(kind, makers, mode) as env:
        agent = VOQL(env, seed=0)
        assert agent.task.findings.horizon == 5
        own_loop(agent, env, 13)
        agent.learn(15).learn(15)
        assert_only_real_steps(agent)
        assert {(step[3], step[4]) for step in transitions(agent)} >= {(2, True), (5, False)}
        result = evaluate(agent, env, 5)
        assert (result.returns, result.lengths) == ([3, 15, 3, 15, 3], [2, 5, 2, 5, 2])


@pytest.mark.parametrize("mode", MODES)
def test_a_vector_without_a_time_limit_is_cut(mode):
    with vector("sync", [partial(Counter, 2), partial(Counter, None)], mode) as env:
        agent = VOQL(env, Config(horizon=7), seed=0).learn(40)
        assert_only_real_steps(agent)
        assert max(step[3] for step in transitions(agent)) == 7
        assert evaluate(agent, env, 2).lengths == [2, 7]


def test_a_reset_by_the_caller_takes_the_place_of_the_autoreset():
    env = SyncVectorEnv([partial(Counter, 2)] * 2)
    agent = VOQL(env, Config(horizon=2), seed=0)
    own_loop(agent, env, 2)
    own_loop(agent, env, 2)
    assert agent.num_timesteps == 8
    assert_only_real_steps(agent)


def test_the_autoreset_wrapper_on_one_environment():
    env = gym.wrappers.Autoreset(Counter(2))
    agent = VOQL(env, Config(horizon=2), seed=0).learn(4)
    own_loop(agent, env, 4)
    observation, _ = env.reset()
    for _ in range(6):
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
        agent.observe(reward, observation, terminated, truncated)
    assert agent.num_timesteps == 12
    assert_only_real_steps(agent)


@pytest.mark.skipif(not HAS_MODES, reason="autoreset modes need gymnasium 1.1")
def test_same_step_autoreset_needs_the_info():
    env = SyncVectorEnv([partial(Counter, 1)], autoreset_mode="SameStep")
    agent = VOQL(env, Config(horizon=2))
    observation, reward, terminated, truncated, _ = env.step(agent.act(env.reset()[0]))
    with pytest.raises(VOQLError, match="final_obs"):
        agent.observe(reward, observation, terminated, truncated)


@pytest.mark.parametrize("kind", [None, SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_an_own_loop_may_reset_an_autoreset_environment_that_ends_where_it_began(kind):
    make = partial(gym.wrappers.TimeLimit, Stay(1), 1)
    env = gym.wrappers.Autoreset(make()) if kind is None else kind([make])
    agent = VOQL(env, small(), seed=0)
    for _ in range(3):
        observation, reward, terminated, truncated, info = env.step(agent.act(*env.reset()))
        agent.observe(reward, observation, terminated, truncated, info)
    assert agent.num_timesteps == 3
    for _ in range(4):
        observation, reward, terminated, truncated, info = env.step(agent.act(observation, info))
        agent.observe(reward, observation, terminated, truncated, info)
    env.close()
    assert agent.num_timesteps == 5


def test_a_copy_taken_in_a_callback_is_not_training():
    copies = []
    agent = VOQL(SyncVectorEnv([Counter] * 2), Config(horizon=3), seed=0)
    agent.learn(12, callback=lambda agent, _: copies.append(copy.deepcopy(agent)))
    assert evaluate(copies[0], copies[0].env, 2).lengths == [3, 3]
    assert copies[0].forget().learn(12).num_timesteps == 18


def test_a_vector_in_training_cannot_be_evaluated_on():
    env = SyncVectorEnv([Counter] * 2)
    with pytest.raises(VOQLError, match="middle of training"):
        VOQL(env, Config(horizon=3)).learn(20, callback=Evaluator(env, every=1))


def test_a_vector_with_no_members_of_its_own():
    env = gym.make_vec("CartPole-v1", 3, "vector_entry_point", max_episode_steps=6)
    agent = VOQL(env, small(), seed=0).learn(30)
    assert {step[2] for step in transitions(agent)} == {1}
    assert evaluate(agent, env, 4).returns == [6] * 4


def test_minigrid_in_worker_processes():
    pytest.importorskip("minigrid")
    make = partial(make_env, "MiniGrid-Empty-5x5-v0", max_steps=3)
    with closing(AsyncVectorEnv([make] * 2, shared_memory=False)) as env:
        agent = VOQL(env, small(), seed=0).learn(12)
        assert agent.task.findings.horizon == 3
        assert evaluate(agent, env, 4).lengths == [3] * 4
