"""The exploration bonus as a wrapper: its rewards, any space, sharing, freezing and saving."""

import copy
import os
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Sequence, Text, Tuple
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from toy_tasks import Counter, Sampler, fingerprint

from voql_torch import VOQLError
from voql_torch.bonus import EnsembleBonus, SubsamplingBonus
from voql_torch.wrappers import ExplorationBonus, Novelty, VectorExplorationBonus

PLANE = Box(-np.inf, np.inf, (2,))
SPACES = {
    "discrete": Discrete(19, start=2),
    "small tuple": Tuple([Discrete(3), MultiBinary(2)]),
    "codes": MultiDiscrete([10] * 6),
    "numbers": Box(-np.inf, np.inf, (3,), np.float64),
    "picture": Box(0, 255, (32, 32, 3), np.uint8),
    "nested": Dict(a=Tuple([PLANE, Discrete(4)]), grid=Box(0, 5, (5, 5, 2), np.uint8), word=Text(6)),
}


def bonuses(env, steps, seed=0):
    env.reset(seed=seed)
    found = []
    for _ in range(steps):
        *_, terminated, truncated, info = env.step(0)
        found.append(info["intrinsic_reward"])
        if terminated or truncated:
            env.reset()
    return found


def test_in_a_small_space_the_bonus_follows_the_visits_and_is_added_to_the_reward():
    env = ExplorationBonus(Counter(), scale=0.5)
    for visits in range(4):
        env.reset()
        for count in (1, 2, 3):
            observation, reward, *_, info = env.step(0)
            bonus = 0.5 / (1 + visits)
            assert info == pytest.approx({"extrinsic_reward": count, "intrinsic_reward": bonus})
            assert (observation, reward) == (count, pytest.approx(count + bonus))


def test_an_observation_that_the_episode_has_seen_earns_nothing():
    env = gym.wrappers.TransformObservation(Counter(4), lambda count: count % 2, Discrete(2))
    assert bonuses(ExplorationBonus(env), 8) == pytest.approx([1, 0, 0, 0, 1 / 3, 0, 0, 0])


@pytest.mark.parametrize("name", SPACES)
def test_in_any_space_a_familiar_observation_is_less_novel_than_a_new_one(name):
    space = copy.deepcopy(SPACES[name])
    space.seed(0)
    novelty, seen = Novelty(space), [space.sample() for _ in range(3)]
    for _ in range(40):
        novelty.update(seen)
    assert novelty.width(seen) == pytest.approx(41**-0.5, rel=0.15)
    assert np.median(novelty.width([space.sample() for _ in range(15)])) > 0.6


@pytest.mark.parametrize(("unit", "offset"), [(1e-4, 0), (1e4, 1e6)])
def test_novelty_spreads_to_similar_observations_in_any_units(unit, offset):
    rng, novelty = np.random.default_rng(0), Novelty(PLANE)
    for batch in rng.uniform(-1, 1, (100, 10, 2)):
        novelty.update(batch * [unit, 1] + offset * np.array([1, 0]))
    inside, outside = novelty.width([[offset, 0], [offset + 3 * unit, 0]])
    assert inside < 0.25 and outside > 0.7


def test_minigrid_works_unwrapped_and_its_copies_share():
    pytest.importorskip("minigrid")
    first = ExplorationBonus(gym.make("MiniGrid-GoToDoor-5x5-v0"))
    second = ExplorationBonus(gym.make("MiniGrid-GoToDoor-5x5-v0"), first.novelty)
    before = bonuses(first, 8)
    assert before[3:] == [0] * 5 and 0 < sum(bonuses(second, 8)) < sum(before)


def test_copies_share_a_novelty_that_can_be_frozen():
    novelty = Novelty(Counter().observation_space)
    first, second = (ExplorationBonus(Counter(1), novelty) for _ in range(2))
    assert bonuses(first, 3) + bonuses(second, 1) == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])
    novelty.frozen = True
    assert bonuses(first, 3) == pytest.approx([1 / 5] * 3)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_pays_for_final_observations_and_not_for_resets(mode):
    envs = SyncVectorEnv([lambda: Counter(2), lambda: Counter(9)], autoreset_mode=mode)
    envs, found = VectorExplorationBonus(envs, scale=2), []
    envs.reset()
    for _ in range(4):
        _, rewards, ended, _, info = envs.step(np.zeros(2, int))
        assert rewards == pytest.approx(info["extrinsic_reward"] + info["intrinsic_reward"])
        found.append(info["intrinsic_reward"] / 2)
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    again = [0, 1 / 3] if mode == AutoresetMode.NEXT_STEP else [1 / 3] * 2
    np.testing.assert_allclose(np.transpose(found), [[1, 1, *again], [1] * 4])


def test_copies_in_worker_processes_share_through_the_vector():
    envs = VectorExplorationBonus(AsyncVectorEnv([Counter] * 2))
    envs.reset()
    envs.step(np.zeros(2, int))
    envs.close()
    assert envs.novelty.width([0, 1, 2]) == pytest.approx([3**-0.5, 3**-0.5, 1])


def test_a_novelty_that_was_copied_into_a_worker_says_so(monkeypatch):
    env = ExplorationBonus(Counter(), Novelty(Counter().observation_space))
    monkeypatch.setattr(os, "getpid", lambda: -1)
    own = ExplorationBonus(Counter())
    with pytest.warns(UserWarning, match="no longer shares") as caught:
        bonuses(env, 5), bonuses(own, 5)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "oracle", "steps"),
    [
        ("discrete", None, 20),
        ("discrete", SubsamplingBonus(), 20),
        ("nested", None, 70),
        ("nested", None, 0),
        ("numbers", EnsembleBonus(4, 2), 70),
    ],
)
def test_a_saved_or_pickled_novelty_goes_on_alike(name, oracle, steps, tmp_path):
    space = SPACES[name]
    novelty = Novelty(space, oracle=oracle, seed=3)
    if steps:
        bonuses(ExplorationBonus(Sampler(space), novelty), steps)
    novelty.save(tmp_path / "a")
    twins = novelty, Novelty.load(tmp_path / "a", space, oracle=oracle), pickle.loads(pickle.dumps(novelty))
    first, *others = (bonuses(ExplorationBonus(Sampler(space), twin), 60, seed=1) for twin in twins)
    assert others == [pytest.approx(first, rel=1e-4)] * 2


def test_the_seed_alone_decides_and_global_generators_are_untouched():
    def generators():
        return fingerprint((random.getstate(), np.random.get_state()[1:3], torch.get_rng_state()))

    before = generators()
    first, again, other = (bonuses(ExplorationBonus(Sampler(PLANE), seed=seed), 20) for seed in (1, 1, 2))
    assert first == again != other and generators() == before


def test_gymnasium_rebuilds_the_wrapper_from_its_spec():
    env = ExplorationBonus(gym.make("CartPole-v1"), scale=0.3, seed=4)
    assert bonuses(gym.make(env.spec), 5) == bonuses(env, 5)


def test_bad_input_names_its_cause(tmp_path):
    Novelty(PLANE).save(tmp_path / "a")
    (tmp_path / "cut").write_bytes((tmp_path / "a").read_bytes()[:20])
    for message, attempt in [
        ("Sequence", lambda: Novelty(Sequence(PLANE))),
        ("must be a gymnasium space", lambda: Novelty(Counter())),
        ("oracle must be", lambda: Novelty(PLANE, oracle="ensemble")),
        ("seed must be", lambda: Novelty(PLANE, seed=-1)),
        ("scale must be", lambda: ExplorationBonus(Counter(), scale=-1)),
        ("novelty must be", lambda: ExplorationBonus(Counter(), 0.5)),
        ("for the observation space", lambda: ExplorationBonus(Counter(), Novelty(PLANE))),
        ("takes VectorExplorationBonus", lambda: ExplorationBonus(SyncVectorEnv([Counter]))),
        ("takes ExplorationBonus", lambda: VectorExplorationBonus(Counter())),
        ("NaN", lambda: Novelty(PLANE).update([[0, np.nan]])),
        ("a list of observations", lambda: Novelty(Discrete(3)).width(1)),
        ("was saved for.*2 numbers", lambda: Novelty.load(tmp_path / "a", Discrete(3))),
        ("not a whole file", lambda: Novelty.load(tmp_path / "cut", PLANE)),
    ]:
        with pytest.raises(VOQLError, match=message):
            attempt()
