import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import benchmark
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from bench import demonstrations, report
from bench.learners import PayAdvantage, make_config, optimal_values, run_random_mdp, run_regret, run_voql
from bench.measure import Meter
from bench.results import Results
from bench.suites import OWN_SUITES, PEER_SUITES, ROWS, schedule
from bench.tasks import ALL_TASKS, DEMONSTRATED, NOISY, RANDOM_MDP, TASKS

ROOT = Path(__file__).parents[2]
KEPT = ROOT / "scripts/bench"


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["benchmark.py", *arguments])
    return benchmark.main()


def test_a_task_is_solved_at_the_first_of_three_good_evaluations_in_a_row():
    meter = Meter(TASKS["CliffWalking"], TASKS["CliffWalking"].make)
    scores = [-13, -13, -15, -13, -13]
    meter.curve = [(100 * i, float(i), score) for i, score in enumerate(scores)]
    assert meter.result()["solved_steps"] is None
    meter.curve.append((500, 5.0, -13))
    assert (meter.result()["solved_steps"], meter.result()["solved_seconds"]) == (300, 3.0)


def test_a_goal_task_is_scored_by_its_share_of_successes():
    task = ALL_TASKS["Putt"]
    meter = Meter(task, task.make)
    meter.record(1, lambda holes, _: (holes, None))
    meter.record(2, lambda holes, _: (holes * (holes[:, :1] > 0), None), whole=True)
    assert [score for *_, score in meter.curve] == pytest.approx([1, 0.5], abs=0.1)


@pytest.mark.parametrize("name", ALL_TASKS)
def test_every_task_can_be_played(name):
    env = ALL_TASKS[name].make()
    env.reset(seed=0)
    observation, *_, info = env.step(env.action_space.sample())
    assert not isinstance(observation, dict) or set(observation) == set(env.observation_space)
    assert "is_success" in info or not ALL_TASKS[name].by_success


def test_every_row_has_a_name_of_its_own_and_settings_that_still_act():
    assert len({row.name for row in ROWS}) == len(ROWS)
    for row in ROWS:
        make_config(row.settings)


def test_a_retired_setting_is_refused():
    with pytest.raises(FutureWarning):
        make_config({"table_scale": 1})


def test_first_seeds_and_cheap_rows_go_first():
    names = list(schedule(["robots"]))
    assert names[0] == "robots/15 bits/default/9000"
    assert names.index("robots/FetchPush/default/9000") < names.index("robots/Arm-20/default/9001")
    assert [name[-4:] for name in names if "Putt" in name] == ["9000", "9001", "9002"]
    assert {seed for _, seed in schedule(["robots"], seeds=2).values()} == {9000, 9001}


def test_a_run_stops_once_it_has_solved_the_cliff_and_is_kept_with_its_commit(tmp_path, monkeypatch):
    for folder in ("scripts/bench", "docs/images"):
        (tmp_path / folder).mkdir(parents=True)
    (page := tmp_path / "docs/benchmarks.md").write_text("# Benchmarks\n")
    monkeypatch.setattr(benchmark, "ROOT", tmp_path)
    assert command(monkeypatch, "--only", "small/Cliff", "--seeds", "1") == 0
    (kept,) = Results(tmp_path / "scripts/bench").of("small", "CliffWalking")
    assert (kept["final_return"], kept["commit"]) == (-13, "unknown")
    assert kept["solved_steps"] == kept["curve"][-3][0]
    assert "| CliffWalking | -13 | 1/1 |" in page.read_text()
    assert "| Taxi | 7 | not run |" in page.read_text()


def test_two_benchmarks_keep_each_other_s_runs(tmp_path):
    first, second = Results(tmp_path), Results(tmp_path)
    first.add("small/a/default/200", {})
    second.add("small/b/default/200", {})
    second.add("peers/b/ppo/100", {})
    assert len(Results(tmp_path).records) == 3
    assert (tmp_path / "peers.jsonl").read_text() == '["peers/b/ppo/100",{}]\n'


def test_a_try_prints_its_curve_and_keeps_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "ROOT", tmp_path)
    command(
        monkeypatch, "--try", "DeepSea-20", "--steps", "200", "--every", "100", "--set", "bonus=elliptical"
    )
    assert re.findall(r"(\d+) steps", capsys.readouterr().out) == ["100", "200"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    ["--try Nothing", "--try Taxi --set nothing=1", "--set trace=0", "--only (", "--seeds 0"],
)
def test_bad_arguments_are_refused(arguments, monkeypatch):
    with pytest.raises(SystemExit, match="2"):
        command(monkeypatch, *arguments.split())


@pytest.mark.parametrize("name", ["BabyAI-KeyCorridorS3R3+bot", "FetchPush+script", "Yard+script"])
def test_the_scripted_players_nearly_always_succeed(name):
    task = DEMONSTRATED[name]
    episodes = list(demonstrations.play(task.make(), task.player[0], 10, seed=0))
    assert sum(e.rewards[-1] == 0 if task.by_success else e.rewards[-1] > 0.5 for e in episodes) >= 9


def test_the_yard_is_that_of_the_walk_through():
    source = re.search(r"```python\n(.*?)gym\.register", (ROOT / "docs/own-environment.md").read_text(), re.S)
    exec(source[1], namespace := {})
    yards = namespace["Yard"](), demonstrations.Yard()
    assert data_equivalence(*(list(demonstrations.play(y, demonstrations.courier, 3, 0)) for y in yards))


def test_a_task_with_no_steps_is_learnt_from_its_demonstrations():
    ((steps, _, score),) = run_voql(DEMONSTRATED["Yard+script"], 0, {}, 0)["curve"]
    assert steps == 0
    assert score > 0.5


def test_the_mean_advantage_of_random_actions_is_their_distance_from_the_best():
    env = replace(RANDOM_MDP, wrapper=PayAdvantage).make()
    model = env.unwrapped.model
    gap = model.policy_return(np.full(model.optimal_q().shape, 1 / model.actions)) - model.optimal_return()
    episodes = demonstrations.play(env, demonstrations.at_random, 500, seed=0)
    assert np.mean([sum(episode.rewards) for episode in episodes]) == pytest.approx(gap, rel=0.1)
    assert 0 <= run_random_mdp({}, 0, steps=100)["gap"] <= 1


def test_a_dip_counts_only_after_the_threshold_was_reached():
    record = {"curve": [(0, 0, score) for score in (-200, -100, -136, -99)]}
    assert report.lowest_once_solved(record, -110) == -136
    assert report.lowest_once_solved(record, -90) is None


def test_regret_before_the_treasure_is_found_is_the_best_return_in_each_episode():
    best = NOISY["Stochastic DeepSea-15"].make().unwrapped.model.optimal_return()
    assert run_regret("Stochastic DeepSea-15", 3, {}, 0)["regret"] == pytest.approx(3 * best, rel=0.1)


def test_the_discounted_optimum_of_deep_sea_is_its_prize_less_its_costs():
    env = ALL_TASKS["DeepSea-20"].make().unwrapped
    env.reset(seed=0)
    expected = 0.9**19 - sum(0.9**step * 0.01 / 20 for step in range(20))
    assert optimal_values(env.model, 0.9)[env.state] == pytest.approx(expected)


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_result_for_every_row_leaves_no_cell_unrun(seeds, tmp_path):
    results = Results(tmp_path)
    record = {"solved_steps": 10, "solved_seconds": 1, "final_return": 1, "peak_mb": 1, "regret": 1, "gap": 0}
    record |= {"band_holds": 1, "band_shrinks_to": 1, "traits": {"observation": "vector"}}
    curve = [(10, 1, 1), (20, 2, 1)][:seeds]
    results.records = dict.fromkeys(schedule([*OWN_SUITES, *PEER_SUITES], seeds), record | {"curve": curve})
    assert [build.__name__ for build in report.BLOCKS if report.NOT_RUN in build(results)] == []


def test_the_kept_runs_belong_to_the_suites():
    assert set(Results(KEPT).records) <= set(schedule([*OWN_SUITES, *PEER_SUITES], seeds=100))


def test_the_published_tables_are_those_of_the_kept_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("bench.report.draw_curves", lambda *_: None)
    page = Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))
    published = page.read_text()
    assert set(re.findall(r"<!-- (\w+) -->", published)) == {build.__name__ for build in report.BLOCKS}
    page.write_text(re.sub(r"(<!-- \w+ -->).*?(<!-- /)", r"\1\2", published, flags=re.S))
    report.write_report(Results(KEPT), tmp_path)
    assert page.read_text() == published
