"""Logged episodes in each layout, and Minari's datasets."""

import signal
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from fixtures.command import QUICK, checkpoint_of, voql, voql_json
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from toy_tasks import Sampler, small

from voql_torch import VOQL, VOQLError, evaluate
from voql_torch.environments.logged import read_episode
from voql_torch.environments.view import Environments
from voql_torch.training.interaction import Interaction

PAIR = Tuple([Discrete(9), Discrete(9)])


def read(observations=(0, 1, 2), actions=(0, 1), terminated=False, space=None, action_space=None, **extra):
    rewards = extra.pop("rewards", [0, 1])
    envs = Environments(Sampler(space, action_space))
    return read_episode(envs, observations, actions, rewards, terminated, **extra)


@pytest.mark.parametrize(
    ("given", "expected"),
    [([False, False], False), (np.array([0, 1]), True), ([False], False), (np.True_, True), (0, False)],
)
def test_terminated_is_one_flag_or_one_for_each_step(given, expected):
    assert read(terminated=given).terminated is expected


def test_dicts_and_tuples_of_arrays_are_read_by_step():
    columns, steps = (np.arange(3), np.arange(4, 7)), [(0, 4), (1, 5), (2, 6)]
    for given in (columns, list(columns), steps, tuple(steps), np.array(steps)):
        assert [tuple(pair) for pair in read(given, space=PAIR).observations] == steps
    nested = read({"a": columns, "b": np.arange(3)}, space=Dict(a=PAIR, b=Discrete(3)))
    assert nested.observations[2] == {"a": (2, 6), "b": 2}
    # As many steps as parts.
    for given in ((np.array([1, 2]), np.array([3, 4])), [(1, 3), (2, 4)], ((1, 3), (2, 4))):
        assert read(actions=given, action_space=PAIR).actions == [(1, 3), (2, 4)]


def test_infos_come_with_or_without_that_of_reset_and_bring_their_masks():
    steps = [{"cost": 1}, {"cost": 2}]
    for given in (steps, [{"cost": 0}, *steps], {"cost": np.arange(3)}, {"cost": [1, 2]}):
        assert read(infos=given).infos == steps
    assert read(infos={"a": {"b": [0, 1, 2]}}).infos[1] == {"a": {"b": 2}}
    assert read(infos=[{"action_mask": [0, 1]}, {}]).masks == [None, [0, 1], None]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"terminated": [True, False]}, "terminated is true at step 1 of 2"),
        ({"terminated": [False] * 3}, "terminated must be"),
        ({"terminated": "False"}, "terminated must be"),
        ({"observations": {"a": [0, 1, 2], "b": [0]}}, "'a' has 3, 'b' has 1"),
        ({"observations": ([0, 1, 2], [0]), "space": PAIR}, "tuple of observations"),
        ({"rewards": 1.0}, "rewards must be a list"),
        ({"infos": [{}]}, "as many infos"),
        ({"infos": [1, 2]}, "must be a dict"),
        ({"infos": {"cost": [1]}}, r"infos\['cost'\] has 1"),
    ],
)
def test_what_does_not_fit_is_named(arguments, cause):
    with pytest.raises(VOQLError, match=cause):
        read(**arguments)


@pytest.fixture
def collect(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    pytest.importorskip("jax")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))

    def write(env, episodes, **options):
        with warnings.catch_warnings(action="ignore"):
            collector = minari.DataCollector(env, record_infos=True, **options)
            for seed, actions in enumerate(episodes):
                collector.reset(seed=seed)
                for action in actions:
                    collector.step(action)
            return collector.create_dataset("own/logs-v0")

    return write


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def solved_lake(collect):
    return collect(lake(), [[1, 1, 2, 1, 2, 2], [2, 1], [0, 0]])


def test_a_dataset_is_added_as_an_object_by_id_and_by_folder(collect, tmp_path):
    for given in (solved_lake(collect), "own/logs-v0", tmp_path / "datasets/own/logs-v0"):
        agent = VOQL(lake(), seed=0).add_dataset(given)
        assert np.flatnonzero(agent.learner.store.steps["terminated"]).tolist() == [5, 7]
        assert (len(agent.learner.store.steps), agent.num_timesteps) == (10, 0)
        assert evaluate(agent, lake(), 1).mean == 1


def test_a_dataset_of_nested_spaces_is_added(collect):
    env = Sampler(Dict(place=Box(-1, 1, (2,)), codes=PAIR), Tuple([Discrete(2), Discrete(3)]), length=2)
    agent = VOQL(env, small(), seed=0).add_dataset(collect(env, [[(0, 2), (1, 0)]] * 2))
    assert len(agent.learner.store.steps) == 4


def test_a_dataset_that_does_not_fit_adds_nothing(collect):
    class Spoilt(Sampler):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, np.nan if action else 0.0, *rest

    dataset = collect(Spoilt(length=1), [[0], [1]])
    for env, cause in [
        (Sampler(Discrete(4)), r"own/logs-v0 has the observation space Discrete\(3.*Discrete\(4"),
        (Sampler(None, Discrete(3)), "own/logs-v0 has the action space"),
        (Sampler(), "own/logs-v0, at its episode 1.*nan"),
    ]:
        agent = VOQL(env, seed=0)
        with pytest.raises(VOQLError, match=cause):
            agent.add_dataset(dataset)
        assert not len(agent.learner.store.steps)


def test_the_flag_adds_a_dataset_once(collect, tmp_path, capsys):
    solved_lake(collect)
    run = tmp_path / "run"
    flags = "--steps", 20, "--quiet", "--out", run
    for env, name, cause in [("Taxi-v4", "own/logs-v0", "space"), ("Taxi-v4", "none-v0", "minari download")]:
        assert voql("train", env, "--dataset", name, *flags) == 2
        assert cause in capsys.readouterr().err and not run.exists()
    voql_json("train", "FrozenLake-v1", "is_slippery=False", "--dataset", "own/logs-v0", *flags)
    steps = voql_json("resume", run, "--steps", 20, "--quiet")["steps"]
    assert len(VOQL.load(run / "checkpoint.safetensors").learner.store.steps) == steps + 10
    (run / "config.toml").write_text((run / "config.toml").read_text().replace("logs-v0", "other-v0"))
    assert voql("resume", run) == 2 and "dataset = 'own/other-v0'" in capsys.readouterr().err


def signal_at(monkeypatch, method, call, number):
    """Sends the signal to this process at the start of that call of one of Interaction's methods."""
    calls, original = [], getattr(Interaction, method)

    def signalling(self, logged):
        calls.append(logged)
        if len(calls) == call:
            signal.raise_signal(number)
        return original(self, logged)

    monkeypatch.setattr(Interaction, method, signalling)


@pytest.mark.parametrize(("method", "steps"), [("encoded", 0), ("replay", 8)])
def test_a_run_stops_while_its_dataset_loads_and_resumes_to_the_same_end(
    method, steps, collect, tmp_path, monkeypatch
):
    solved_lake(collect)
    words = "train", "FrozenLake-v1", "is_slippery=False", "--dataset", "own/logs-v0", "--steps", 20, *QUICK
    voql_json(*words, "--out", tmp_path / "whole")
    signal_at(monkeypatch, method, 2, signal.SIGTERM)
    assert voql(*words, "--out", tmp_path / "run") == 143
    assert len(VOQL.load(tmp_path / "run/checkpoint.safetensors").learner.store.steps) == steps
    voql_json("resume", tmp_path / "run", "--quiet")
    assert checkpoint_of(tmp_path / "run") == checkpoint_of(tmp_path / "whole")


def test_after_ctrl_c_the_same_call_adds_the_rest(collect, monkeypatch):
    dataset, agent = solved_lake(collect), VOQL(lake(), seed=0)
    signal_at(monkeypatch, "replay", 2, signal.SIGINT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            agent.add_dataset(dataset)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(agent.learner.store.steps) == 8
    assert len(agent.add_dataset(dataset).learner.store.steps) == 10


@pytest.mark.filterwarnings("error:the dataset")
def test_a_dataset_from_another_environment_is_announced(collect):
    dataset = solved_lake(collect)
    alike = gym.make("FrozenLake-v1", is_slippery=False, success_rate=1 / 3, max_episode_steps=9)
    for env in (alike, gym.make_vec("FrozenLake-v1", 2, is_slippery=False)):
        VOQL(env, seed=0).add_dataset(dataset)
    for env in ("FrozenLake-v1", gym.make_vec("FrozenLake-v1", 2)):
        with pytest.warns(UserWarning, match=r"another environment \(is_slippery=False, not True\)"):
            VOQL(env, seed=0).add_dataset(dataset)


@pytest.mark.parametrize("jpeg", [False, True])
def test_jpeg_is_announced_for_pictures_and_refused_for_codes(jpeg, collect, recwarn):
    space = Box(0, 255, (32, 32, 3), np.uint8)
    dataset = collect(Sampler(space, length=1), [[0]], jpeg_encoding=jpeg)
    VOQL(Sampler(space), small(), seed=0).add_dataset(dataset)
    assert any("JPEG" in str(warning.message) for warning in recwarn) == jpeg
    if jpeg:
        codes = gym.wrappers.TransformObservation(Sampler(space), lambda picture: picture % 4, space)
        with pytest.raises(VOQLError, match="jpeg_encoding=False"):
            VOQL(codes, small(), seed=0).add_dataset(dataset)


def test_a_folder_that_holds_no_dataset_is_named_as_one(collect, tmp_path):
    for given, cause in [(tmp_path / "none-v0", "no such folder"), (str(tmp_path), "no data/metadata.json")]:
        with pytest.raises(VOQLError, match=cause):
            VOQL(lake()).add_dataset(given)


def test_without_minari_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(VOQLError, match=r"voql-torch\[minari\]"):
        VOQL(lake()).add_dataset("own/logs-v0")
