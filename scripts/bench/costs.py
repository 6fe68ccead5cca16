"""How time and memory grow, where the time goes, and what a second thread or a vector brings."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import torch

from bench.measure import Meter, peak_mb
from bench.tasks import Task
from voql_torch import VOQL, Config, EpisodeSummary
from voql_torch.acting.explorer import Explorer
from voql_torch.acting.quick import QuickPlan
from voql_torch.features.training import descend
from voql_torch.planning import lessons
from voql_torch.planning.planner import Planner

MODES = {
    "one thread": (1, 1, Config()),
    "two threads": (2, 1, Config()),
    "a vector of 8": (1, 8, Config()),
    "a vector of 8, with `replay_ratio=8`": (1, 8, Config(replay_ratio=8)),
}
"""Threads, environments and settings."""


def run_growth(task: Task, marks: Sequence[int], seed: int) -> dict[str, Any]:
    """One run, with its steps, seconds, return and peak memory at each mark, and its checkpoint's size."""
    agent, meter, rows = VOQL(task.make(), seed=seed), Meter(task, task.make), []
    for mark in marks:
        agent.learn(mark - agent.num_timesteps)
        meter.record(mark, agent.predict, whole=True)
        rows.append([*meter.curve[-1], peak_mb()])
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder) / "agent.safetensors")
        return {"marks": rows, "checkpoint_mb": path.stat().st_size / 2**20, "saving_peak_mb": peak_mb()}


def run_profile(task: Task, steps: int, seed: int) -> dict[str, Any]:
    """The seconds of each part of a run, and of the same run when it acts through torch alone."""
    seconds, env = Counter[str](), task.make()
    last_call: list[Any] = []
    gradient_steps = 0

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **keywords)
            seconds[name] += time.process_time() - start  # type: ignore[assignment]
            return result

        return call

    def counted_descend(*arguments: Any) -> Any:
        nonlocal gradient_steps
        last_call[:], gradient_steps = arguments, gradient_steps + len(arguments[3])
        return descend(*arguments)

    agent = VOQL(env, seed=seed)
    parts = [
        (env, "step", "environment"),
        (env, "reset", "environment"),
        (Explorer, "act", "acting"),
        (lessons.Teacher, "lesson", "targets"),
        (Planner, "replan", "planning"),
    ]
    with ExitStack() as stack:
        for owner, method, name in parts:
            stack.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        stack.enter_context(patch.object(lessons, "descend", timed("gradients", counted_descend)))
        timed("total", agent.learn)(steps)
    with patch.object(QuickPlan, "covers", return_value=False):
        timed("total in torch", VOQL(task.make(), seed=seed).learn)(steps)

    from torch.utils.flop_counter import FlopCounterMode

    with FlopCounterMode(display=False) as counter:
        descend(*last_call)
    flops = counter.get_total_flops() / len(last_call[3]) * gradient_steps
    return dict(seconds) | {"gflops": flops / seconds["gradients"] / 1e9, "machine_gflops": _machine_gflops()}


def _machine_gflops() -> float:
    """In a large float32 product."""
    square, times = torch.randn(1024, 1024), []
    for _ in range(10):
        start = time.process_time()
        torch.mm(square, square)
        times.append(time.process_time() - start)
    return 2 * 1024**3 / min(times) / 1e9


def run_parallel(task: Task, seed: int, most: int) -> dict[str, Any]:
    """Steps to solve, and steps a second by the wall clock, in each of `MODES`. It needs two idle cores."""
    return {mode: _run_mode(task, seed, most, *setup) for mode, setup in MODES.items()}


def _run_mode(task: Task, seed: int, most: int, threads: int, copies: int, config: Config) -> dict[str, Any]:
    torch.set_num_threads(threads)
    env = task.make() if copies == 1 else gym.vector.SyncVectorEnv([task.make] * copies)
    agent = VOQL(env, config, seed=seed)
    meter, paces = Meter(task, task.make, time.perf_counter), list[float]()

    def watch(agent: VOQL, _: EpisodeSummary) -> bool:
        mark = not paces and agent.num_timesteps >= task.budget
        if mark or agent.num_timesteps >= meter.due:
            meter.record(agent.num_timesteps, agent.predict)
        if mark:
            paces.append(meter.curve[-1][0] / meter.curve[-1][1])
        return bool(paces) and meter.solved_at() is not None

    agent.learn(most, callback=watch)
    return {"solved_steps": meter.result()["solved_steps"], "steps_per_second": paces[0]}
