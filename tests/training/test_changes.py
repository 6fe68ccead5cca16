"""Settings that change in the middle of a run."""

import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from fixtures.command import QUICK, checkpoint_of, voql, voql_json
from toy_tasks import Counter, Walk, fingerprint, small

from voql_torch import VOQL, Config, VOQLError, evaluate
from voql_torch.config import RETIRED
from voql_torch.logs import read_scalars
from voql_torch.logs.events import read_values
from voql_torch.runs.folder import RunFolder
from voql_torch.training.changes import CHANGEABLE

OTHER_VALUES = {
    "return_range": (-1, 2),
    "buffer_steps": 64,
    "memory_limit_gb": 4,
    "gap_weight": 0.1,
    "switch_budget": 2,
    "depth": 3,
    "discount": 0.9,
    "hold": 2,
    "trial_every": 2,
    "trunk_steps": 3,
    "action_scale": 0.5,
    "episodes": 10,
    "delta": 0.1,
    "value_bound": 2,
    "log_class_size": 3,
    "log_bonus_class_size": 3,
}


def another(name):
    default = getattr(Config, name)
    return OTHER_VALUES.get(name) or (not default if isinstance(default, bool) else (default or 1) / 2)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("changes") / "agent"
    VOQL(Walk(real=True), small(), seed=0).learn(100).save(path)
    return path


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize(("real", "trust"), [(False, None), (True, None), (True, 1)])
def test_with_every_setting_changed_it_plays_as_before_learns_and_resumes_exactly(real, trust, tmp_path):
    before = VOQL(Walk(real), small(trust=trust), seed=0).learn(100)
    before.save(tmp_path / "before")
    settings = {name: another(name) for name in CHANGEABLE - {*RETIRED, "seed_once"}}
    agent = VOQL.load(tmp_path / "before", Walk(real), settings=settings)
    assert {name: getattr(agent.config, name) for name in settings} == settings
    assert evaluate(agent, Walk(real), 3) == evaluate(before, Walk(real), 3)
    agent.learn(30).save(tmp_path / "after")
    again = VOQL.load(tmp_path / "after", Walk(real))
    assert again.config == agent.config and len(agent.learner.store.steps) <= 64
    assert fingerprint(again.learn(30)) == fingerprint(agent.learn(30))


def test_a_change_acts_and_the_old_value_does_not(path):
    def after(**settings):
        return VOQL.load(path, Walk(real=True), settings=settings).learn(60)

    plain = after()
    assert fingerprint(after(bonus="elliptical", learning_rate=Config.learning_rate)) == fingerprint(plain)
    assert fingerprint(after(learning_rate=0.01)) != fingerprint(plain)
    assert after(discount=np.float64(0.5)).learner.planner.assumptions.discount == 0.5
    assert after(seed_once=True).interaction.seed_once
    assert after(trust=1).learner.planner.learners.handed_over


def test_a_horizon_can_be_raised(tmp_path):
    VOQL(Counter(99), Config(horizon=5), seed=0).learn(20).save(tmp_path / "agent")
    agent = VOQL.load(tmp_path / "agent", Counter(99), settings={"horizon": 9}).learn(9)
    assert agent.journal.lengths[-1] == agent.policy.horizon == 9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bonus_scale": 1, "history": False}, "history cannot change.*saved model"),
        ({"bonus": "ensemble"}, "bonus cannot change"),
        ({"action_bins": 3}, "action_bins cannot change"),
        ({"seed": 1}, "seed cannot change"),
        ({"horizon": 4}, "horizon cannot change.*can only be raised"),
        ({"trust": 0}, "trust cannot change.*0.5 to 1"),
        ({"scale": 0.1}, "scale cannot change"),
        ({"bonus_scal": 1}, "did you mean 'bonus_scale'"),
        ({"bonus_scale": -1}, "bonus_scale must be in"),
        (Config(), "settings must be a dict"),
    ],
)
def test_one_that_cannot_change_is_refused_by_name(path, settings, message):
    with pytest.raises(VOQLError, match=message):
        VOQL.load(path, Walk(real=True), settings=settings)


def test_a_log_that_began_after_one_change_goes_on_after_another(tmp_path):
    path, log = tmp_path / "agent", tmp_path / "log"
    VOQL(gym.make("FrozenLake-v1"), seed=0).learn(20).save(path)
    for scale in (1, 2):
        agent = VOQL.load(path, tensorboard_log=log, settings={"bonus_scale": scale}).learn(20)
        agent.save(path)
    text = [value.tensor.string_val[0] for _, value in read_values(log) if value.tag == "run/changes"][-1]
    assert agent.log_folder == log and b"bonus_scale = 2.0, from 1.0" in text


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert voql("train", "voql/DeepSea-v0", "size=4", "--steps", 40, "--out", folder, *QUICK) == 0
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_flags_on_resume_hold_for_the_rest_of_the_run(run):
    voql_json("resume", run, "--steps", 40, "--bonus-scale", 1, "--no-soft-cap", "--eval-every", 20)
    assert voql_json("resume", run, "--steps", 20)["steps"] == 100
    config = VOQL.load(run / "checkpoint.safetensors").config
    assert config == RunFolder(run).settings().agent == Config(bonus_scale=1, soft_cap=False)
    curves = read_scalars(run)
    assert len(curves["rollout/ep_return"]) == 25
    assert [step for step, _ in curves["eval/mean_reward"]] == [40, 60, 80, 100]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--steps", 5, "--function-class", "neural"), "function_class cannot change"),
        (("--no-history",), "history cannot change"),
        (("--steps", 5, "--seed", 1), "seed cannot change"),
        (("--steps", 5, "--preset", "paper"), "preset cannot change"),
        (("--steps", 5, "--dataset", "a-v0"), "dataset cannot change"),
        (("--steps", 5, "--num-envs", 0), "num_envs must be in"),
        (("--bonus-scale", 1), "bonus_scale would change nothing: add --steps"),
    ],
)
def test_a_refused_flag_changes_no_file(run, flags, message, capsys):
    before = checkpoint_of(run), (run / "config.toml").read_text(), (run / "result.json").read_text()
    assert voql("resume", run, *flags) == 2
    assert message in capsys.readouterr().err
    assert before == (
        checkpoint_of(run),
        (run / "config.toml").read_text(),
        (run / "result.json").read_text(),
    )


def test_a_new_target_takes_a_run_beyond_the_old_one(tmp_path):
    words = "voql/DeepSea-v0", "size=4", "--steps", 40, "--eval-every", 8, "--out", tmp_path, "--quiet"
    assert voql_json("train", *words, "--target-return", -1)["steps"] == 8
    assert voql_json("resume", tmp_path, "--target-return", 5)["steps"] == 40


@pytest.mark.parametrize("version", [2, 3])
def test_an_older_folder_takes_a_change(version, tmp_path):
    run = shutil.copytree(Path(__file__).parents[1] / f"fixtures/formats/{version}/run", tmp_path / "run")
    voql_json("resume", run, "--steps", 10, "--bonus-scale", 1)
    assert "version = 4" in (run / "config.toml").read_text() and not (run / "run-2").exists()
    assert VOQL.load(run / "checkpoint.safetensors").config.bonus_scale == 1


def test_the_help_of_resume_shows_what_can_be_given(capsys):
    assert voql("resume", "--help") == 0
    text = capsys.readouterr().out
    assert "many more steps" in text and "--num-envs" in text and "--bonus-scale" in text
    assert "--seed " not in text and "(default:" not in text
