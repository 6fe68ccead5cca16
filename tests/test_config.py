import dataclasses
import json
import math
import tomllib
from typing import Annotated, Literal, get_args, get_origin

import numpy as np
import pytest
import tomli_w
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from voql_torch import Config, VOQLError
from voql_torch.checks import Count, Finite, coerce

KINDS = {field.name: field.type for field in dataclasses.fields(Config)}


def valid(kind):
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal:
        return st.sampled_from(arguments)
    if origin is tuple:
        return st.tuples(st.floats(-1e6, 0), st.floats(1, 1e6))
    if origin is Annotated:
        limits = arguments[1]
        if arguments[0] is int:
            return st.integers(int(limits.low), int(min(limits.high, 10**6)))
        return st.floats(limits.low, limits.high).filter(lambda value: value in limits)
    return st.one_of(st.none(), valid(arguments[0])) if arguments else st.booleans()


@given(st.fixed_dictionaries({}, optional={name: valid(kind) for name, kind in KINDS.items()}))
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_settings_survive_toml_and_numpy(settings):
    assume(settings.get("weights") != "arrival")
    config = Config(**settings)
    assert all(getattr(config, name) == value for name, value in settings.items())
    assert Config.from_dict(tomllib.loads(tomli_w.dumps(config.to_dict()))) == config
    as_numpy = Config(**{name: np.array(value)[()] for name, value in settings.items()})
    assert json.dumps(as_numpy.to_dict()) == json.dumps(config.to_dict())


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4), st.lists, max_leaves=3
)


@given(anything)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_any_value_is_taken_or_refused_by_name(value):
    for name in KINDS:
        try:
            config = Config(**{name: value})
        except VOQLError as error:
            assert name in str(error) and "\n" not in str(error)
        else:
            assert Config.from_dict(config.to_dict()) == config


@pytest.mark.parametrize(
    "value", [100_000, 1e5, "1e5", "100_000", np.float32(1e5), np.array(100_000), torch.tensor(1e5)]
)
def test_whole_numbers_as_people_write_them(value):
    result = coerce("steps", value, Count)
    assert (type(result), result) == (int, 100_000)


@pytest.mark.parametrize("value", [1.5, True, "many", math.nan, math.inf, None, [1], -1])
def test_what_is_not_a_count_is_refused(value):
    with pytest.raises(VOQLError, match="steps must be"):
        coerce("steps", value, Count)


@pytest.mark.parametrize(
    "value", [np.array(1.0), "01", b"01", {0, 1}, {0: 1, 1: 2}, (0, 1, 2), (0, math.inf)]
)
def test_what_is_not_a_pair_is_refused(value):
    with pytest.raises(VOQLError, match="pair must be"):
        coerce("pair", value, tuple[Finite, Finite])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizn": 3}, "'horizn': did you mean 'horizon'"),
        ({"horizon": 0}, r"horizon must be in \[1, 1,000,000\], not 0"),
        ({"bonus": "eliptical"}, "one of elliptical, ensemble, subsampling"),
        ({"pool_levels": "False"}, "pool_levels must be true or false"),
        ({"return_range": (1, 0)}, "low < high"),
    ],
)
@pytest.mark.parametrize("make", [Config.from_dict, lambda settings: Config.paper(**settings)])
def test_a_mistake_names_the_key_and_what_is_allowed(make, settings, message):
    with pytest.raises(VOQLError, match=message):
        make(settings)


@pytest.mark.parametrize("preset", [Config.paper, Config.lsvi_ucb, Config.f_lsvi])
def test_presets_take_other_settings_and_survive_toml(preset):
    config = preset(horizon=7)
    assert config.horizon == 7 and config != Config(horizon=7)
    assert Config.from_dict(tomllib.loads(tomli_w.dumps(config.to_dict()))) == config
