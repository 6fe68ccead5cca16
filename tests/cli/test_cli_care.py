"""The command erases nothing, ignores nothing, and says how to go on."""

import os
import re
import shutil
from dataclasses import fields
from pathlib import Path

import pytest
from fixtures.command import QUICK, voql, voql_json

from voql_torch import Config, system
from voql_torch.cli import sweep
from voql_torch.cli.help import USER_SETTINGS
from voql_torch.cli.train import read
from voql_torch.logs.events import read_scalars
from voql_torch.plots.curves import Curve, to_csv

SEA = ("voql/DeepSea-v0", "size=12")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sea")
    assert voql("train", *SEA, "--steps", 24, "--no-exact-regret", "--out", folder, *QUICK) == 0
    return folder


@pytest.fixture
def run(finished):
    return shutil.copytree(finished, Path("sweep/voql-DeepSea-v0,size=12/base/seed-0"))


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_a_finished_run_without_its_checkpoint_is_left_as_it_is(run, capsys):
    (run / "checkpoint.safetensors").unlink()
    before = files(run)
    longer = ("sweep", *SEA, "--seeds", 0, "--steps", 48, "--out", "sweep", *QUICK)
    for command in (("resume", run), ("resume", run, "--steps", 5), ("evaluate", run), longer):
        assert voql(*command) == 2
        assert "checkpoint.safetensors is gone" in capsys.readouterr().err
    assert files(run) == before


def test_a_run_that_begins_again_keeps_its_old_log(run):
    (run / "checkpoint.safetensors").unlink(), (run / "result.json").unlink()
    (run / "discarded.2").write_text("older")
    logged = next(run.glob("events.*")).read_bytes()
    assert voql_json("resume", run)["steps"] == 24
    assert (files(run)["discarded.1"], files(run)["discarded.2"]) == (logged, b"older")


def test_other_peoples_files_stay(run, capsys):
    theirs = run / "events.out.tfevents.1.laptop.7.0"
    theirs.write_bytes(data := next(run.glob("events.*")).read_bytes() + b"unfinished")
    voql_json("resume", run, "--steps", 12)
    assert theirs.read_bytes() == data
    assert "regret/episode" not in read_scalars(run)

    for name in ("result.json", "scores.csv"):
        Path(name).write_text("mine")
    assert voql("train", *SEA, "--out", ".") == voql("plot", run, "--out", "scores.png") == 2
    assert Path("result.json").read_text() == Path("scores.csv").read_text() == "mine"


@pytest.mark.parametrize("edit", ["size = 12\nlayout_seed = 1", "", "size = 12\nmax_episode_steps = 5"])
@pytest.mark.parametrize("more", [(), ("--steps", 5)])
def test_an_edited_argument_is_named(run, edit, more, capsys):
    config = run / "config.toml"
    config.write_text(config.read_text().replace("size = 12", edit))
    assert voql("resume", run, *more) == 2
    assert "has env_args." in capsys.readouterr().err


def test_an_unsolved_run_says_how_to_go_on(run, capsys):
    assert voql("resume", run) == 0
    output = capsys.readouterr().out
    assert "never saw a reward" in output and f"voql resume {run} --steps 1000" in output


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_help_shows_a_users_settings_and_help_all_adds_the_rest_apart(command, capsys):
    def settings(text):
        return set(re.findall(r"^  --([\w-]+)", text.replace("-", "_").replace("  __", "  --"), re.M)) & every

    every = {field.name for field in fields(Config)}
    assert voql(command, "--help") == 0
    short = capsys.readouterr().out
    assert voql(command, "--help-all") == 0
    first, rest = capsys.readouterr().out.split("For research:")
    assert settings(short) == settings(first) == every & set(USER_SETTINGS)
    assert settings(rest) == every - set(USER_SETTINGS)
    assert "--steps N" in short and "--help-all" in short and "Episodes are cut after" in short


def test_what_the_user_named_holds_under_every_preset(monkeypatch):
    seen = []
    monkeypatch.setattr(sweep, "sweep", lambda runs, *_: seen.extend(runs.values()) or {})
    Path("a.toml").write_text("noise = 0.02")
    voql("sweep", "A-v0", "--config", "a.toml", "--pool-levels", "--seeds", 0, "--vary", "preset=lsvi_ucb")
    (settings,) = seen
    assert (settings.agent.noise, settings.agent.pool_levels, settings.agent.weights) == (
        0.02,
        True,
        "constant",
    )


def test_a_choice_may_be_typed_in_any_case():
    Path("a.toml").write_text("weights = 'Constant'")
    settings = read(["A-v0", "--config", "a.toml", "--bonus", "ENSEMBLE", "--preset", "LSVI-UCB"])[1]
    assert (settings.agent.weights, settings.agent.bonus, settings.preset) == (
        "constant",
        "ensemble",
        "lsvi_ucb",
    )


def test_runs_may_be_a_link_to_a_folder_that_does_not_exist_yet():
    os.symlink("elsewhere", "runs")
    voql_json("train", *SEA, "--steps", 24, *QUICK)
    assert os.listdir("elsewhere") == ["voql-DeepSea-v0-seed-0"]


def test_a_table_holds_no_formula_and_keeps_negative_numbers():
    text = to_csv([Curve("@a", "b;=c", "m", 1, [5], [-1.0], [-2.0], [0.0])])
    assert text.splitlines()[1] == "'@a,b;'=c,m,1,5,-1,-2,0"


def test_paths_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    assert [system.quoted(path) for path in (r"runs\a-1", r"my runs\a")] == [r"runs\a-1", r'"my runs\a"']
