"""What the summary says of a run."""

import shlex

import numpy as np
import pytest
from fixtures.command import QUICK, voql, voql_json
from toy_tasks import Walk

from voql_torch import VOQL, Evaluator
from voql_torch.logs.events import read_values
from voql_torch.measures.outlook import Evaluated, Evidence, Goal, Remedy, Values, findings, outlook
from voql_torch.training.summary import Latest, summarise


def judged(returns, final, goal=None, evaluations=(), **more):
    """Episodes of 10 steps, with the evaluations spread evenly over them."""
    returns, steps = list(returns), 10 * len(returns)
    curve = [Evaluated(steps * i // len(evaluations), mean, 0) for i, mean in enumerate(evaluations, 1)]
    goals = [] if goal is None else [Goal("return", goal, final, "the target")]
    return findings(Evidence([10] * len(returns), returns, [final], goals, curve, **more))


def names(*arguments, **keywords):
    return [finding.name for finding in judged(*arguments, **keywords)]


@pytest.mark.parametrize(
    ("returns", "final", "goal", "found", "word"),
    [
        (range(30), 20, 15, ["solved"], None),
        ([0] * 30, 0, None, ["unrewarded"], "unrewarded"),
        ([-200] * 30, -200, -110, ["unrewarded"], "unrewarded"),
        ([-0.01, 0] * 15, 0, 0.9, ["unrewarded"], "unrewarded"),
        ([0] * 29 + [0.5], 0, None, ["improving"], "improving"),
        (range(30), 20, None, ["improving"], "improving"),
        ([0, 1] * 15, 0.5, 0.9, ["no_progress"], "flat"),
        ([0] * 10 + [4, 5] * 10, 5, 9, ["flat"], "flat"),
        ([0, 1], 0, None, ["early"], "early"),
        ([], 0, None, ["early"], "early"),
        ([0] * 25 + [0.9] * 5, 0.9, None, ["best_seen", "improving"], None),
        ([1] * 30, 1, None, ["best_seen"], None),
        ([1] * 30, 1, 2, ["no_progress"], "flat"),
    ],
)
def test_the_findings(returns, final, goal, found, word):
    assert (names(returns, final, goal), outlook(judged(returns, final, goal))) == (found, word)


def test_a_job_shop_that_recovers_a_little_from_below_its_first_episodes_is_not_improving():
    noise = np.random.default_rng(0).normal(0, 5, 300)
    returns = noise + np.repeat([-97, -115, -110], [20, 180, 100])
    assert names(returns, -77, evaluations=[-77] * 6)[:2] == ["unchanged", "no_progress"]
    assert outlook(judged(returns, -77, evaluations=[-77] * 6)) == "flat"
    assert "improving" not in names(returns, -77)


def test_a_policy_that_has_stopped_changing_is_named_even_while_training_improves():
    assert names(range(30), 5, 50, evaluations=[1, 5, 5, 5, 5]) == ["unchanged"]
    assert names(range(30), 5, 50, deployed_since=100) == ["unchanged"]
    assert names(range(30), 5, 50, deployed_since=250) == ["improving"]
    assert names(range(30), 9, 50, evaluations=[5] * 5) == ["improving"], "it changed after the last of them"


def test_a_rising_evaluation_counts_though_training_is_level():
    assert names([0] * 10 + [4, 5] * 10, 8, 9, evaluations=[1, 2, 4, 5, 7, 8]) == ["improving"]


def test_rare_rewards_ask_for_more_steps_and_costly_exploring_for_less_of_it():
    less = Remedy("explore less", {"outer_bonus_scale": 0.4})
    assert judged([0, 0, 0, 1] * 10, 0, 1, explore_less=less)[0].settings == {}
    assert judged([0, 1, 2, 3] * 10, 0, 9, explore_less=less)[0].settings == less.settings


@pytest.mark.parametrize(("value", "named"), [(2.6, True), (0.5, False), (-60, False), (-140, True)])
def test_values_that_the_rewards_do_not_allow(value, named):
    assert ("impossible_values" in names(range(30), 5, values=Values(value, -120, 0, Remedy("")))) == named


def test_the_best_episode_is_no_praise_for_a_run_with_impossible_values():
    assert names(range(30), 29)[0] == "best_seen"
    assert names(range(30), 29, values=Values(500, 0, 29, Remedy(""))) == ["improving", "impossible_values"]


def test_the_bounds_of_the_values_come_from_the_stored_rewards():
    agent = VOQL(Walk(), seed=0).learn(200)
    for value, named in ((0.9, False), (1.5, True), (-0.2, True)):
        found = summarise(agent.interaction, agent.journal, {"values/greedy": [(200, value)]}, Latest())
        assert any("allow only 0 to 1" in finding.text for finding in found) == named


def test_a_demonstrated_reward_has_been_seen():
    agent = VOQL("MountainCar-v0", seed=0)
    agent.add_episode([np.float32([0.4, 0.05]), np.float32([0.5, 0.05])], [2], [-1.0], True)
    agent.learn(1)
    assert summarise(agent.interaction, agent.journal, {}, Latest())[0].name == "early"


def summaries(folder):
    return [v.tensor.string_val[0].decode() for _, v in read_values(folder) if v.tag == "run/summary"]


def test_learn_ends_with_a_summary_in_the_text_tab(tmp_path):
    agent = VOQL(Walk(), seed=0, tensorboard_log=tmp_path)
    agent.learn(1000, callback=Evaluator(Walk(), every=100, episodes=5, target_return=0.8))
    (text,) = summaries(tmp_path)
    assert "The task is solved" in text and "the target is 0.8" in text and "Try: " in text


def test_the_command_says_solved_on_the_screen_in_json_and_in_the_text_tab(tmp_path, capsys):
    result = voql_json("train", "voql/DeepSea-v0", "size=4", "--steps", 200, "--out", tmp_path, *QUICK)
    assert (result["solved"], result["outlook"], result["findings"][0]["name"]) == (True, None, "solved")
    (text,) = summaries(tmp_path)
    assert voql("resume", tmp_path) == 0
    assert "Solved             its return is" in capsys.readouterr().out and "The task is solved" in text


def test_the_command_that_the_summary_advises_works(tmp_path, capsys):
    words = "voql/DeepSea-v0", "size=4", "--steps", 400, "--eval-every", 80, "--target-return", 5
    assert voql("train", *words, "--out", tmp_path, "--quiet") == 0
    output = capsys.readouterr().out
    assert "Not solved yet     the deployed policy has stopped changing" in output
    advised = shlex.split(output.partition(": voql ")[2].splitlines()[0])
    assert voql_json(*advised, "--quiet")["steps"] == 1400
