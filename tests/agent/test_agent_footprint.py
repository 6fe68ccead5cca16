"""The memory limit counts what a run will really hold."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from toy_tasks import Sampler, reloaded

from voql_torch import VOQL, Config, VOQLError

pytestmark = pytest.mark.filterwarnings("ignore:the replay buffer is full")


def test_only_the_learner_that_will_run_is_charged():
    env = Sampler(Box(-1, 1, (2,)), Discrete(3000))
    assert VOQL(env, Config(trust=1, memory_limit_gb=2)).learner.capacity == Config().buffer_steps
    with pytest.raises(VOQLError, match=r"3,000 actions.*set trust=1"):
        VOQL(env, Config(trust=0, memory_limit_gb=2))
    with pytest.raises(VOQLError, match="take fewer actions"):
        VOQL(env, Config(memory_limit_gb=0.5))


def test_thousands_of_actions_fit_by_default():
    agent = VOQL(Sampler(Box(-1, 1, (2,)), Discrete(3000)), Config(memory_limit_gb=2))
    assert agent.learner.capacity == Config().buffer_steps


def test_with_many_actions_the_default_is_the_deep_learner_unless_trust_says_otherwise():
    def learnt(actions, **settings):
        env = Sampler(Box(-1, 1, (2,)), Discrete(actions))
        return VOQL(env, Config(trunk_steps=1, **settings), seed=0).learn(12).learner.planner.learners

    assert learnt(120).handed_over
    assert not learnt(120, trust=0, fourier_features=8).handed_over
    assert not learnt(8).handed_over


@pytest.mark.parametrize("varied", [False, True])
def test_masks_that_vary_shrink_the_buffer(varied):
    env, rng, steps = Sampler(Discrete(4), Discrete(1000)), np.random.default_rng(0), 300
    agent = VOQL(env, Config(memory_limit_gb=0.38), seed=0)
    masks = np.broadcast_to(rng.random((steps + 1 if varied else 1, 1000)) < 0.5, (steps + 1, 1000))
    agent.add_episode(rng.integers(4, size=steps + 1), masks[:-1].argmax(1), np.zeros(steps), False, masks)
    stored = len(agent.learner.store.steps)
    # 30 MB are left beside Python and torch, and each state with 1,000 actions takes a quarter of one.
    assert 64 < stored < 120 if varied else stored == steps
    assert reloaded(agent, env).learner.capacity == agent.learner.capacity
