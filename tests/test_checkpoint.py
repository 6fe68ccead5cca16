import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
import torch
from gymnasium.spaces import Discrete
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from torch import nn
from toy_tasks import SMALL, CountBonus, Sampler, Walk, fingerprint, learn_episodes, own_loop, small, walk_phi

from voql_torch import VOQL, Config, LinearFeatures, VOQLError, checkpoint


def trunk(width=6):
    return nn.Sequential(nn.LazyLinear(width), nn.BatchNorm1d(width), nn.Dropout(0.3), nn.Tanh())


CONFIGS = {bonus: small(bonus=bonus) for bonus in ("elliptical", "ensemble", "subsampling")} | {
    preset.__name__: preset(**SMALL) for preset in (Config.paper, Config.lsvi_ucb, Config.f_lsvi)
}
RUNS = {
    f"{name}-{real}": (real, config, {}) for name, config in CONFIGS.items() for real in (False, True)
} | {
    "trunk": (True, small(), {"trunk": trunk()}),
    "features": (False, small(), {"features": LinearFeatures(walk_phi)}),
    "oracle": (True, small(), {"oracle": CountBonus()}),
}


def resume_all(folder):
    for name, (real, _, parts) in RUNS.items():
        path = Path(folder, name)
        learn_episodes(VOQL.load(path, Walk(real), **parts), 10).save(path)


def test_ten_episodes_then_a_new_process_then_ten_equal_twenty(tmp_path):
    for name, (real, config, parts) in RUNS.items():
        agent = learn_episodes(VOQL(Walk(real), config, seed=0, **parts), 10)
        agent.save(tmp_path / name)
        learn_episodes(agent, 10).save(tmp_path / f"{name}.whole")
    code = "import sys, test_checkpoint; test_checkpoint.resume_all(sys.argv[1])"
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, env=environment)
    different = [n for n in RUNS if (tmp_path / n).read_bytes() != (tmp_path / f"{n}.whole").read_bytes()]
    assert not different


@pytest.mark.parametrize("real", [False, True])
def test_a_reload_after_every_episode_changes_nothing(real, tmp_path):
    agent = VOQL(Walk(real), small(), seed=1)
    for _ in range(15):
        agent.save(tmp_path / "a")
        agent = learn_episodes(VOQL.load(tmp_path / "a", Walk(real)), 1)
    assert fingerprint(agent) == fingerprint(learn_episodes(VOQL(Walk(real), small(), seed=1), 15))


def test_a_vector_and_an_open_episode_go_on_as_if_learn_were_called_again(tmp_path):
    env = gym.vector.SyncVectorEnv([lambda: Walk(real=True)] * 3)
    agent = VOQL(env, small(), seed=0).learn(40)
    own_loop(agent, env, 3)
    agent.save(tmp_path / "a")
    assert fingerprint(VOQL.load(tmp_path / "a", env).learn(40)) == fingerprint(agent.learn(40))


dtypes = st.sampled_from([np.bool_, np.uint8, np.int64, np.float32, np.float64])
some_arrays = arrays(dtypes, array_shapes(min_dims=0, min_side=0, max_side=3))
values = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(max_size=5),
    some_arrays,
    some_arrays.map(lambda array: array[::-1].T if array.ndim else array),
    some_arrays.map(torch.tensor),
)
keys = st.text("ab.", min_size=1, max_size=2)
states = st.dictionaries(
    keys, st.recursive(values, lambda x: st.lists(x) | st.dictionaries(keys, x), max_leaves=5), max_size=3
)


@given(states)
def test_any_state_comes_back_bit_for_bit(tmp_path_factory, state):
    path = tmp_path_factory.getbasetemp() / "state"
    checkpoint.write(path, state)
    assert fingerprint(checkpoint.read(path)) == fingerprint(state)


@pytest.fixture
def saved(tmp_path):
    env = gym.make("FrozenLake-v1", map_name="8x8", is_slippery=False, max_episode_steps=9)
    path = tmp_path / "new folder" / "agent.safetensors"
    VOQL(env, seed=0).learn(20).save(path)
    return path


def test_a_registered_environment_is_rebuilt_with_its_arguments(saved):
    spec = VOQL.load(str(saved)).env.spec
    assert (spec.kwargs, spec.max_episode_steps) == ({"map_name": "8x8", "is_slippery": False}, 9)


def test_another_environment_must_be_passed(tmp_path):
    VOQL(Walk()).save(tmp_path / "a")
    with pytest.raises(VOQLError, match="pass env="):
        VOQL.load(tmp_path / "a")


def test_a_cut_off_or_changed_file_is_refused(saved):
    data = saved.read_bytes()
    for length in (0, 5, 100, len(data) - 1):
        saved.write_bytes(data[:length])
        with pytest.raises(VOQLError, match="cut off"):
            VOQL.load(saved)
    for changed in (data[:-1] + bytes([data[-1] ^ 1]), data.replace(rb"\"seed\": 0", rb"\"seed\": 1")):
        saved.write_bytes(changed)
        with pytest.raises(VOQLError, match="checksum"):
            VOQL.load(saved)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no checkpoint file"),
        (lambda path: torch.save({"a": torch.ones(1)}, path), "not a safetensors file"),
        (lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not a voql-torch checkpoint"),
        (lambda path: safetensors.torch.save_file({}, path, {"voql": "["}), "header cannot be read"),
        (
            lambda path: safetensors.torch.save_file({}, path, {"voql": json.dumps({"version": 99})}),
            "99.*upgrade",
        ),
        (lambda path: checkpoint.write(path, {"something": 1}), "does not hold an agent"),
    ],
)
def test_a_foreign_or_newer_file_is_named(write, message, tmp_path):
    write(tmp_path / "a.pt")
    with pytest.raises(VOQLError, match=message):
        VOQL.load(tmp_path / "a.pt")


def test_other_spaces_are_named(saved):
    with pytest.raises(VOQLError, match=r"observation space Discrete\(64.*has Discrete\(16"):
        VOQL.load(saved, "FrozenLake-v1")
    with pytest.raises(VOQLError, match=r"action space.*start=0.*start=-1"):
        VOQL.load(saved, Sampler(Discrete(64), Discrete(4, start=-1)))


def test_a_module_that_the_file_names_is_imported_only_on_request(saved, tmp_path, monkeypatch):
    (tmp_path / "my_lakes.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    state = checkpoint.read(saved)
    state["env"]["id"] = "my_lakes:FrozenLake8x8-v1"
    checkpoint.write(saved, state)
    with pytest.raises(VOQLError, match="pass env="):
        VOQL.load(saved)
    assert "my_lakes" not in sys.modules
    VOQL.load(saved, "my_lakes:FrozenLake8x8-v1")
    assert sys.modules.pop("my_lakes")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_no_litter(saved, failure, monkeypatch):
    def fail(_):
        raise failure

    before, agent = saved.read_bytes(), VOQL.load(saved).learn(9)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure), match=r"unchanged: No space|^$"):
        agent.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def test_a_path_that_cannot_be_a_file_is_named(saved):
    for path in (saved.parent, saved / "inside"):
        with pytest.raises(OSError, match="cannot write"):
            VOQL(Walk()).save(path)


@pytest.mark.parametrize("name", ["trunk", "features", "oracle"])
def test_a_part_of_ones_own_is_named_when_missing_or_extra(name, saved, tmp_path):
    real, config, parts = RUNS[name]
    VOQL(Walk(real), config, **parts).save(tmp_path / "a")
    with pytest.raises(VOQLError, match=f"pass {name}=… \\({type(parts[name]).__name__}\\)"):
        VOQL.load(tmp_path / "a", Walk(real))
    with pytest.raises(VOQLError, match=f"without your own {name}"):
        VOQL.load(saved, **parts)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("trunk", trunk(7)),
        ("features", LinearFeatures(lambda x, a: [a])),
        ("features", LinearFeatures(print, True)),
    ],
)
def test_a_part_of_another_shape_is_refused(name, other, tmp_path):
    real, config, parts = RUNS[name]
    VOQL(Walk(real), config, **parts).save(tmp_path / "a")
    with pytest.raises(VOQLError, match=r"does not match|another dimension|level-dependent"):
        VOQL.load(tmp_path / "a", Walk(real), **{name: other})
