import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium
import pytest
import torch
from fixtures.command import QUICK, checkpoint_of, voql, voql_json
from fixtures.troubled import TROUBLED
from PIL import Image

from voql_torch import VOQL, checkpoint
from voql_torch.logs.events import read_scalars
from voql_torch.runs.folder import RunFolder

RIVER = ("voql/RiverSwim-v0", "states=3", "horizon=10")
LAKE = ("FrozenLake-v1", "desc=[SFF,FFG]", "is_slippery=False")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    assert voql("train", *LAKE, "--steps", 400, "--out", folder, *QUICK) == 0
    return folder


def test_a_run_shows_progress_and_says_where_it_is(capsys):
    handler, threads = signal.getsignal(signal.SIGINT), torch.get_num_threads()
    for folder in ("runs/voql-RiverSwim-v0-seed-0", "runs/voql-RiverSwim-v0-seed-0-2"):
        assert voql("train", *RIVER, "--steps", 100, "--eval-every", 40, "--threads", 2) == 0
        output, errors = capsys.readouterr()
        assert "100/100" in errors
        assert f"Evaluation return  {RunFolder(folder).result().mean_return:.4g}" in output
        assert f"tensorboard --logdir {folder} --host 127.0.0.1" in output
        assert [step for step, _ in read_scalars(folder)["eval/mean_reward"]] == [40, 80, 100]
    assert (signal.getsignal(signal.SIGINT), torch.get_num_threads()) == (handler, threads)


def test_the_command_trains_as_the_library_does_whatever_it_evaluates():
    voql_json("train", "FrozenLake-v1", "--steps", 200, "--seed", 4, "--eval-every", 50, "--out", "a")
    VOQL("FrozenLake-v1", seed=4).learn(200).save("checkpoint.safetensors")
    assert checkpoint_of("a") == checkpoint_of(".")


@pytest.mark.parametrize(
    "words",
    [
        RIVER,
        (*RIVER, "--preset", "paper"),
        (*RIVER, "--preset", "lsvi_ucb"),
        (*RIVER, "--preset", "f_lsvi"),
        (*RIVER, "--bonus", "ensemble"),
        ("MountainCar-v0", "--horizon", 20, "--trunk-steps", 2),
    ],
    ids=lambda words: str(words[-1]),
)
def test_resuming_and_the_saved_config_give_the_same_bits(words):
    voql_json("train", *words, "--steps", 60, "--out", "parts", *QUICK)
    parts = voql_json("resume", "parts", "--steps", 40)
    whole = voql_json("train", "--config", "parts/config.toml", "--out", "whole")
    assert parts["steps"] == 100
    assert parts | {"run": "whole"} == whole
    assert checkpoint_of("parts") == checkpoint_of("whole")
    assert read_scalars("parts")["rollout/ep_return"] == read_scalars("whole")["rollout/ep_return"]


def test_a_target_ends_the_run_until_more_steps_are_asked_for():
    ended = voql_json(
        "train", *LAKE, "--steps", 9000, "--eval-every", 100, "--target-return", 1, "--out", "a"
    )
    assert ended["reached_target"]
    assert ended["steps"] < 9000
    assert voql_json("resume", "a") == ended
    assert voql_json("resume", "a", "--steps", 300)["steps"] >= ended["steps"] + 300
    voql_json("train", "--config", "a/config.toml", "--out", "b")
    assert checkpoint_of("a") == checkpoint_of("b")


def test_a_folder_that_holds_a_run_is_refused_and_untouched(lake, capsys):
    before = RunFolder(lake).pack()
    assert voql("train", *RIVER, "--out", lake) == 2
    assert f"voql resume {lake}" in capsys.readouterr().err
    assert voql("train", *RIVER, "--out", lake / "config.toml") == 2
    assert voql("resume", lake, "--steps", 10, "--device", "cuda:99") == 2
    assert voql("resume", lake, "--steps", -1) == 2
    assert RunFolder(lake).pack() == before


def test_a_refused_run_leaves_the_users_other_files():
    Path("notes.txt").write_text("mine")
    assert voql("train", "Taxi-v3", "--out", ".") == 2
    assert os.listdir() == ["notes.txt"]


def test_an_edited_config_does_not_pass_for_the_checkpoints(lake, capsys):
    config = shutil.copytree(lake, Path("a")) / "config.toml"
    config.write_text(config.read_text().replace("seed = 0", "seed = 1"))
    assert voql("resume", "a", "--steps", 10) == 2
    assert "seed = 1, but its checkpoint has 0" in capsys.readouterr().err


def test_a_warning_is_one_line(capsys):
    assert voql("train", "Blackjack-v1", "--steps", 20, "--quiet", "--eval-every", 10) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("voql: warning: ")
    assert "time limit" in line


def test_evaluate_rebuilds_the_environment_with_its_arguments(lake):
    result = voql_json("evaluate", lake, "--episodes", 3)
    assert (result["mean_return"], result["lengths"]) == (1, [3, 3, 3])
    assert voql_json("evaluate", lake / "checkpoint.safetensors", "--episodes", 3) == result


def test_evaluate_repeats_the_closing_evaluation():
    closing = voql_json("train", TROUBLED, "--steps", 50, "--out", "a", *QUICK)
    assert voql_json("evaluate", "a")["mean_return"] == closing["mean_return"]
    assert voql_json("evaluate", "a", "--seed", 2)["returns"] != voql_json("evaluate", "a")["returns"]
    assert voql("evaluate", "a", "--gif", "a.gif") == 2


def test_the_gif_has_a_frame_for_each_state(lake):
    assert voql("evaluate", lake, "--gif", "films/a.gif") == 0
    with Image.open("films/a.gif") as gif:
        assert (gif.format, gif.n_frames) == ("GIF", 4)


def test_only_config_toml_can_cause_an_import(monkeypatch, capsys):
    Path("own_package.py").write_text(
        "import gymnasium\ngymnasium.register('Own-v0', 'fixtures.troubled:Troubled')"
    )
    monkeypatch.syspath_prepend(".")
    voql_json("train", "own_package:Own-v0", "--steps", 20, "--out", "a", *QUICK)
    for command in (("resume", "a", "--steps", 5), ("evaluate", "a")):
        del sys.modules["own_package"], gymnasium.registry["Own-v0"]
        voql_json(*command)
    del sys.modules["own_package"], gymnasium.registry["Own-v0"]
    state = checkpoint.read("a/checkpoint.safetensors")
    checkpoint.write("named.safetensors", state | {"env": state["env"] | {"id": "own_package:Own-v0"}})
    for file in ("a/checkpoint.safetensors", "named.safetensors"):
        assert voql("evaluate", file) == 2
        assert "cannot rebuild its environment" in capsys.readouterr().err
    assert "own_package" not in sys.modules


def test_json_parses_whatever_the_environment_prints():
    command = [
        sys.executable,
        "-m",
        "voql_torch",
        "train",
        TROUBLED,
        "trouble=print",
        "--steps",
        "20",
        "--json",
    ]
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "PYTHONUNBUFFERED": ""}
    done = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
    assert json.loads(done.stdout)["steps"] == 20
    assert all(f"from {source}" in done.stderr for source in ("Python", "the descriptor", "C"))
