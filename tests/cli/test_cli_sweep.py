import csv
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import psutil
import pytest
from distributed import LocalCluster
from fixtures.command import QUICK, checkpoint_of, voql, voql_json, voql_process
from fixtures.troubled import TROUBLED, pid_in
from PIL import Image

from voql_torch import VOQL, Config
from voql_torch.logs.events import read_scalars
from voql_torch.runs.folder import RunFolder

SWEEP = ("--steps", 60, "--out", "s", *QUICK)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_as_alone(folder):
    alone = voql_json("train", "--config", Path(folder, "config.toml"), "--quiet")["run"]
    assert checkpoint_of(folder) == checkpoint_of(alone)
    assert read_scalars(folder)["rollout/ep_return"] == read_scalars(alone)["rollout/ep_return"]


def test_every_combination_runs_once_and_more_steps_extend_it(capsys):
    words = ("sweep", "voql/DeepSea-v0", *SWEEP, "--horizon", 3, "--seeds", "1-2")
    words += ("--vary", "preset=default,lsvi_ucb", "--vary", "env_args.size=3,4")
    finished = voql_json(*words)["finished"]
    assert set(finished) == {
        f"voql-DeepSea-v0,size={size}/preset={preset}/seed-{seed}"
        for size in (3, 4)
        for preset in ("default", "lsvi_ucb")
        for seed in (1, 2)
    }
    folder = RunFolder("s/voql-DeepSea-v0,size=4/preset=lsvi_ucb/seed-2")
    settings = folder.settings()
    assert (settings.env_args, settings.seed, settings.agent) == ({"size": 4}, 2, Config.lsvi_ucb(horizon=3))

    written = {path: path.stat().st_mtime_ns for path in Path("s").rglob("*")}
    assert voql(*words) == 0
    assert "8 of 8 runs are finished" in capsys.readouterr().out
    assert voql(*words, "--horizon", 2) == 2
    assert "horizon = 3, not 2" in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in Path("s").rglob("*")} == written

    longer = voql_json(*words, "--seeds", 2, "--steps", 90)["finished"]
    assert [result["steps"] for result in longer.values()] == [90] * 4
    assert_same_as_alone(folder.path)


def test_failed_runs_stop_no_others_and_resume_next_time():
    words = ("sweep", "Missing-v0", TROUBLED, "trouble=SIGKILL", "marker=marker", *SWEEP)
    words += ("--seeds", 0, 1, "--workers", 1, "--checkpoint-seconds", 0)
    broken = "fixtures.troubled-Troubled-v0,marker=marker,trouble=SIGKILL/base/seed-0"
    first = voql_json(*words, code=1)
    assert list(first["finished"]) == [broken.replace("seed-0", "seed-1")]
    assert "killed by signal 9" in first["failed"][broken]
    assert "no environment 'Missing-v0'" in Path("s/Missing-v0/base/seed-1/error.txt").read_text()

    assert broken in voql_json(*words, code=1)["finished"]
    assert not Path("s", broken, "error.txt").exists()
    assert len(list(Path("s", broken).glob("events.*"))) == 2, "it began again, and did not resume"
    assert_same_as_alone(Path("s", broken))


def test_a_stopped_sweep_lets_its_runs_save():
    words = ("sweep", TROUBLED, "trouble=wait", "marker=marker", *SWEEP, "--seeds", 0, "--steps", 1e5)
    process = voql_process(*words)
    pid_in(Path("marker"))
    process.terminate()
    Path("marker.go").touch()
    process.join()
    (saved,) = Path("s").rglob("checkpoint.safetensors")
    assert process.exitcode == 143
    assert 25 <= VOQL.load(saved).num_timesteps < 1e5
    assert RunFolder(saved.parent).result() is None


def test_a_dask_cluster_sends_runs_back_and_survives_a_killed_worker(tmp_path):
    marker = tmp_path / "marker"
    words = ("sweep", TROUBLED, "trouble=wait", f"marker={marker}", *SWEEP, "--seeds", "0-2")

    def kill_the_waiting_jobs_worker():
        job = psutil.Process(pid_in(marker))
        try:
            (worker,) = {process.pid for process in job.parents()} & workers
            psutil.Process(worker).kill()
        finally:
            marker.with_suffix(".go").touch()

    # The workers start in another folder, where the sweep's relative --out would be a different one.
    (tmp_path / "elsewhere").mkdir()
    os.chdir("elsewhere")
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path / "dask"),
        ) as cluster,
        ThreadPoolExecutor() as threads,
    ):
        os.chdir(tmp_path)
        workers = {nanny.pid for nanny in cluster.workers.values()}
        sockets = [c for pid in (os.getpid(), *workers) for c in psutil.Process(pid).net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        killing = threads.submit(kill_the_waiting_jobs_worker)
        first = voql_json(*words, "--scheduler", cluster.scheduler_address)
        killing.result()
        longer = voql_json(*words, "--scheduler", cluster.scheduler_address, "--steps", 80, "--seeds", 0)
    assert [result["steps"] for result in first["finished"].values()] == [60] * 3
    assert [result["steps"] for result in longer["finished"].values()] == [80]
    assert not (tmp_path / "elsewhere" / "s").exists()
    for name in first["finished"]:
        assert_same_as_alone(Path("s", name))


def test_a_scheduler_that_does_not_answer_gets_one_line(capsys):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        unused.bind(("127.0.0.1", 0))
        assert voql("sweep", TROUBLED, "--scheduler", f"127.0.0.1:{unused.getsockname()[1]}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot reach a Dask scheduler" in line


def test_the_plot_and_its_table_summarise_the_seeds():
    for bonus, seeds in (("elliptical", 4), ("ensemble", 1)):
        for seed in range(seeds):
            words = ("voql/RiverSwim-v0", "states=3", "horizon=5", "--bonus", bonus, "--seed", seed, *QUICK)
            voql_json("train", *words, "--steps", 50 + 10 * seed, "--out", f"s/{bonus}/{seed}")
    VOQL(TROUBLED, seed=0, tensorboard_log="s/library/0").learn(20)
    assert voql("plot", "s", "s/elliptical") == 0
    with Image.open("s/curves.png") as picture:
        assert picture.format == "PNG"
    rows = list(csv.DictReader(Path("s/curves.csv").read_text().splitlines()))
    assert {(row["env"], row["settings"], row["runs"]) for row in rows} == {
        ("voql/RiverSwim-v0 horizon=5 states=3", "default", "4"),
        ("voql/RiverSwim-v0 horizon=5 states=3", "default bonus=ensemble", "1"),
        ("other runs", "s/library", "1"),
    }
    last = [row for row in rows if (row["settings"], row["metric"]) == ("default", "cumulative regret")][-1]
    regrets = sorted(dict(read_scalars(f"s/elliptical/{seed}")["regret/cumulative"])[50] for seed in range(4))
    assert last["step"] == "50"
    assert float(last["iqm"]) == pytest.approx((regrets[1] + regrets[2]) / 2)
    assert (
        regrets[0] - 1e-6
        <= float(last["low"])
        < float(last["iqm"])
        < float(last["high"])
        <= regrets[3] + 1e-6
    )
