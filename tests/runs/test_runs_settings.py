import math
from dataclasses import fields
from pathlib import Path
from types import NoneType
from typing import Annotated, Literal, get_args, get_origin

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from voql_torch import Config, VOQLError
from voql_torch.config import RETIRED
from voql_torch.runs.settings import Preset, RunSettings, Schedule

SAMPLE = """\
# Réglages
env = "FrozenLake-v1"
steps = 1e4
preset = "paper"
scale = 0.01

[env_args]
is_slippery = false
"""


def values(kind):
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        number, limits = arguments
        if number is int:
            return st.integers(int(limits.low), int(min(limits.high, 2**62)))
        return st.floats(limits.low, limits.high).filter(lambda value: value in limits)
    if origin is Literal:
        return st.sampled_from(arguments)
    if origin is tuple:
        return st.tuples(*map(values, arguments)).map(sorted)
    if arguments:
        return st.one_of(*map(values, arguments))
    return {NoneType: st.none(), bool: st.booleans(), str: st.just("cuda:1")}[kind]


PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)
GIVEN = st.fixed_dictionaries(
    {"preset": values(Preset), "env_args": st.dictionaries(st.text(max_size=4), PLAIN, max_size=3)},
    optional={"env": st.text(max_size=8), "seed": st.integers(0, 2**64)}
    | {
        field.name: values(field.type)
        for field in (*fields(Schedule), *fields(Config))
        if field.name not in RETIRED
    },
)


@given(GIVEN, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_any_settings_survive_the_file(tmp_path_factory, chosen, encoding):
    try:
        settings = RunSettings.from_dict(chosen)
    except VOQLError:
        assume(False)
    path = tmp_path_factory.getbasetemp() / "round-trip.toml"
    path.write_bytes(settings.to_toml().encode(encoding))
    assert RunSettings.read(path) == settings


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_bytes(SAMPLE.replace("\n", newline).encode(encoding))
    assert RunSettings.read(tmp_path / "a.toml") == RunSettings(
        env="FrozenLake-v1",
        env_args={"is_slippery": False},
        preset="paper",
        schedule=Schedule(steps=10_000),
        agent=Config.paper(0.01),
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"horizn = 3", "'horizn': did you mean 'horizon'"),
        (b"steps = -1", r"steps must be in \[1, inf\)"),
        (b"pool_levels = 'False'", "pool_levels must be true or false"),
        (b"env_args = 3", "env_args must be"),
        (b"env_args.day = 2020-01-01", "env_args holds"),
        (b"[env_args]\nsize = 3\n[agent]\nhorizon = 3", "'agent'"),
        (b"version = 99\nnew_key = 1", "version 99 is newer"),
        (b"steps = ", "not valid TOML"),
        (b"# caf\xe9", "save it as UTF-8"),
        (b"target_return = 1\neval_every = 0", "needs evaluations"),
    ],
)
def test_a_bad_file_names_itself_and_the_cause(tmp_path, data, message):
    (tmp_path / "bad.toml").write_bytes(data)
    with pytest.raises(VOQLError, match=f"bad.toml.*{message}"):
        RunSettings.read(tmp_path / "bad.toml")


def test_numpy_values_and_paths_become_plain():
    settings = RunSettings.from_dict(
        {
            "seed": np.int64(3),
            "steps": np.float32(100),
            "env_args": {"a": np.arange(2), "b": Path("x"), "c": (1,)},
        }
    )
    assert (settings.seed, settings.schedule.steps) == (3, 100)
    assert settings.env_args == {"a": [0, 1], "b": "x", "c": [1]}


def test_a_new_preset_keeps_only_what_departed_from_the_old_one():
    paper = RunSettings.from_dict({"preset": "paper", "horizon": 7})
    assert paper.agent.switch_budget == math.inf
    assert paper.changed({"preset": "default"}).agent == Config(horizon=7)
    assert paper.changed({"preset": "f_lsvi"}).agent == Config.f_lsvi(horizon=7)
