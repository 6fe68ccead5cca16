"""Real actions, and a value for each component."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from toy_tasks import ROUTES, Rule, Sampler, fingerprint, record, reloaded, small, train_by

from voql_torch import VOQL, Config, VOQLError, evaluate

SPACES = {
    "real": Box(np.float32([-3, 10, 2]), np.float32([5, 10.5, 2])),
    "matrix": Box(0, 1, (2, 2), np.float64),
    "many choices": MultiDiscrete([10] * 10, start=range(-5, 5)),
    "many flags": MultiBinary(70),
    "mixed": Dict(
        aim=Box(4, 6, (2,)), fire=Discrete(3, start=7), rest=Tuple([MultiBinary(2), Box(-9, -8, ())])
    ),
    "few": MultiDiscrete([2, 3], start=[4, -1]),
    "one": Discrete(3, start=-1),
}


def flat(action):
    if isinstance(action, dict | tuple):
        return np.concatenate(
            [flat(part) for part in (action.values() if isinstance(action, dict) else action)]
        )
    return np.ravel(action).astype(float)


def sampler(name):
    return Sampler(Box(-1, 1, (2,)), SPACES[name])


@pytest.mark.parametrize("name", SPACES)
def test_the_policy_acts_as_predict_does_in_the_environments_own_units(name):
    # Choices that were never tried tie, and rounding would decide between them.
    agent = VOQL(sampler(name), small(repeat_penalty=0, trial_every=0), seed=0).learn(80)
    observations = np.random.default_rng(0).uniform(-1, 1, (7, 2)).astype(np.float32)
    actions, history = agent.policy.act(agent.encode(observations), torch.zeros(7, dtype=int))
    assert history.shape == (7, agent.policy.history_size)
    assert SPACES[name].shape is None or actions.shape[1:] == SPACES[name].shape
    for observation, action in zip(observations, actions, strict=True):
        predicted = agent.predict(observation, episode_start=True)[0]
        assert SPACES[name].contains(predicted)
        np.testing.assert_allclose(flat(action.numpy()), flat(predicted), atol=1e-5)


@pytest.mark.parametrize("name", ["real", "mixed"])
def test_torch_exports_the_policy_with_its_actions(name):
    class Both(torch.nn.Module):
        def __init__(self, policy):
            super().__init__()
            self.policy = policy

        def forward(self, rows, levels):
            return self.policy(rows, levels), *self.policy.act(rows, levels)

    agent = VOQL(sampler(name), small(), seed=0).learn(16)
    rows, levels = agent.encode(np.linspace([-1, 1], [1, 0], 5)), torch.arange(5)
    module, batch = Both(agent.policy), [{0: torch.export.Dim("batch")}] * 2
    exported = torch.export.export(
        module, (rows[:2].clone(), levels[:2].clone()), dynamic_shapes=batch
    ).module()
    torch.testing.assert_close(exported(rows, levels), module(rows, levels))


def test_the_values_of_too_many_joint_actions_are_refused_with_the_way_out():
    agent = VOQL(sampler("many choices"), small(), seed=0)
    with pytest.raises(VOQLError, match=r"policy\.act"):
        agent.policy(agent.encode([0, 0]), torch.tensor([0]))


def arm():
    return gym.make("voql/Arm-v0", joints=2, max_episode_steps=6)


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize(
    "make", [partial(sampler, "real"), partial(sampler, "mixed"), arm], ids=["real", "mixed", "goals"]
)
def test_a_checkpoint_a_copy_and_a_pickle_resume_exactly_even_with_a_full_buffer(make):
    agent = VOQL(make(), small(buffer_steps=64, plan_growth=0.5), seed=0).learn(48)
    twins = reloaded(agent, make()), copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))
    expected = fingerprint(agent.learn(36))
    assert agent.learner.tally.forgotten
    assert all(fingerprint(twin.learn(36)) == expected for twin in twins)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_torch_mode_changes_nothing_with_real_actions_and_goals(mode):
    with mode():
        agent = VOQL(arm(), small(), seed=0).learn(18).learn_offline(2)
    assert fingerprint(agent) == fingerprint(VOQL(arm(), small(), seed=0).learn(18).learn_offline(2))


def safe():
    """Only one setting of three dials opens it. Every other pays a little for each dial that is at 0."""

    def rule(x, dials, t, rng):
        return 0, 1 if dials.tolist() == [2, 1, 2] else 0.2 * (dials == 0).sum(), True

    return Rule(rule, Box(-1, 1, (1,)), 1, MultiDiscrete([3, 3, 3]))


def test_where_joint_actions_are_few_a_combination_that_no_component_hints_at_is_found():
    assert evaluate(VOQL(safe(), seed=0).learn(200), safe(), 1).mean == 1


def test_each_of_many_components_learns_its_own_best_choice():
    best = np.arange(12) % 4
    env = Rule(lambda x, action, t, rng: (0, (action == best).mean(), True), 1, 1, MultiDiscrete([4] * 12))
    assert np.mean([evaluate(VOQL(env, seed=seed).learn(1000), env, 1).mean for seed in range(3)]) > 0.9


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("nested", [False, True])
def test_each_component_keeps_to_its_mask(nested, route):
    sizes = [3, 9, 5, 4]

    def flags(t):
        return [np.int8(np.arange(size) % 3 == (t + i) % 3) for i, size in enumerate(sizes)]

    def rule(x, action, t, rng):
        assert all(own[choice] for own, choice in zip(flags(t), action[1], strict=True))
        return t / 4, action[1].sum(), False

    def mask(t):
        return (None, tuple(flags(t))) if nested else np.concatenate(flags(t))

    make = partial(Rule, rule, Box(0, 1, (1,)), 4, Tuple([Box(0, 1, (1,)), MultiDiscrete(sizes)]), mask=mask)
    agent = train_by(route, make, 32, small(random_actions=0.5))
    assert not agent.task.problem.components.joint
    assert evaluate(agent, make(), 2).lengths == [4, 4]


def dose():
    """It must lie within 1 of 3 or of 7, as the observation says. A grid of 0, 5 and 10 earns nothing."""

    def rule(x, action, t, rng):
        return x, abs(action[0] - (5 + 2 * x)) < 1, True

    return Rule(rule, Box(-1, 1, (1,)), 1, Box(0, 10, (1,)), start=lambda rng: rng.choice([-1, 1]))


@pytest.mark.parametrize("route", ["learn", "vector"])
def test_only_real_actions_find_the_right_dose(route):
    assert evaluate(train_by(route, dose, 400), dose(), 20).mean == 1
    assert evaluate(train_by(route, dose, 30, small(action_bins=3)), dose(), 20).mean == 0


def test_a_logged_real_action_is_used_as_it_was():
    agent = VOQL(dose(), Config(), seed=0)
    for seed in range(20):
        agent.add_episode(*record(dose(), lambda x, t: np.float32(5.3 + 2 * x), seed))
    stored = [agent.task.actions[code].item() for code in agent.learner.store.steps["action"]]
    assert sorted(set(stored)) == pytest.approx([3.3, 7.3])
    assert evaluate(agent.learn_offline(100), dose(), 20).mean == 1
