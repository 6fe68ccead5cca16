import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, OneOf, Sequence, Text, Tuple
from toy_tasks import Sampler, small

from voql_torch import VOQL, VOQLError, evaluate
from voql_torch.spaces.actions import Actions

COUNTS = [
    (Discrete(3, start=-1), 3),
    (Discrete(1), 1),
    (MultiDiscrete([2, 3], start=[5, -1]), 6),
    (MultiDiscrete([[2, 1], [1, 2]], dtype=np.uint8), 4),
    (MultiBinary((2, 2)), 16),
    (Box(-0.1, 0.3, (2,)), 9),
    (Box(0, 1, (), np.float64), 3),
    (Box(-2, 2, (1,), np.int8), 5),
    (Box(0, 1, (2,), bool), 4),
    (Box(np.zeros(100), np.eye(100)[7], dtype=np.float64), 3),
    (Dict(turn=Discrete(2), push=Tuple([Box(0, 1, (1,)), MultiBinary(1)])), 12),
    (OneOf([Discrete(2), Box(0, 1, (1,))]), 5),
]


@pytest.mark.parametrize(("space", "count"), COUNTS, ids=range(len(COUNTS)))
def test_each_action_is_listed_once_and_can_be_played(space, count, tmp_path):
    actions = Actions(space, 3)
    assert actions.count == count
    assert all(space.contains(actions[i]) and actions.index(actions[i]) == i for i in range(count))
    VOQL(Sampler(actions=space), seed=0).learn(8).save(tmp_path / "a")
    vector = gym.vector.SyncVectorEnv([lambda: Sampler(actions=space)] * 2)
    assert evaluate(VOQL.load(tmp_path / "a", Sampler(actions=space)), vector, 2).lengths == [4, 4]


def test_the_grid_includes_the_bounds_and_logged_actions_snap_to_it():
    actions = Actions(Box(-1, 1, (1,)), 5)
    assert [actions[i].item() for i in range(5)] == [-1, -0.5, 0, 0.5, 1]
    assert [actions.index([value]) for value in (-7, 0.2, 0.3)] == [0, 2, 3]


@pytest.mark.parametrize(
    ("space", "action"),
    [
        (Discrete(3, start=-1), 2),
        (Discrete(3), 0.5),
        (Discrete(3), "a"),
        (Box(0, 1), [np.nan]),
        (MultiBinary(2), [1]),
    ],
)
def test_a_logged_action_outside_the_space_is_refused(space, action):
    with pytest.raises(VOQLError, match="is not in"):
        Actions(space, 3).index(action)


@pytest.mark.parametrize(
    ("space", "bins"),
    [
        (Discrete(2**62), None),
        (MultiDiscrete([200] * 200), None),
        (MultiBinary(10**6), None),
        (Box(-1, 1, (1000,)), None),
        (Box(-1, 1, (1,)), 10**12),
        (Box(0, 10**15, (1,), np.int64), None),
    ],
)
def test_too_many_actions_are_refused_in_one_line_before_they_are_listed(space, bins):
    env = Sampler(actions=space)
    tracemalloc.start()
    try:
        with pytest.raises(VOQLError, match=r"^.*limit.*16,384.*$"):
            VOQL(env, small(action_bins=bins))
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("space", [MultiDiscrete([10] * 10), Box(-1, 1, (17,))])
@pytest.mark.parametrize("settings", [{"function_class": "table"}, {"trust": 0.0}], ids=str)
def test_a_class_that_lists_the_joint_actions_names_its_limit(space, settings):
    with pytest.raises(VOQLError, match=r"^.*limit.*4,096.*default network.*$"):
        VOQL(Sampler(actions=space), small(**settings))


@pytest.mark.parametrize("bound", [np.inf, 3e38])
def test_unbounded_actions_are_refused_with_the_way_out(bound):
    with pytest.raises(VOQLError, match=r"^.*unbounded.*TransformAction$"):
        Actions(Box(-bound, bound, (1,)), None)


@pytest.mark.parametrize("space", [Text(3), Sequence(Discrete(2))])
def test_other_action_spaces_are_named(space):
    with pytest.raises(VOQLError, match=f"{type(space).__name__} actions.*wrapper"):
        Actions(space, 3)


def test_frozen_lake_takes_the_actions():
    env = gym.make("FrozenLake-v1")
    agent = VOQL(env, seed=0)
    for choose in (agent.act, lambda x: agent.predict(x)[0], lambda x: agent.predict(np.array(x))[0]):
        action = choose(env.reset(seed=0)[0])
        assert type(action) is int
        env.step(action)


@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (Discrete(3), [True, False, True], [0, 2]),
        (Discrete(3), (0, 1, 0), [1]),
        (MultiDiscrete([2, 3]), [0, 1, 1, 0, 1], [3, 5]),
        (MultiDiscrete([2, 3]), (np.array([0, 1]), np.array([1, 0, 1])), [3, 5]),
        (MultiDiscrete([2, 3]), np.array([[1, 0, 0], [0, 1, 0]]), [0, 4]),
        (MultiDiscrete([2, 2]), [1, 0, 0, 1], [1]),
        (Dict(a=Discrete(2), b=Discrete(3)), {"b": [1, 0, 1], "a": [0, 1]}, [3, 5]),
    ],
)
def test_masks_in_each_layout(space, mask, allowed):
    assert np.flatnonzero(Actions(space, 3).mask(mask)).tolist() == allowed


@pytest.mark.parametrize("mask", [[1, 0], [], "abc", [None] * 3, {"a": 1}])
def test_a_bad_mask_is_refused(mask):
    with pytest.raises(VOQLError, match="action mask"):
        Actions(Discrete(3), 3).mask(mask)


def test_mountain_car_continuous_is_played_on_the_grid():
    env = gym.make("MountainCarContinuous-v0", max_episode_steps=10)
    agent = VOQL(env, small(action_bins=3), seed=0).learn(20)
    assert agent.predict(env.reset(seed=0)[0])[0].tolist() in ([-1], [0], [1])
