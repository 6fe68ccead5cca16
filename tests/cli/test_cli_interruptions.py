import random
import signal
from pathlib import Path

import pytest
from fixtures.command import QUICK, checkpoint_of, voql, voql_json, voql_process
from fixtures.troubled import TROUBLED, pid_in, wait_for

from voql_torch import VOQL
from voql_torch.logs.events import read_scalars


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def training(trouble, *flags):
    """Its trouble comes once, at step 23, within the fifth episode."""
    return ("train", TROUBLED, f"trouble={trouble}", "marker=marker", "--steps", 60, *QUICK, *flags)


def saved_steps(folder):
    return VOQL.load(Path(folder, "checkpoint.safetensors")).num_timesteps


def assert_resumes_as_if_whole(words):
    assert voql_json("resume", "a")["steps"] == 60
    voql_json(*words, "--out", "whole")
    assert checkpoint_of("a") == checkpoint_of("whole")
    assert read_scalars("a")["rollout/ep_return"] == read_scalars("whole")["rollout/ep_return"]


@pytest.mark.parametrize(
    ("trouble", "seconds", "code", "steps"),
    [
        ("SIGINT", 60, 130, 25),
        ("SIGTERM", 60, 143, 25),
        ("SIGINT+pause+SIGINT", 0, 130, 20),
        ("SIGKILL", 0, -9, 20),
        ("SIGKILL", 60, -9, None),
        ("nan", 0, 2, 20),
    ],
)
def test_a_stopped_run_keeps_a_whole_checkpoint_and_resumes(trouble, seconds, code, steps):
    words = training(trouble, "--checkpoint-seconds", seconds)
    process = voql_process(*words, "--out", "a")
    process.join()
    assert process.exitcode == code
    assert (saved_steps("a") if Path("a/checkpoint.safetensors").exists() else None) == steps
    assert_resumes_as_if_whole(words)


def test_a_signal_to_both_the_process_and_its_group_is_one_request(monkeypatch, capsys):
    monkeypatch.setattr("voql_torch.runs.signals.SAME_REQUEST_SECONDS", 600)
    assert voql(*training("SIGTERM+SIGTERM"), "--out", "a") == 143
    assert "saved at step 25; go on with: voql resume a" in capsys.readouterr().err


def test_a_live_run_keeps_other_processes_out(capsys):
    words = training("wait")
    process = voql_process(*words, "--out", "a")
    pid_in(Path("marker"))
    codes = [voql("resume", "a"), voql(*words, "--out", "a")]
    Path("marker.go").touch()
    process.join()
    assert (codes, process.exitcode) == ([2, 2], 0)
    assert capsys.readouterr().err.count("another process is training in a") == 2
    assert_resumes_as_if_whole(words)


def test_a_full_disk_gives_one_line_and_keeps_the_checkpoint(monkeypatch, capsys):
    def full(*_):
        raise OSError(28, "No space left on device")

    voql_json("train", TROUBLED, "--steps", 20, "--out", "a", *QUICK)
    monkeypatch.setattr("os.fsync", full)
    assert voql("resume", "a", "--steps", 20, "--quiet") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left" in line
    assert saved_steps("a") == 20


def test_a_process_killed_at_twenty_random_moments_resumes_to_the_same_bits():
    """It saves after every episode, so many kills land inside a save. The log's size is the clock."""

    def logged(folder):
        return sum(file.stat().st_size for file in Path(folder).glob("events.*"))

    words = ("train", TROUBLED, "--steps", 200, "--checkpoint-seconds", 0, *QUICK)
    voql_json(*words, "--out", "whole")
    expected = read_scalars("whole")["rollout/ep_return"]
    rng, killed = random.Random(0), 0
    for folder in map(Path, map(str, range(20))):
        process, size = voql_process(*words, "--out", folder), rng.uniform(-0.1, 0.8) * logged("whole")
        wait_for(
            lambda folder=folder, size=size, process=process: (
                not process.is_alive() or ((folder / "config.toml").exists() and logged(folder) >= size)
            )
        )
        process.join(rng.uniform(0, 0.01))
        process.kill()
        process.join()
        killed += process.exitcode == -signal.SIGKILL
        assert voql_json("resume", folder, "--quiet")["steps"] == 200
        assert checkpoint_of(folder) == checkpoint_of("whole")
        assert read_scalars(folder)["rollout/ep_return"] == expected
    assert killed >= 10
