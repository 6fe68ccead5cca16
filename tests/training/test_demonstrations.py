"""Logged episodes: good ones are followed and kept, and poor ones are only data."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from toy_tasks import Rule, fingerprint, record, reloaded, small

from voql_torch import VOQL, Config, VOQLError, evaluate
from voql_torch.data.demonstrations import worth_following
from voql_torch.data.replay import Replay

CODE = [2, 0, 3, 1, 1, 2]


def lock(real=True, cost=0.0):
    """Six right choices of four in a row pay 1. A wrong one leads back to the start."""

    def rule(x, action, t, rng):
        x = x + 1 if action == CODE[x] else 0
        return x, (x == 6) - cost, x == 6

    if real:
        return Rule(
            rule, Box(-1, 2, (7,)), 12, 4, show=lambda x, t, rng: np.eye(7)[x] + rng.normal(0, 0.03, 7)
        )
    return Rule(rule, 7, 12, 4)


def teach(agent, env, good=0, random=0):
    rng = np.random.default_rng(0)
    for seed in range(random):
        agent.add_episode(*record(env, lambda x, t: int(rng.integers(4)), seed))
    for seed in range(good):
        agent.add_episode(*record(env, lambda x, t: CODE[t], seed))
    return agent


def followed(agent, own_return=-np.inf):
    replay = Replay(agent.learner.store, len(agent.learner.store.steps))
    return worth_following(replay, own_return, 12).sum()


@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize("real", [False, True])
def test_demonstrations_alone_solve_a_task_without_a_step(real, cost):
    env = lock(real, cost)
    agent = teach(VOQL(env, seed=0), env, good=10).learn_offline(200)
    assert agent.num_timesteps == 0
    assert evaluate(agent, env, 5).mean == 1 - 6 * cost


@pytest.mark.parametrize("real", [False, True])
def test_a_demonstration_that_comes_after_other_data_reaches_the_policy(real):
    env = lock(real)
    agent = teach(VOQL(env, seed=0).learn(24), env, good=3, random=20)
    assert evaluate(reloaded(agent.learn_offline(200), env), env, 5).mean == 1


def test_demonstrations_carry_learning_where_it_would_find_nothing():
    assert evaluate(teach(VOQL(lock(), seed=0), lock(), good=5).learn(300), lock(), 5).mean == 1


@pytest.mark.parametrize("cost", [0, 1])
def test_only_good_episodes_are_followed_and_only_until_the_agent_does_as_well(cost):
    env = lock(False, cost)
    agent = teach(VOQL(env, seed=0), env, random=10)
    assert followed(agent) == 0
    assert followed(teach(agent, env, good=2)) == 12
    assert followed(agent, own_return=1 - 6 * cost) == 0


def test_the_agent_surpasses_its_teacher():
    env = Rule(lambda x, action, t, rng: (rng.random(), (0.6, 0, 1)[action], False), Box(0, 1, (1,)), 4, 3)
    agent = VOQL(env, seed=0)
    for seed in range(10):
        agent.add_episode(*record(env, lambda x, t: 0, seed))
    assert evaluate(agent.learn_offline(50), env, 5).mean == pytest.approx(2.4)
    assert evaluate(agent.learn(600), env, 5).mean > 3.6


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
def test_a_full_buffer_keeps_good_demonstrations_whole_and_lets_random_ones_go():
    env = lock(real=False)
    agent = teach(teach(VOQL(env, Config(buffer_steps=200), seed=0), env, good=5), env, random=100)
    episodes = agent.learner.store.steps["episode"]
    assert agent.learner.tally.forgotten > 900 and (episodes < 5).sum() == 30
    assert ((episodes >= 5) & (episodes < 25)).sum() < 60


def test_offline_learning_resumes_exactly():
    agent = teach(VOQL(lock(), small(), seed=0), lock(), good=2, random=2).learn_offline(4)
    twin = reloaded(agent, lock())
    assert fingerprint(twin.learn_offline(4).learn(30)) == fingerprint(agent.learn_offline(4).learn(30))


def test_offline_learning_needs_data():
    with pytest.raises(VOQLError, match="add_episode"):
        VOQL(lock(), small()).learn_offline()
