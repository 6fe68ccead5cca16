"""Most of these compare versions of a toy library, which pushes the car along its velocity or not at all."""

import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import compare
import pytest

from bench import sources
from bench.arguments import seed_list
from bench.curves import new_agent, random_score, run_curve
from bench.pool import Cache, Run
from bench.quick import SUITE, Protocol
from bench.results import Results
from bench.tasks import ALL_TASKS
from voql_envs import AddClock

ROOT = Path(__file__).parents[2]
TOY = """
import os, pathlib, time

SKILLED = False
HOME = pathlib.Path(os.environ["TOY_HOME"])
EpisodeSummary = None

def Config(skilled=SKILLED):
    return skilled

class VOQL:
    def __init__(self, env, config, seed, exact_regret):
        self.env, self.skilled, self.seed, self.num_timesteps = env, config, seed, 0

    def learn(self, steps, callback):
        print("an environment may print")
        with (HOME / "started").open("a") as log:
            log.write(f"{os.getpid()}\\n")
        if (HOME / f"die-{self.seed}").exists():
            os._exit(7)
        if (HOME / f"raise-{self.seed}").exists():
            raise RuntimeError("diverged")
        while (HOME / f"hang-{self.seed}").exists():
            time.sleep(0.02)
        self.num_timesteps = steps

    def predict(self, observations, state):
        return [2 * (velocity >= 0) if self.skilled else 1 for _, velocity in observations], None
"""
CAR = ["--tasks", "MountainCar", "--episodes", "1", "--workers", "1"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A repository whose one commit has the unskilled toy."""
    (tmp_path / "voql_torch").mkdir()
    (tmp_path / "voql_torch/__init__.py").write_text(TOY)
    for command in ("init", "add .", "-c user.name=a -c user.email=a@example.org commit -m toy"):
        subprocess.run(["git", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    for name in ("scripts", "envs"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.setattr(compare, "ROOT", tmp_path)
    monkeypatch.setenv("TOY_HOME", str(tmp_path))
    return tmp_path


def started(home):
    """The process of each run that has begun."""
    return (home / "started").read_text().split() if (home / "started").exists() else []


def teach(home):
    (home / "voql_torch/__init__.py").write_text(TOY.replace("SKILLED = False", "SKILLED = True"))


def overall(capsys):
    return re.search("^overall.*", capsys.readouterr().out, re.M)[0].split()


def test_a_better_tree_is_called_better_and_only_new_runs_are_done(home, capsys):
    teach(home)
    assert compare.main([*CAR, "--seeds", "0-1"]) == 0
    _, base, candidate, gain, *rest = overall(capsys)
    assert float(base) == 0 and 0.7 < float(candidate) == float(gain) < 1 and "BETTER" in rest
    assert (len(started(home)), len(set(started(home)))) == (4, 2)
    assert compare.main([*CAR, "--seeds", "1-2", "--base-seeds", "0-1"]) == 0
    assert len(started(home)) == 5
    # The commit's runs serve a working tree with the same content.
    (home / "voql_torch/__init__.py").write_text(TOY)
    capsys.readouterr()
    assert compare.main([*CAR, "--seeds", "0-1"]) == 0
    assert len(started(home)) == 5 and "BETTER" not in overall(capsys)


def test_settings_are_compared_on_the_same_code(home, capsys):
    teach(home)
    assert compare.main([*CAR, "--seeds", "0-1", "--set", "skilled=False"]) == 0
    assert "WORSE" in overall(capsys)


def test_the_benchmarks_runs_serve_as_the_candidate(home, capsys, monkeypatch):
    kept = Results(home)
    for seed in (1000, 1001):
        quick = {"scores": [-150] * 5, "steps": 6000, "seconds": 1}
        kept.add(f"classics/MountainCar/default/{seed}", {"quick": quick, "commit": "abc"})
    monkeypatch.setattr(compare, "Results", lambda _: kept)
    assert compare.main(["--benchmarked", "--tasks", "MountainCar", "--seeds", "0", "--workers", "1"]) == 0
    assert overall(capsys)[1:4] == ["0.000", "0.500", "+0.500"] and len(started(home)) == 1


def test_a_crashed_run_is_reported_stops_no_other_and_is_tried_again(home, capsys):
    faults = [home / "die-0", home / "raise-1"]
    for fault in faults:
        fault.touch()
    assert compare.main([*CAR, "--curves"]) == 1
    out, err = capsys.readouterr()
    assert "ended with code 7" in err and "RuntimeError: diverged" in err
    assert re.search("seed 2 +-200", out) and "lacks 2 of 3 runs: MountainCar/0 MountainCar/1" in out
    for fault in faults:
        fault.unlink()
    assert compare.main([*CAR, "--curves"]) == 0
    assert len(started(home)) == 5


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_comparison_ends_its_worker_and_keeps_its_finished_runs(home, how):
    (home / "hang-1").touch()
    code = f"import compare, pathlib; compare.ROOT = pathlib.Path({str(home)!r}); exit(compare.main())"
    # The worker holds this pipe open for as long as it lives.
    os.mkfifo(home / "alive")
    toy = home / "voql_torch/__init__.py"
    toy.write_text(TOY + 'if (HOME / "hang-1").exists(): ALIVE = open(HOME / "alive", "w")')
    command = [sys.executable, "-c", code, *CAR, "--curves"]
    with subprocess.Popen(command, cwd=ROOT / "scripts") as process, (home / "alive").open() as alive:
        while len(started(home)) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(how)
        assert alive.read() == ""
    assert process.returncode == (130 if how == signal.SIGTERM else -how)
    (home / "hang-1").unlink()
    assert compare.main([*CAR, "--curves"]) == 0
    assert len(started(home)) == 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--tasks MountainKar", "nearest is 'MountainCar'"),
        ("--base nowhere", "cannot read the commit 'nowhere'"),
        ("--curves --workers 1 --set skiled=1", "skiled"),
        ("--benchmarked --steps 100", "--benchmarked has only"),
        ("--seeds 2-1", "--seeds"),
        ("--families mazes", "grids"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(home, capsys, arguments, cause):
    with pytest.raises(SystemExit, match="2"):
        compare.main(arguments.split())
    assert cause in capsys.readouterr().err and not started(home)


def test_seeds_are_ranges_and_lists():
    assert seed_list("7,0-2,1") == [0, 1, 2, 7]


def test_all_that_decides_a_run_is_in_its_key_and_nothing_else(monkeypatch):
    run = Run(Path("a"), {"x": 1, "y": 2}, Protocol.of("DoorKey-8x8+noise"), 0)
    shorter = replace(run.protocol, steps=5)
    changes = [{"library": Path("b")}, {"settings": {"x": 1}}, {"seed": 1}, {"protocol": shorter}]
    assert len({run.key, *(replace(run, **change).key for change in changes)}) == 5
    assert replace(run, settings={"y": 2, "x": 1}).key == run.key
    task = run.protocol.task
    monkeypatch.setitem(ALL_TASKS, run.protocol.name, replace(task, threshold=0))
    assert replace(run).key == run.key
    monkeypatch.setitem(ALL_TASKS, run.protocol.name, replace(task, wrapper=AddClock))
    assert replace(run).key != run.key


def test_editing_an_environment_changes_only_its_own_tasks(monkeypatch):
    def digests():
        return {name: sources.task_digest(Protocol.of(name)) for name in SUITE}

    before, read = digests(), sources.inspect.getsource
    monkeypatch.setattr(
        sources.inspect, "getsource", lambda x: read(x).replace("_LONGEST = 10", "_LONGEST = 9")
    )
    assert [name for name, digest in digests().items() if digest != before[name]] == ["ft06", "RandomShops"]


def test_a_run_is_reserved_once_and_a_damaged_record_counts_as_missing(tmp_path):
    cache, run = Cache(tmp_path), Run(Path("a"), {}, Protocol.of("ft06"), 0)
    lock = cache.reserve(run)
    assert Cache(tmp_path).reserve(run) is None
    lock.release()
    assert Cache(tmp_path).reserve(run) is not None
    cache.put(run, {"scores": [1]})
    assert cache.get(run)["scores"] == [1]
    next(tmp_path.rglob("*.json")).write_text('{"sco')
    assert cache.get(run) is None


def test_a_curve_ends_with_the_score_of_an_agent_that_was_never_evaluated():
    protocol = Protocol("ft06", 144, 1, evaluations=2)
    agent, env = new_agent(protocol.task, {}, 0).learn(144), protocol.task.make().unwrapped
    observation, state, reward = env.reset()[0], None, 0
    while not reward:
        action, state = agent.predict(observation, state, action_masks=env.action_masks())
        observation, reward, *_ = env.step(action)
    record = run_curve(protocol, {}, 0)
    assert (len(record["scores"]), record["scores"][-1], record["steps"]) == (2, reward, 144)


@pytest.mark.parametrize("name", ["CartPole", "ft06", "Puzzle", "RepeatPreviousEasy", "Knapsack"])
def test_random_play_is_scaled_to_zero(name):
    assert SUITE[name].scaled([random_score(Protocol.of(name))]) == pytest.approx(0, abs=0.02)
