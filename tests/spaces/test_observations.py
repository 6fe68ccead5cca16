import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Graph, MultiBinary, MultiDiscrete, Sequence, Text, Tuple
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import given
from hypothesis import strategies as st
from toy_tasks import Sampler, Walk, fingerprint, small

from voql_torch import VOQL, LinearFeatures, VOQLError, evaluate
from voql_torch.environments.registry import make_env
from voql_torch.spaces.batches import read_batch
from voql_torch.spaces.observations import SpaceEncoder, leaves, pick, unbatch

BIG = float(np.finfo(np.float32).max)
GOAL = Box(-1, 1, (2,), np.float64)
PICTURES = {
    (16, 20, 3): (3, 16, 20),
    (3, 16, 20): (3, 16, 20),
    (20, 16): (1, 20, 16),
    (16, 16, 1): (1, 16, 16),
    (1, 16, 16): (1, 16, 16),
    (2, 8, 8, 3): (6, 8, 8),
    (2, 3, 8, 8): (6, 8, 8),
    (12, 8, 8): (12, 8, 8),
    (8, 8, 12): (12, 8, 8),
    (4, 4, 3): (3, 4, 4),
    (210, 160, 3): (3, 64, 64),
}
SPACES = {
    "offset": Discrete(19, start=2),
    "one value": Discrete(1),
    "huge": Discrete(2**62, start=-5),
    "codes": MultiDiscrete([[3, 1000], [2, 70]], start=[[-1, 5], [0, 0]]),
    "bits": MultiBinary((4, 5)),
    "0-d": Box(0, 1, ()),
    "integers": Box(-3, 3, (2,), np.int64),
    "wide integers": Box(-(2**40), 2**40, (2,), np.int64),
    "bools": Box(0, 1, (5, 5, 2), bool),
    "ram": Box(0, 255, (128,), np.uint8),
    "half": Box(-1, 1, (2,), np.float16),
    "infinite": Box(-np.inf, np.inf, (3,), np.float64),
    "vast": Box(-1e30, 1e30, (3,)),
    "minute": Box(0, 1e-30, (3,)),
    "constant": Box(2, 2, (3,)),
    "text": Text(8),
    "goals": Dict(observation=GOAL, achieved_goal=GOAL, desired_goal=GOAL),
    "nested": Dict(a=Tuple([Text(3), Discrete(3)]), b=Dict(c=Box(0, 255, (8, 8, 3), np.uint8), d=GOAL)),
    "tiny picture": Box(0, 255, (2, 2, 3), np.uint8),
    "small picture": Box(0, 255, (4, 4, 3), np.uint8),
    "float picture": Box(0, 1, (1, 16, 16)),
    "atari": Box(0, 255, (210, 160, 3), np.uint8),
}


def features(agent, observations):
    with torch.no_grad():
        return agent.policy.features(torch.cat([agent.encode(one) for one in observations]))


def convolutional(agent):
    return any(parameter.dim() == 4 for parameter in agent.policy.parameters())


@pytest.mark.parametrize("name", SPACES)
def test_a_space_trains_predicts_and_loads(name, tmp_path):
    space = copy.deepcopy(SPACES[name])
    agent = VOQL(Sampler(space), small(), seed=0).learn(12)
    agent.save(tmp_path / "a")
    loaded = VOQL.load(tmp_path / "a", Sampler(space))
    space.seed(0)
    samples = [space.sample() for _ in range(3)]
    batch = concatenate(space, samples, create_empty_array(space, 3))
    assert loaded.predict(batch)[0].tolist() == [agent.predict(sample)[0] for sample in samples]
    assert agent.policy(agent.encode(batch), torch.arange(3)).isfinite().all()
    assert convolutional(agent) == (name in ("nested", "small picture", "float picture", "atari", "bools"))


shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)
leaf_spaces = st.one_of(
    st.builds(Discrete, st.integers(1, 2**40), start=st.integers(-9, 9)),
    st.lists(st.integers(1, 600), min_size=1, max_size=3).map(
        lambda n: MultiDiscrete(n, start=[-2] * len(n))
    ),
    st.integers(1, 4).map(MultiBinary),
    st.builds(Box, st.just(0), st.just(3), shapes, st.sampled_from([np.float32, np.uint8, np.int16])),
    st.builds(Text, st.just(4)),
    st.builds(Box, st.just(0), st.just(255), st.just((4, 5, 3)), st.just(np.uint8)),
)
nested_spaces = st.recursive(
    leaf_spaces,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(Tuple)
        | st.dictionaries(st.sampled_from("abc"), inner, min_size=1).map(Dict)
    ),
    max_leaves=4,
)


@given(nested_spaces, st.integers(0, 999))
def test_rows_are_equal_exactly_when_observations_are(space, seed):
    space.seed(seed)
    encoder, samples = SpaceEncoder(space), [space.sample() for _ in range(4)]
    rows = [encoder(sample) for sample in samples]
    assert all(row.dtype == encoder.dtype and row.shape == (sum(encoder.layout.sizes),) for row in rows)
    assert all((row[: len(encoder.layout.categories)] < encoder.layout.categories).all() for row in rows)
    for i, j in itertools.combinations(range(4), 2):
        same = all(
            np.array_equal(pick(samples[i], path), pick(samples[j], path)) for path, _ in leaves(space)
        )
        assert np.array_equal(rows[i], rows[j]) == same
    batch = concatenate(space, samples, create_empty_array(space, 4))
    for value, expected in ((samples[0], (1, False)), (batch, (4, True)), (list(samples), (4, True))):
        singles, batched = read_batch(space, value)
        assert (len(singles), batched) == expected
    assert np.array_equal(encoder(unbatch(space, batch, 2)), rows[2])


@pytest.mark.parametrize("shape", PICTURES)
def test_the_channels_of_a_picture_are_found(shape):
    assert SpaceEncoder(Box(0, 255, shape, np.uint8)).layout.pictures == (PICTURES[shape],)


def test_a_picture_has_one_row_however_it_is_laid_out():
    picture = np.random.default_rng(0).integers(256, size=(16, 20, 3), dtype=np.uint8)
    planes = picture.transpose(2, 0, 1)
    for low, high, given_as in [
        (0, 255, picture),
        (0, 255, planes),
        (0, 1, planes / 255),
        (-1, 1, planes / 127.5 - 1),
    ]:
        encoder = SpaceEncoder(Box(low, high, given_as.shape, given_as.dtype))
        assert np.array_equal(encoder(given_as), planes.ravel())
    with pytest.raises(ValueError, match="shape"):
        SpaceEncoder(Box(0, 255, picture.shape, np.uint8))(planes)


@pytest.mark.parametrize(
    ("space", "values"),
    [
        (Box(-BIG, BIG, (1,)), [0.01, 0.02, -0.03]),
        (Box(-BIG, BIG, (2, 16, 16)), [0.01, 0.02, -0.03]),
        (Box(-np.inf, np.inf, (1,), np.float64), [1e-3, 2e-3, 3e-3]),
        (Box(0, 1, (1,)), [1.0, 1.05, 1.1]),
        (Box(1e9, 1e9 + 1, (1,), np.float64), [1e9, 1e9 + 0.25, 1e9 + 0.5]),
    ],
)
def test_awkward_numbers_have_finite_distinct_features(space, values):
    agent = VOQL(Sampler(space), small(), seed=0)
    observations = [np.full(space.shape, value, space.dtype) for value in values]
    agent.add_episode(observations, [0, 1], [0, 1], True)
    assert torch.pdist(features(agent, observations)).min() > 0.01


def test_small_finite_spaces_make_a_table():
    finite = [
        Discrete(10**9),
        Tuple([Discrete(32), Discrete(11)]),
        Dict(at=Box(0, 4, (2,), int)),
        MultiBinary(6),
    ]
    assert all(SpaceEncoder(space).tabular for space in finite)
    assert not any(SpaceEncoder(space).tabular for space in [MultiBinary(40), GOAL, Text(2)])


def test_an_array_changed_in_place_is_as_good_as_a_copy():
    shared = np.zeros(1)

    def overwrite(observation):
        shared[:] = observation
        return shared

    reusing = gym.wrappers.TransformObservation(Walk(real=True), overwrite, None)
    first, second = (VOQL(env, small(), seed=0).learn(40) for env in (Walk(real=True), reusing))
    assert fingerprint(first) == fingerprint(second)


@pytest.mark.parametrize("space", [Graph(GOAL, None), Sequence(Discrete(3))])
def test_spaces_of_no_fixed_size_are_refused_and_the_way_out_works(space):
    with pytest.raises(VOQLError, match=f"{type(space).__name__}.*TransformObservation.*LinearFeatures"):
        VOQL(Sampler(space))
    phi = LinearFeatures(lambda observation, action: np.eye(2)[action] / (1 + len(observation)))
    agent = VOQL(Sampler(space), seed=0, features=phi).learn(8)
    assert evaluate(agent, Sampler(space), 3).lengths == [4, 4, 4]


@pytest.mark.parametrize(
    "space", [Box(0, 1, (10**6,)), MultiDiscrete(np.full(10**6, 9)), MultiDiscrete([200] * 600)]
)
def test_a_huge_observation_is_refused(space):
    with pytest.raises(VOQLError, match="limit of 100,000"):
        SpaceEncoder(space)


@pytest.mark.parametrize(
    "observation", [[1.0], [np.nan, 0], [1e300, 0], ["a", "b"], [None, 0], None, [[1], [1, 2]], {}]
)
def test_an_observation_that_does_not_fit_is_refused(observation):
    with pytest.raises(VOQLError, match="observation"):
        VOQL(Sampler(GOAL), small()).predict(observation)


def test_minigrid_has_category_codes_and_a_mission():
    pytest.importorskip("minigrid")
    env = make_env("MiniGrid-Fetch-5x5-N2-v0", max_steps=6)
    agent = VOQL(env, small(), seed=0).learn(36)
    assert len(agent.task.problem.layout.categories) == 1 + 7 * 7 * 3
    observation = env.reset(seed=0)[0]
    missions = [f"get a {colour} {thing}" for colour in ("red", "green", "blue") for thing in ("key", "ball")]
    assert torch.pdist(features(agent, [observation | {"mission": text} for text in missions])).min() > 0


def test_a_dark_picture_that_was_taken_for_codes_is_announced():
    space = Box(0, 255, (6, 6, 3), np.uint8)
    agent = VOQL(gym.wrappers.TransformObservation(Sampler(space), lambda x: x % 9, space), small())
    with pytest.warns(UserWarning, match="category codes.*200"):
        agent.predict(np.full(space.shape, 200, np.uint8))
