import subprocess
import sys
from dataclasses import fields

import pytest
from fixtures.command import voql

from voql_torch import Config
from voql_torch.cli.train import read
from voql_torch.cli.words import value_of, values_of


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def settings_of(line):
    return read(line.split())[1]


def test_help_imports_no_torch_and_lists_every_setting():
    script = """
import sys
from voql_torch.cli import main
for command in ([], ["train"], ["resume"], ["evaluate"], ["sweep"], ["plot"]):
    assert main([*command, "--help"]) == 0
assert main(["train", "--help-all"]) == 0
assert not {"torch", "gymnasium"} & set(sys.modules)
"""
    text = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert [field.name for field in fields(Config) if f"--{field.name.replace('_', '-')}" not in text] == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("8x8", "8x8"),
        ("False", False),
        ("true", True),
        ("None", None),
        ("none", "none"),
        ("-3", -3),
        ("100_000", 100_000),
        ("1e-3", 0.001),
        ("'7'", "7"),
        ("", ""),
        ("a/b.txt", "a/b.txt"),
        ("go left", "go left"),
        ("[SF,FG]", ["SF", "FG"]),
        ("(1,[false,2.0])", [1, [False, 2.0]]),
        ("{'a': 1}", {"a": 1}),
        ("print(1)", "print(1)"),
    ],
)
def test_environment_arguments_have_their_real_types(text, expected):
    assert repr(value_of(text)) == repr(expected)


def test_a_list_of_values_splits_outside_brackets():
    assert values_of("[0,1],None, a,2") == [[0, 1], None, "a", 2]


@pytest.mark.parametrize("steps", ["100000", "1e5", "100_000"])
def test_flags_and_arguments_come_in_any_order(steps):
    settings = settings_of(
        f"--seed=3 A-v0 x=1 --steps {steps} y=False --return-range -2e2 0 --no-pool_levels"
    )
    assert (settings.env, settings.env_args, settings.seed) == ("A-v0", {"x": 1, "y": False}, 3)
    assert settings.schedule.steps == 100_000
    assert settings.agent == Config(return_range=(-200, 0), pool_levels=False)


def test_flags_override_the_file_which_overrides_the_preset(tmp_path):
    lines = "env = 'A-v0'\nseed = 5\npreset = 'paper'\nscale = 0.5\nhorizon = 9\nenv_args = {x = 1, y = 2}"
    (tmp_path / "a.toml").write_text(lines)
    settings = settings_of("--config a.toml y=3 --horizon 4 --return-range None")
    assert (settings.env, settings.env_args, settings.seed) == ("A-v0", {"x": 1, "y": 3}, 5)
    assert settings.agent == Config.paper(0.5, horizon=4, return_range=None)
    other = settings_of("B-v0 --config a.toml --preset default")
    assert (other.env, other.env_args, other.agent) == ("B-v0", {}, Config(scale=0.5, horizon=9))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("trian", "did you mean 'train'"),
        ("train", "name an environment"),
        ("train Taxi-v3", "Taxi-v4"),
        ("train MountanCar-v0", "MountainCar-v0"),
        ("train no_such_package:A-v0", "no_such_package"),
        ("train FrozenLake-v1 slippery=1", "slippery"),
        ("train FrozenLake-v1 8x8", "expected NAME=VALUE"),
        ("train FrozenLake-v1 --stps 3", "did you mean '--steps'"),
        ("train FrozenLake-v1 --steps", "--steps"),
        ("train FrozenLake-v1 --steps many", "whole number"),
        ("train FrozenLake-v1 --steps 0", "steps must be in [1, inf)"),
        ("train FrozenLake-v1 --horizon many", "--horizon: expected"),
        ("train FrozenLake-v1 --bonus nice", "ensemble"),
        ("train FrozenLake-v1 --preset papr", "paper"),
        ("train FrozenLake-v1 --seed -1", "seed must be in"),
        ("train FrozenLake-v1 --device cuda:99", "cuda:99"),
        ("train FrozenLake-v1 --config missing.toml", "missing.toml"),
        ("train MountainCar-v0 --memory-limit-gb 0.1", "GB"),
        ("resume", "DIR"),
        ("resume nowhere", "no such folder"),
        ("resume .", "no config.toml"),
        ("evaluate nowhere", "no such folder"),
        ("sweep A-v0 --vary bonu=1", "did you mean 'bonus'"),
        ("sweep A-v0 --vary horizon=3,0", "horizon must be in"),
        ("sweep A-v0 --vary seed=1,2", "--seeds"),
        ("sweep A-v0 --seeds 4-2", "ranges such as"),
        ("sweep A-v0 --seeds 0-99999 --vary horizon=1,2", "limit"),
        ("sweep A-v0 --workers 2 --scheduler x", "--workers"),
        ("plot", "name a folder"),
        ("plot .", "no runs"),
        ("plot . --out a.csv", ".png"),
    ],
)
def test_wrong_input_gets_one_line_and_leaves_no_run(line, expected, capsys, tmp_path):
    assert voql(*line.split()) == 2
    output, errors = capsys.readouterr()
    assert output == ""
    assert len(errors.splitlines()) == 1
    assert expected in errors
    assert [path.name for path in tmp_path.rglob("*")] in ([], ["runs"])
