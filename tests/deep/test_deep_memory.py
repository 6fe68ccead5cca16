"""The memory: what it holds, when it is switched on, and what only it can learn."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from toy_tasks import Rule, Sampler, record, small

from voql_torch import VOQL, Config, evaluate
from voql_torch.data.past_regression import past_predicts
from voql_torch.data.replay import Replay
from voql_torch.deep.tape import Tape


class Echo(gym.Env):
    """The last step pays for naming the third symbol from the end. All the symbols are random."""

    observation_space, action_space, max_steps = spaces.MultiDiscrete([2, 2]), spaces.Discrete(2), 6

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.symbols, self.time = self.np_random.integers(2, size=7), 0
        return np.array([self.symbols[0], 0]), {}

    def step(self, action):
        self.time += 1
        ended = self.time == 6
        observation = np.array([self.symbols[self.time], int(self.time == 5)])
        return observation, float(ended and action == self.symbols[3]), ended, False, {}


def sensed(env, read, size):
    return gym.wrappers.TransformObservation(env, read, spaces.Box(-np.inf, np.inf, (size,)))


def noisy_echo():
    rng = np.random.default_rng(0)
    return sensed(Echo(), lambda x: np.float32(x + rng.normal(0, 0.05, 2)), 2)


def test_only_the_memory_recalls_one_symbol_among_others():
    # Guessing scores 0.5.
    assert evaluate(VOQL(Echo(), seed=0).learn(1500), Echo(), 60).mean >= 0.9


@pytest.mark.parametrize(
    ("observations", "actions"),
    [(spaces.Discrete(20), spaces.Discrete(3)), (spaces.Box(-1, 1, (3,)), spaces.Box(-1, 1, (2,)))],
)
@torch.no_grad()
def test_training_and_acting_see_the_last_steps_and_the_opening(observations, actions):
    envs = SyncVectorEnv([lambda n=n: Sampler(observations, actions, n) for n in (9, 70)])
    agent = VOQL(envs, small(always_remember=True, horizon=70, plan_growth=1.0), seed=0).learn(150)
    features, store = agent.learner.planner.network.features, agent.learner.store
    replay, memory = Replay(store, len(store.steps)), features.trunk.memory
    assert replay.level.max() > memory.recent
    stored = Tape.of(features, replay).pasts(replay.before, replay.observation)[:]
    for row, level in enumerate(replay.level):
        if not level:
            carry, tokens, opening = torch.zeros(1, memory.carry_size), [], {}
        inputs = features.prepare(torch.tensor(store.observations["row"][replay.observation[[row]]]))
        expected = torch.zeros(memory.recent + memory.opening, memory.token_size)
        for start, kept in (
            (0, tokens[::-1][: memory.recent]),
            (memory.recent, [*opening.values()][: memory.opening]),
        ):
            for slot, token in enumerate(kept, start):
                expected[slot] = token
        torch.testing.assert_close(carry.view_as(expected), expected)
        acting = memory.past(features.cues(inputs), carry)
        torch.testing.assert_close([part[0] for part in acting], [part[row] for part in stored])

        action = torch.tensor(replay.action[[row]])
        clock = np.tanh((level + 1) / memory.clock_steps)
        step = features.step_code(features.cues(inputs), action)[0]
        tokens.append(torch.cat([step, torch.tensor([clock, 1.0]).float()]))
        opening.setdefault(replay.observation[row], tokens[-1])
        carry = features.next_carry(inputs, carry, action, None)


@pytest.mark.parametrize(
    ("make", "matters"),
    [
        (lambda: gym.make("CartPole-v1"), False),
        (lambda: gym.make("Pendulum-v1"), False),
        (lambda: Sampler(spaces.Box(-1, 1, (3,))), False),
        (lambda: sensed(gym.make("CartPole-v1"), lambda x: x[::2], 2), True),
        (noisy_echo, True),
    ],
)
def test_a_hidden_speed_or_cue_is_evidence_and_a_full_view_or_noise_is_not(make, matters):
    config = small(
        trust=1, trunk_steps=0, history=False, plan_growth=10.0, random_actions=1.0, trial_every=0, hold=1
    )
    agent = VOQL(make(), config, seed=0).learn(900)
    replay = Replay(agent.learner.store, len(agent.learner.store.steps))
    assert past_predicts(replay, agent.task.problem.layout, np.random.default_rng(0)) == matters


@pytest.mark.parametrize(("make", "slot"), [(Echo, 1), (lambda: Sampler(length=6), None)])
def test_only_a_slot_that_explains_the_reward_is_telling(make, slot):
    config = small(always_remember=True, trunk_steps=0, plan_growth=2.0, random_actions=1.0, trial_every=0)
    planner = VOQL(make(), config, seed=0).learn(600).learner.planner
    replay = Replay(planner.store, len(planner.store.steps))
    assert Tape.of(planner.network.features, replay).telling_slot(replay) == slot


def test_a_full_view_carries_nothing():
    assert VOQL("CartPole-v1", small(trust=1), seed=0).learn(400).policy.history_size == 0


def test_a_memory_resumes_exactly(tmp_path):
    config = Config(always_remember=True, trunk_steps=3)
    agent = VOQL(Echo(), config, seed=0).learn(60)
    agent.save(tmp_path / "agent")
    loaded = VOQL.load(tmp_path / "agent", Echo())
    first, second = (a.learn(60).learner.planner.network.features for a in (agent, loaded))
    assert first.trunk.memory.recall.any()
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("turns", [False, True])
def test_a_teacher_that_acts_on_the_past_switches_the_memory_on(turns):
    """The first and fourth places look the same, and a teacher that turns acts differently at them."""

    def make():
        return Rule(
            lambda x, action, t, rng: (x + 1, t == 4, t == 4),
            spaces.Box(0, 9, (1,)),
            5,
            show=lambda x, t, rng: 0 if x == 3 else x,
        )

    agent = VOQL(make(), seed=0)
    agent.add_episode(*record(make(), lambda x, t: int(turns and t == 3)))
    assert (agent.learn_offline(2).policy.history_size > 0) == turns
