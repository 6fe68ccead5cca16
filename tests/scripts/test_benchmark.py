import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import benchmark
import pytest
from gymnasium.utils.env_checker import data_equivalence

from bench import demonstrations, figure, report, standings
from bench.curves import Switches, make_config, run_curve
from bench.families import ENTRIES, FAMILIES
from bench.learners import optimal_values, run_linear, run_regret, run_voql
from bench.measure import Meter
from bench.quick import SUITE, Protocol
from bench.results import PEER_SUITES, Results, source_commit
from bench.suites import OWN_SUITES, ROWS, VERY_LONG, in_order, runs_of
from bench.tasks import ALL_TASKS, DEMONSTRATED, NOISY, TASKS
from voql_torch import VOQLError

ROOT = Path(__file__).parents[2]
KEPT = ROOT / "scripts/bench"


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["benchmark.py", *arguments])
    return benchmark.main()


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """The pages, and no runs."""
    for folder in ("scripts/bench", "docs/images"):
        (tmp_path / folder).mkdir(parents=True)
    for page in report.PAGES:
        shutil.copy(ROOT / page, tmp_path / page)
    monkeypatch.setattr(benchmark, "ROOT", tmp_path)
    return tmp_path


def made_up(*curve, solved=None, commit="abc"):
    """A record whose evaluations are these (steps, seconds, score), and which was solved at one of them."""
    steps, seconds, _ = (None, None, None) if solved is None else curve[solved]
    record = {"solved_steps": steps, "solved_seconds": seconds, "final_return": curve[-1][2]}
    return record | {"curve": curve, "commit": commit}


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
        assert row.is_rival or make_config(row.settings)


def test_a_retired_setting_is_refused():
    with pytest.raises(FutureWarning):
        make_config({"table_scale": 1})


def test_each_tasks_run_can_reach_its_marks_and_its_threshold_is_on_its_scale():
    for name, entry in ENTRIES.items():
        assert max(*entry.marks, entry.least, SUITE[name].steps if name in SUITE else 0) <= entry.budget, name
        assert 0 < entry.scale.of(ALL_TASKS[name].threshold) <= 1, name


def test_first_seeds_go_first_and_the_very_long_runs_follow_one_another_from_the_start():
    runs = runs_of(OWN_SUITES)
    order, free_at, spans = in_order(runs), [0.0, 0.0], []
    assert sorted(run.name for run in order) == sorted(run.name for run in runs)
    assert [run.seed for run in order] == sorted(run.seed for run in runs)
    for run in order:
        start = min(free_at)
        free_at[free_at.index(start)] += run.row.seconds
        if run.row.seconds > VERY_LONG:
            spans.append((start, start + run.row.seconds))
    (first_start, first_end), (second_start, _) = spans
    assert (first_start, second_start) == (0, first_end)
    assert {run.seed for run in runs_of(["robots"], seeds=2)} == {1000, 1001}
    assert {run.name for run in runs} < {run.name for run in runs_of(OWN_SUITES, full=True)}


def test_a_run_stops_once_it_has_solved_the_cliff_and_replaces_an_older_version_only_when_told(
    checkout, monkeypatch, capsys
):
    kept, cliff = checkout / "scripts/bench", ["--only", "tables/Cliff", "--seeds", "1"]
    Results(kept).add("tables/Taxi/default/1000", made_up((10, 1, 8)))
    Results(kept).add("peers/CliffWalking/ppo/100", made_up((10, 1e-6, -200)))
    with pytest.raises(SystemExit, match="2"):
        command(monkeypatch, *cliff)
    assert "--anew" in capsys.readouterr().err and Results(kept).commit == "abc"
    assert command(monkeypatch, *cliff, "--anew") == 0
    (run,) = Results(kept).own.values()
    assert (run["final_return"], run["commit"]) == (-13, "unknown")
    assert run["solved_steps"] == run["curve"][-3][0]
    page = (checkout / "docs/benchmarks.md").read_text()
    assert "| CliffWalking | -13 | 4,500 | **VOQL** | 1/1 |" in page and "| Taxi |" not in page
    assert "less CPU time than VOQL:** PPO on CliffWalking." in page
    assert (checkout / "docs/images/families.png").exists()
    capsys.readouterr()
    command(monkeypatch, *cliff, "--anew", "--list")
    assert not capsys.readouterr().out.strip()


def test_a_stopped_benchmark_keeps_its_finished_runs_and_writes_its_page(checkout, monkeypatch):
    def one_run_and_a_signal(jobs, *_, **__):
        yield next(iter(jobs)), made_up((10, 1, 8))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(benchmark, "run_jobs", one_run_and_a_signal)
    monkeypatch.setattr(report, "write_report", report.write_pages)
    assert command(monkeypatch, "--only", "tables/Taxi") == 130
    assert "| Taxi | 7 | 30,000 | **VOQL** | 0/1 |" in (checkout / "docs/benchmarks.md").read_text()


def test_two_benchmarks_keep_each_other_s_runs_unless_their_versions_differ(tmp_path):
    first, second = Results(tmp_path), Results(tmp_path)
    first.add("tables/a/default/200", {"commit": "abc"})
    with pytest.raises(VOQLError, match="abc and def"):
        second.add("tables/b/default/200", {"commit": "def"})
    second.add("tables/b/default/200", {"commit": "abc"})
    second.add("peers/b/ppo/100", {})
    assert len(Results(tmp_path).records) == 3
    assert (tmp_path / "peers.jsonl").read_text() == '["peers/b/ppo/100",{}]\n'


def test_two_different_edits_of_one_commit_are_two_versions(tmp_path):
    (tmp_path / "voql_torch").mkdir()
    (source := tmp_path / "voql_torch/a.py").write_text("0")
    for arguments in ("init", "add .", "-c user.name=a -c user.email=a@example.org commit -m a"):
        subprocess.run(["git", *arguments.split()], cwd=tmp_path, check=True, capture_output=True)
    versions = []
    for text in "0120":
        source.write_text(text)
        versions.append(source_commit(tmp_path))
    assert len(set(versions)) == 3 and versions[0] == versions[-1]


def test_a_run_is_evaluated_at_its_marks_and_its_short_curve_is_a_comparisons():
    protocol = Protocol("DeepSea-20", 600, 1)
    record = run_voql(ALL_TASKS["DeepSea-20"], 800, {}, 0, marks=[140], least=700, quick=protocol)
    assert {140, 700} <= {steps for steps, _, _ in record["curve"]}
    assert record["quick"]["scores"] == run_curve(protocol, {}, 0)["scores"]
    assert record["quick"]["steps"] == 600


def test_only_exploring_episodes_in_the_last_fifth_count_as_late():
    switches = Switches()
    for steps, trial, level in [
        (80, False, 0),
        (85, True, None),
        (90, False, 0),
        (95, False, None),
        (100, False, None),
    ]:
        switches(None, SimpleNamespace(steps=steps, trial=trial, switch_level=level))
    assert switches.late_share(100) == pytest.approx(1 / 3)
    assert switches.late_share(200) is None


def test_a_try_prints_its_curve_and_keeps_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "ROOT", tmp_path)
    command(
        monkeypatch, "--try", "DeepSea-20", "--steps", "200", "--every", "100", "--set", "bonus=elliptical"
    )
    assert {"100", "200"} <= set(re.findall(r"(\d+) steps", capsys.readouterr().out))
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


def test_regret_before_the_treasure_is_found_is_the_best_return_in_each_episode():
    best = NOISY["Stochastic DeepSea-15"].make().unwrapped.model.optimal_return()
    assert run_regret("Stochastic DeepSea-15", 3, {}, 0)["regret"] == pytest.approx(3 * best, rel=0.1)


def test_the_discounted_optimum_of_deep_sea_is_its_prize_less_its_costs():
    env = ALL_TASKS["DeepSea-20"].make().unwrapped
    env.reset(seed=0)
    expected = 0.9**19 - sum(0.9**step * 0.01 / 20 for step in range(20))
    assert optimal_values(env.model, 0.9)[env.state] == pytest.approx(expected)


def test_the_linear_mdps_regret_is_that_of_the_named_agent():
    default, paper = (
        run_linear(agent, {}, 0, episodes=10)["regret"] for agent in ("Config()", "Config.paper()")
    )
    assert 0 < default != paper > 0


@pytest.fixture
def shops(tmp_path):
    """On ft06 random search is the best rival at the budget, and MaskablePPO later. The puzzle has none."""
    results = Results(tmp_path)
    for seed, score in enumerate((-63, -65, -67)):
        results.add(f"optimisation/ft06/default/{1000 + seed}", made_up((20_000, 30, score)))
    results.add("optimisation/Puzzle/default/1000", made_up((20_000, 30, 1)))
    results.add("rivals/ft06/maskable-ppo/100", made_up((20_000, 5, -100), (200_000, 50, -55)))
    results.add("rivals/ft06/random-search/100", made_up((20_000, 1, -75.5)))
    return results


def test_the_figure_compares_like_with_like(shops):
    matched, alone = figure.groups(shops)
    assert [estimate.value for estimate in matched.estimates] == pytest.approx([31 / 41, 0.5, 1])
    assert matched.estimates[0].low < 31 / 41 < matched.estimates[0].high
    assert (matched.tasks, alone.tasks, [estimate.value for estimate in alone.estimates]) == (1, 1, [1])


def test_the_losses_are_those_of_the_runs(shops):
    *lines, unrun = report.losses(shops).splitlines()
    assert "RandomShops" in unrun and "ft06" not in unrun
    assert lines == [
        "- **Most seeds end below the threshold** on ft06.",
        "- **A rival ends its run with a higher score** on ft06 (MaskablePPO).",
    ]


def test_a_rival_with_less_time_is_topped_up_unless_it_stopped_because_it_had_solved_the_task(shops):
    curve = [(steps, steps / 100, -55) for steps in (100, 200, 300, 400)]
    shops.add("rivals/ft06/maskable-ppo/101", made_up(*curve[:3], solved=0))
    (run,) = standings.short_of_time(shops)
    topped_up = benchmark.chosen_runs(
        benchmark.make_parser().parse_args(["--top-up", "--only", "ft06"]), shops, ""
    )
    assert [each.name for each in topped_up] == [run.name, "rivals/ft06/random-search/101"]
    assert run.name == "rivals/ft06/random-search/100" and run.row.settings["least_seconds"] > 30
    shops.add("rivals/ft06/maskable-ppo/101", made_up(*curve, solved=0))
    assert len(list(standings.short_of_time(shops))) == 2


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_result_for_every_row_leaves_no_cell_unrun(seeds, tmp_path):
    results, short = Results(tmp_path), {"scores": [1, 1]}
    record = made_up((10, 1, 1), (20, 2, 1), solved=0) | short | {"quick": short, "late_switches": 0.5}
    record |= {"regret": 1, "band_holds": 1, "band_shrinks_to": 1}
    results.own = {run.name: record for run in runs_of(OWN_SUITES, seeds, full=True)}
    results.rivals = {run.name: record for run in runs_of(PEER_SUITES, seeds)}
    unrun = [
        name for name, build in report.PAGES["docs/benchmarks.md"].items() if report.NOT_RUN in build(results)
    ]
    assert unrun == []
    assert {group.family for group in figure.groups(results)} == FAMILIES.keys() == figure.TITLES.keys()


def test_the_kept_runs_belong_to_the_rows():
    assert {name.rpartition("/")[0] for name in Results(KEPT).records} <= {row.name for row in ROWS}


def test_the_published_figures_are_those_of_the_kept_runs(checkout):
    for name, blocks in report.PAGES.items():
        published = (ROOT / name).read_text()
        assert set(re.findall(r"<!-- ([\w-]+) -->", published)) == blocks.keys()
        (checkout / name).write_text(re.sub(r"(<!-- [\w-]+ -->).*?(<!-- /)", r"\1\2", published, flags=re.S))
    report.write_pages(Results(KEPT), checkout)
    for name in report.PAGES:
        assert (checkout / name).read_text() == (ROOT / name).read_text()


def test_a_page_without_its_markers_is_refused(checkout):
    (checkout / "README.md").write_text("# A new README")
    with pytest.raises(VOQLError, match="needs the lines <!-- headlines -->"):
        report.write_pages(Results(KEPT), checkout)
