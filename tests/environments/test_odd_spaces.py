"""Spaces that say something else than the environment means, and messages that must not mislead."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import ClipAction, TransformObservation
from toy_tasks import Counter, Sampler, small

from voql_torch import VOQL, Config, VOQLError, evaluate


def test_a_fraction_among_whole_numbers_stops_a_table_and_is_announced_to_a_network():
    with pytest.raises(VOQLError, match=r"holds 1\.5.*whole numbers"):
        VOQL(Sampler(Box(0, 4, (2,), np.int64))).encode([2, 1.5])
    agent = VOQL(Sampler(Dict(count=Box(0, 4, (1,), np.int32), real=Box(0, 1, (1,)))), small())
    with pytest.warns(UserWarning, match=r"holds 1\.5.*whole numbers") as caught:
        rows = [agent.encode({"count": [count], "real": [0.25]}).tolist() for count in (1.0, 1.5, 2.5)]
    assert len(caught) == 1 and rows[1] == [[1.5, 0.25]]


def showing(picture):
    return TransformObservation(Counter(), lambda _: picture, Box(0, 255, picture.shape, np.uint8))


@pytest.mark.filterwarnings("error:.*picture")
@pytest.mark.parametrize("shape", [(128, 128), (128, 128, 1), (1, 128, 128)])
def test_one_cell_of_a_large_map_survives_shrinking_and_loading(shape, tmp_path):
    plan = np.zeros((128, 128), np.uint8)
    plan[0, 0], plan[2:4, :2] = 1, 5
    agent = VOQL(env := showing(plan.reshape(shape)), small(), seed=0)
    agent.save(tmp_path / "a")
    row = VOQL.load(tmp_path / "a", env).encode(plan.reshape(shape))[0]
    # A code counts 12, and four cells make a pixel.
    assert (row[0], row[64], row.sum()) == (3, 60, 63)


def test_a_picture_that_shrinking_erases_is_announced():
    faint = np.zeros((256, 256), np.uint8)
    agent = VOQL(showing(faint), small(), seed=0)
    faint[9, 9] = 1
    with pytest.warns(UserWarning, match="erased"):
        agent.encode(faint)


def test_huge_action_bounds_are_announced():
    with pytest.warns(UserWarning, match=r"bounds are 2e\+10 apart"):
        VOQL(Sampler(None, Dict(push=Box(-1e10, 1e10, (1,)))), small())


def pushed():
    return Sampler(None, Box(2, 3, (2,)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.RecordEpisodeStatistics(ClipAction(pushed())),
        lambda: SyncVectorEnv([lambda: ClipAction(pushed())] * 2),
        lambda: gym.wrappers.vector.ClipAction(SyncVectorEnv([pushed] * 2)),
    ],
)
def test_the_bounds_behind_clip_action_are_used(make):
    agent = VOQL(make(), small(), seed=0)
    assert agent.task.actions.space == Box(2, 3, (2,))
    assert evaluate(agent, make(), 2).lengths == evaluate(agent, pushed(), 2).lengths == [4, 4]


def test_an_unknown_id_is_told_of_packages_even_if_another_is_like_it():
    with pytest.raises(VOQLError, match=r"did you mean.*package:CartPile-v1"):
        VOQL("CartPile-v1")


@pytest.mark.filterwarnings("error:.*without its state")
def test_the_documented_loop_is_not_scolded_when_episodes_last_one_step():
    env = Counter(1)
    env.step = lambda action: (0, -1.0, True, False, {})
    agent = VOQL(env, Config(horizon=10, pool_levels=False), seed=0)
    for action in (0, 1):
        agent.add_episode([0, 0], [action], [action - 2.0], True)
    first, state = agent.learn_offline().predict(0)
    assert agent.predict(0, state)[0] != first
    assert [agent.predict(0, None)[0] for _ in range(8)] == [first] * 8
