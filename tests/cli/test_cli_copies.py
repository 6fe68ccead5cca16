"""--num-envs: copies in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.command import QUICK, voql, voql_json, voql_process
from fixtures.simulator import SIMULATOR, calls

from voql_torch import VOQL
from voql_torch.logs import read_scalars
from voql_torch.runs.folder import RunFolder
from voql_torch.runs.settings import Schedule

TWO = ("--num-envs", 2, "--out", "a")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(folder="a"):
    return VOQL.load(Path(folder, "checkpoint.safetensors"))


def steps_taken():
    return sum(letters.count("s") for letters in calls().values())


def test_training_and_evaluation_share_the_copies_and_waste_no_step():
    result = voql_json("train", SIMULATOR, "licences=2", "--steps", 200, "--eval-every", 80, "--quiet", *TWO)
    assert len(calls()) == 2 and os.getpid() not in calls()
    assert all(letters.endswith("c") for letters in calls().values())
    curves = read_scalars("a")
    assert sum(length for _, length in curves["rollout/ep_length"]) == result["steps"] >= 200
    *during, closing = (length for _, length in curves["eval/mean_ep_length"])
    assert len(during) == 2
    assert steps_taken() == result["steps"] + round(10 * sum(during) + 20 * closing)
    assert result["mean_return"] == pytest.approx(closing), "it has learnt to take action 1 at every step"


def test_the_number_of_copies_can_change_and_the_checkpoint_stands_alone():
    first = voql_json("train", "voql/DeepSea-v0", "size=4", "--steps", 200, *QUICK, *TWO)
    assert first["solved"] and saved().env.unwrapped.spec.kwargs["size"] == 4
    second = voql_json("resume", "a", "--steps", 40, "--num-envs", 1)
    assert second["steps"] == first["steps"] + 40 and RunFolder("a").settings().schedule.num_envs == 1
    assert len(read_scalars("a")["rollout/ep_return"]) == second["episodes"]


def test_a_horizon_cuts_one_copy_and_not_the_others():
    result = voql_json("train", SIMULATOR, "--horizon", 3, "--steps", 60, *QUICK, *TWO)
    lengths = [length for _, length in read_scalars("a")["rollout/ep_length"]]
    assert set(lengths) == {2, 3} and sum(lengths) == result["steps"]


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_lets_every_copy_finish_its_episode_and_saves(name, code):
    process = voql_process("train", SIMULATOR, f"trouble={name}", "--steps", 5000, *QUICK, *TWO)
    process.join()
    assert process.exitcode == code and len(calls()) == 2
    agent = saved()
    assert agent.num_timesteps == steps_taken() == sum(agent.journal.lengths) < 100


@pytest.mark.parametrize(("trouble", "cause"), [("die", "killed by signal 9"), ("raise", "hung up")])
def test_a_crashed_copy_is_replaced_and_no_step_is_lost_or_made_up(trouble, cause, capsys):
    result = voql_json("train", SIMULATOR, f"trouble={trouble}", "--steps", 60, *QUICK, *TWO)
    assert cause in capsys.readouterr().err and len(calls()) == 3
    ((_, closing),) = read_scalars("a")["eval/mean_ep_length"]
    assert steps_taken() == result["steps"] + round(20 * closing)
    store = saved().learner.store
    before, after = (
        store.observations["row"][store.steps[name]] for name in ("observation", "next_observation")
    )
    assert len(before) == result["steps"] and (before - after == 1).all()


def test_a_crash_in_an_evaluation_costs_no_episode_its_result():
    result = voql_json("train", SIMULATOR, "trouble=raise", "at=45", "--steps", 60, *QUICK, *TWO)
    ((_, length),) = read_scalars("a")["eval/mean_ep_length"]
    assert len(calls()) == 3 and sum(saved().journal.lengths) == result["steps"]
    assert 0 <= steps_taken() - result["steps"] - round(20 * length) < 6


def test_a_copy_that_keeps_crashing_ends_the_run_after_saving(capsys):
    assert voql("train", SIMULATOR, "trouble=raise", "always=True", *QUICK, *TWO) == 1
    error = capsys.readouterr().err
    assert "crashed 3 times in a row" in error and "voql resume a" in error and "Traceback" in error
    assert 0 <= steps_taken() - saved().num_timesteps <= 1 and saved().num_timesteps > 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((SIMULATOR, "licences=1"), "no licence is left): if the simulator allows fewer, lower num_envs"),
        (("Taxi-v3",), "did you mean 'Taxi-v4'"),
    ],
)
def test_copies_that_cannot_be_made_get_one_line(words, cause, capsys):
    assert voql("train", *words, *TWO) == 2
    assert cause in capsys.readouterr().err and not Path("a").exists()


def test_a_sweeps_runs_have_copies():
    result = voql_json("sweep", SIMULATOR, "--seeds", 0, "--steps", 20, *QUICK, *TWO)
    assert len(result["finished"]) == 1 and len(calls()) == 2


def test_evaluations_are_whole_rounds_by_default():
    assert [Schedule(num_envs=n).episodes_to_evaluate for n in (1, 3, 8, 32)] == [10, 9, 8, 32]
    assert Schedule(num_envs=8, eval_episodes=10).episodes_to_evaluate == 10


def test_a_copy_imports_no_torch():
    code = "import sys, voql_torch.environments.worker; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
