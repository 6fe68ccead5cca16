import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from toy_tasks import Sampler, Walk, small, walk_phi

from voql_torch import VOQL, Config, LinearFeatures, VOQLError


class Clock(gym.Env):
    """One observation. The action that equals the level pays."""

    observation_space, action_space, max_steps = Discrete(1), Discrete(3), 3

    def reset(self, *, seed=None, options=None):
        self.level = 0
        return 0, {}

    def step(self, action):
        self.level += 1
        return 0, float(action == self.level - 1), self.level == 3, False, {}


@pytest.fixture(scope="module")
def clock():
    return VOQL(Clock(), Config(pool_levels=False), seed=0).learn(120)


def test_state_carries_each_episodes_level(clock):
    batch, state, played = np.zeros(2, int), None, []
    for starts in ([1, 1], [0, 0], [0, 1]):
        actions, state = clock.predict(batch, state, np.array(starts, bool))
        played.append(actions.tolist())
    assert played == [[0, 0], [1, 1], [2, 0]]
    _, state = clock.predict(0)
    assert [clock.predict(0, state)[0] for _ in range(2)] == [1, 1]


@pytest.mark.parametrize("deterministic", [True, False])
def test_masks_for_one_each_or_all(clock, deterministic):
    def predict(observation, masks):
        return np.array(
            clock.predict(observation, deterministic=deterministic, action_masks=masks)[0]
        ).tolist()

    assert predict(0, [0, 0, 1]) == 2
    assert predict([0], [None]) == [0]
    assert predict([0, 0], np.array([[0, 0, 1], [0, 1, 0]])) == [2, 1]
    assert predict([0, 0, 0], torch.tensor([False, True, False])) == [1, 1, 1]


def test_sampling_spreads_over_equal_actions():
    agent = VOQL(Walk(), seed=0)
    assert set(agent.predict(np.zeros(40, int), deterministic=False)[0]) == {0, 1}


def test_arguments_for_another_batch_size_are_named(clock):
    given = {"state": clock.predict([0] * 3)[1], "episode_start": [True] * 3, "action_masks": np.ones((3, 3))}
    for name, value in given.items():
        with pytest.raises(VOQLError, match=f"{name} is for 3 observations, and there are 2"):
            clock.predict([0, 0], **{name: value})


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (Discrete(4, start=1), Discrete(3, start=-1)),
        (Box(-1, 1, (2,), np.float64), Box(-1, 1, (1,))),
        (Box(0, 255, (8, 8, 3), np.uint8), MultiDiscrete([2, 2])),
        (Dict(a=Discrete(3), b=Box(0, 1, (2,))), Discrete(2)),
        (Tuple([Discrete(3), Discrete(2)]), Discrete(2)),
    ],
)
def test_stable_baselines_can_evaluate(observations, actions):
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    from stable_baselines3.common.vec_env import DummyVecEnv

    agent = VOQL(Sampler(observations, actions), small(), seed=0).learn(8)
    for env in (Sampler(observations, actions), DummyVecEnv([lambda: Sampler(observations, actions)] * 2)):
        _, lengths = evaluation.evaluate_policy(agent, env, 3, return_episode_rewards=True, warn=False)
        assert lengths == [4, 4, 4]


AGENTS = {
    "table": lambda: VOQL(Walk(), seed=0),
    "table by level": lambda: VOQL(Walk(), Config(pool_levels=False), seed=0),
    "neural": lambda: VOQL(Walk(real=True), small(), seed=0),
    "linear": lambda: VOQL(Walk(), seed=0, features=LinearFeatures(walk_phi)),
    "codes and picture": lambda: VOQL(
        Sampler(Tuple([Discrete(9), Box(0, 255, (20, 20), np.uint8)])), small(), seed=0
    ),
}


@pytest.mark.parametrize("name", AGENTS)
def test_the_exported_policy_has_the_same_values_at_any_batch_size(name):
    agent = AGENTS[name]().learn(40)
    space = agent.env.observation_space
    space.seed(0)
    samples = [agent.env.reset(seed=i)[0] if i % 2 else space.sample() for i in range(7)]
    samples = [np.clip(x, 0, 4) for x in samples] if name == "neural" else samples
    rows, levels = torch.cat([agent.encode(x) for x in samples]), torch.tensor([0, 0, 0, 1, 3, 7, 99])
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(
        agent.policy, (rows[:3], levels[:3]), dynamic_shapes=(batch, batch)
    ).module()
    for n in (1, 7):
        torch.testing.assert_close(exported(rows[:n], levels[:n]), agent.policy(rows[:n], levels[:n]))
    assert exported(rows, levels * 0).argmax(1).tolist() == [agent.predict(x)[0] for x in samples]


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_dropped_state_is_announced_once_where_it_matters(deterministic, recwarn):
    agent = VOQL(Clock(), Config(pool_levels=False), seed=0).learn(60)
    for _ in range(3):
        agent.predict(0, episode_start=True)
    assert not recwarn
    for _ in range(6):
        agent.predict(0, deterministic=deterministic)
    assert ["without its state" in str(warning.message) for warning in recwarn] == [True]
