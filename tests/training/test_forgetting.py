"""`forget` keeps the weights and drops the data."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from toy_tasks import Walk, fingerprint, small

from voql_torch import VOQL, VOQLError, evaluate


class Lever(gym.Env):
    """One step, in which one action pays."""

    action_space, max_steps = spaces.Discrete(3), 1

    def __init__(self, paying, real):
        self.paying, self.real = paying, real
        self.observation_space = spaces.Box(0, 1, (2,)) if real else spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._observe(), {}

    def step(self, action):
        return self._observe(), float(action == self.paying), True, False, {}

    def _observe(self):
        return self.np_random.random(2, np.float32) if self.real else 0


@pytest.mark.parametrize("real", [False, True])
def test_after_forgetting_a_changed_task_is_learnt_in_a_fraction_of_the_old_data(real, tmp_path):
    VOQL(Lever(0, real), seed=0).learn(600).save(tmp_path / "agent")
    changed = Lever(2, real)
    agent = VOQL.load(tmp_path / "agent", changed).forget()
    assert evaluate(agent, Lever(0, real), 10).mean == 1
    assert evaluate(agent.learn(100), changed, 10).mean == 1


def test_forgetting_keeps_the_trunk_and_the_step_count_and_survives_saving(tmp_path):
    agent = VOQL(Walk(real=True), small(trust=1), seed=0).learn(100)
    steps, weights = (
        agent.num_timesteps,
        [p.clone() for p in agent.learner.planner.network.features.parameters()],
    )
    agent.forget().save(tmp_path / "agent")
    assert (agent.num_timesteps, len(agent.learner.store.steps)) == (steps, 0)
    assert all(map(torch.equal, weights, agent.learner.planner.network.features.parameters()))
    loaded = VOQL.load(tmp_path / "agent", Walk(real=True))
    assert fingerprint(loaded.learn(50)) == fingerprint(agent.learn(50))


def test_forgetting_within_learn_is_refused():
    with pytest.raises(VOQLError, match="during learn"):
        VOQL(Walk(), seed=0).learn(50, callback=lambda agent, _: agent.forget())
