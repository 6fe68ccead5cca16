import re
import shutil
from pathlib import Path

import pytest

from bench.learners import optimal_values, run_regret, run_voql
from bench.measure import Meter
from bench.report import write_report
from bench.results import Results
from bench.suites import SUITES, jobs
from bench.tasks import NOISY, TASKS

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "scripts/bench/results.jsonl"


def test_a_task_is_solved_at_the_first_of_three_good_evaluations_in_a_row():
    meter = Meter(TASKS["CliffWalking"], TASKS["CliffWalking"].make)
    scores = [-13, -13, -15, -13, -13]
    meter.curve = [(100 * i, float(i), score) for i, score in enumerate(scores)]
    assert meter.result()["solved_steps"] is None
    meter.curve.append((500, 5.0, -13))
    assert (meter.result()["solved_steps"], meter.result()["solved_seconds"]) == (300, 3.0)


def test_a_run_solves_the_cliff_and_is_kept(tmp_path):
    record = run_voql(TASKS["CliffWalking"], {}, 0, 1, 5000)
    assert record["final_return"] == -13
    Results(tmp_path / "results").add("voql/CliffWalking/voql/0", record)
    (kept,) = Results(tmp_path / "results").of("voql", "CliffWalking", "voql")
    assert kept["solved_steps"] == record["solved_steps"] < 5000


def test_regret_before_the_treasure_is_found_is_nearly_one_an_episode():
    record = run_regret("DeepSea-20", {}, 0, episodes=3)
    assert 2.97 <= record["regret"] <= 3


def test_the_discounted_optimum_of_deep_sea_is_its_prize_less_its_costs():
    env = NOISY["DeepSea-20"].make().unwrapped
    env.reset(seed=0)
    expected = 0.9**19 - sum(0.9**step * 0.01 / 20 for step in range(20))
    assert optimal_values(env.model, 0.9)[env.state] == pytest.approx(expected)


def test_the_kept_runs_belong_to_the_suites():
    assert set(Results(RESULTS).records) <= {name for suite in SUITES for name in jobs(suite)}


def test_the_published_tables_are_those_of_the_kept_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("bench.report.draw_curves", lambda *_: None)
    page = Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))
    published = page.read_text()
    page.write_text(re.sub(r"^\|.*\n", "", published, flags=re.M))
    write_report(Results(RESULTS), tmp_path)
    assert page.read_text() == published
