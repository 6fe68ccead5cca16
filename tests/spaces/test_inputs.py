"""Observations, batches and masks as users bring them."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import TransformObservation
from toy_tasks import Sampler, Walk, own_loop, small

from voql_torch import VOQL, VOQLError, evaluate
from voql_torch.spaces.actions import Actions
from voql_torch.spaces.batches import read_batch
from voql_torch.spaces.observations import SpaceEncoder

BYTES, PAIR = Box(0, 255, (1,), np.uint8), Tuple([Discrete(4)] * 2)


@pytest.mark.parametrize(
    ("space", "value"),
    [(BYTES, [0.5]), (BYTES, [256]), (BYTES, [-1]), (MultiBinary(1), [0.5]), (Discrete(3), 1.5)],
)
def test_a_value_that_its_space_would_change_is_refused(space, value):
    with pytest.raises(ValueError, match="whole numbers"):
        SpaceEncoder(space)(value)


@pytest.mark.parametrize(
    ("space", "value", "loss"),
    [
        (Box(0, 1, (16, 16, 3)), 9, "clipped"),
        (Box(0, 255, (16, 16, 3), np.uint8), 0.3, "rounded"),
        (Box(0, 2**40, (1,), np.int64), 2**24 + 1, "float32"),
    ],
)
def test_a_lossy_encoding_is_announced_once(space, value, loss):
    encoder = SpaceEncoder(space)
    with pytest.warns(UserWarning, match=loss) as caught:
        encoder(np.full(space.shape, value)), encoder(np.full(space.shape, value))
    assert len(caught) == 1


@pytest.mark.parametrize("space", [Box(0, 3, (2,)), MultiDiscrete([4, 4]), Box(0, 255, (2,), np.uint8)])
def test_whole_numbers_count_alike_in_any_dtype(space):
    for dtype in (object, float, np.int16):
        assert SpaceEncoder(space)(np.array([1, 3], dtype)).tolist() == [1, 3]


@pytest.mark.parametrize(
    "batch",
    [[(0, 1), (2, 3)], (np.array([0, 2]), np.array([1, 3])), ([0, 2], [1, 3])],
)
def test_a_batch_of_as_many_observations_as_parts(batch):
    assert read_batch(PAIR, batch) == ([(0, 1), (2, 3)], True)


def test_other_batches():
    assert read_batch(PAIR, [0, 1]) == ([[0, 1]], False)
    assert read_batch(PAIR, [[0, 1]] * 3) == ([[0, 1]] * 3, True)
    assert read_batch(Dict(a=Discrete(2)), [{"a": 1}]) == ([{"a": 1}], True)
    with pytest.raises(VOQLError, match="list of tuples"):
        read_batch(PAIR, [[0, 1], [2, 3]])
    with pytest.raises(VOQLError, match="empty"):
        read_batch(Discrete(2), [])


class Menu(Sampler):
    """Its observation allows one action of three."""

    def __init__(self):
        super().__init__(Dict(action_mask=MultiBinary(3), dish=Discrete(3)), Discrete(3))

    def reset(self, **arguments):
        return self._served(super().reset(**arguments)[0]), {}

    def step(self, action):
        assert action == self.dish
        observation, *rest = super().step(action)
        return self._served(observation), *rest

    def _served(self, observation):
        self.dish = observation["dish"]
        return observation | {"action_mask": np.eye(3, dtype=np.int8)[self.dish]}


def test_a_mask_in_the_observation_holds_on_every_route():
    for env in (gym.vector.SyncVectorEnv([Menu] * 2), Menu()):
        agent = VOQL(env, seed=0).learn(24)
        own_loop(agent, env, 8)
        evaluate(agent, env, 2)
    batch = [{"action_mask": np.eye(3, dtype=np.int8)[i], "dish": 0} for i in (2, 1)]
    assert agent.predict(batch)[0].tolist() == [2, 1]


def test_a_mask_that_reads_two_ways_is_announced_unless_it_is_nested(recwarn):
    actions = Actions(MultiDiscrete([2, 2]), 3)
    assert actions.mask(([1, 0], [0, 1])).tolist() == [0, 1, 0, 0] and not recwarn
    assert actions.mask([1, 0, 0, 1]).tolist() == [0, 1, 0, 0]
    assert actions.mask([1, 1, 0, 0]).tolist() == [1, 1, 0, 0]
    assert ["ambiguous" in str(warning.message) for warning in recwarn] == [True]


def test_a_mask_for_logits_is_refused():
    with pytest.raises(VOQLError, match="1 or 0"):
        Actions(Discrete(2), 3).mask([0, -np.inf])


@pytest.fixture(scope="module")
def walker():
    return VOQL(Walk(real=True), small(), seed=0).learn(30)


def test_an_extra_leading_axis_changes_nothing(walker):
    env = TransformObservation(Walk(real=True), lambda x: x[None], Walk(real=True).observation_space)
    assert evaluate(walker, env, 3) == evaluate(walker, Walk(real=True), 3)


def test_other_bounds_change_nothing_and_far_ones_are_announced(walker, tmp_path, recwarn):
    def bounded(high):
        return TransformObservation(Walk(real=True), lambda x: x, Box(-1, high, (1,), np.float32))

    expected = evaluate(walker, Walk(real=True), 3)
    walker.save(tmp_path / "a")
    assert evaluate(VOQL.load(tmp_path / "a", bounded(6.5)), bounded(5.9), 3) == expected
    assert not [warning for warning in recwarn if "bounds" in str(warning.message)]
    with pytest.warns(UserWarning, match="bounds are far"):
        assert evaluate(walker, bounded(600), 3) == expected


def test_a_box_with_too_many_actions_for_a_tables_grid_takes_its_bounds():
    with pytest.warns(UserWarning, match="two bounds"):
        agent = VOQL(Sampler(actions=Box(-1, 1, (8,))), small(function_class="table"))
    assert agent.task.actions.count == 256
