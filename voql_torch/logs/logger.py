"""What a run writes for TensorBoard, and when. docs/tensorboard.md explains each tag."""

import os
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.acting.episode import Episode
from voql_torch.core.heads import Head
from voql_torch.errors import VOQLError, warn
from voql_torch.files import make_folder
from voql_torch.logs import history, summaries
from voql_torch.logs.animation import animation
from voql_torch.logs.budget import Job
from voql_torch.logs.events import EventFile, rewind
from voql_torch.logs.measures import eluder_curve, plan_scalars
from voql_torch.logs.pictures import pictures
from voql_torch.shield import shielded

if TYPE_CHECKING:
    from voql_torch.training.callbacks import EpisodeSummary
    from voql_torch.training.evaluation import Evaluation
    from voql_torch.training.voql import VOQL

INTERVAL, EARLY_INTERVAL, EARLY_STEPS = 500, 200, 2000
"""Means are written at the first episode's end after each multiple of the interval, in steps."""
WINDOW = 100
"""The episodes in a running mean, as in Stable-Baselines3."""
PLAN_GROWTH = 1.1
"""A plan is described once it has this many times the data of the last one described."""
BATCH_SECONDS = 0.2
"""Episodes that end sooner than this after a write wait for the next, which costs much less."""
ELUDER_POINTS = 50
_VALUE_TAGS = [*(f"values/{head.name.lower()}" for head in list(Head)[:4]), "values/achieved"]


class Logger:
    """Reads the agent and never changes it.

    Args:
        loaded: whether the agent came from a checkpoint, and so may continue a log.

    Attributes:
        folder: where the events go. It is the one given, unless that holds another run's.
    """

    def __init__(self, agent: "VOQL", folder: str | os.PathLike[str], loaded: bool) -> None:
        self._agent, self._start, self._began = agent, agent.num_timesteps, time.perf_counter()
        self._file: EventFile | None = None
        self._waiting: list[tuple[int, dict[str, float]]] = []
        self._written, self._failed = self._began, False
        try:
            past = history.find_history(agent, Path(folder).absolute(), loaded)
            self.folder, self._reached = past.folder, past.reached
            if not past.reached:
                make_folder(self.folder)
                self._file = EventFile(self.folder, self._start, self._reached)
                self._file.write([(0, history.description(agent))])
        except (OSError, TypeError) as error:
            raise VOQLError(f"tensorboard_log must be a folder that can be written to: {error}") from error

        self._returns, self._lengths = (
            deque(past.values(tag), WINDOW) for tag in ("rollout/ep_return", "rollout/ep_length")
        )
        self._regret = (past.values("regret/cumulative") or [0.0])[-1]
        self._switches = past.curves.get("switch/level", [])
        self._values: list[list[float]] = []
        self._ended, self._planned = self._start, 0
        self._jobs = [
            Job(self._write_pictures, shares=(0.005, 0.01), guess=0.02, essential=True),
            Job(self._write_eluder, shares=(0.0025, 0.005), guess=0.005, essential=True),
            Job(lambda: self._write(animation(agent)), shares=(0.005, 0.02), guess=0.2, essential=False),
        ]

    def episode(self, summary: "EpisodeSummary", episode: Episode) -> None:
        # Its own last step, so that a vector's episodes which end together still have distinct steps.
        before, step = self._ended, episode.last_step + 1 - self._replayed()
        self._ended = step
        self._returns.append(summary.total_reward)
        self._lengths.append(summary.length)
        self._values.append([*episode.start_values.tolist(), episode.discounted])
        values = {"rollout/ep_return": summary.total_reward, "rollout/ep_length": summary.length}
        if summary.switch_level is not None:
            self._switches.append((step, summary.switch_level))
            values["switch/level"] = summary.switch_level
        if (regret := summary.regret) is not None:
            self._regret += regret
            values |= {"regret/episode": regret, "regret/cumulative": self._regret}
        self._waiting.append((step, values))
        interval = EARLY_INTERVAL if before < EARLY_STEPS else INTERVAL
        if not before or step // interval > before // interval:
            self._report(final=False)
        elif time.perf_counter() - self._written > BATCH_SECONDS:
            self._write()

    def evaluation(self, result: "Evaluation") -> None:
        values = {
            "eval/mean_reward": result.mean,
            "eval/std_reward": result.std,
            "eval/mean_ep_length": fmean(result.lengths),
        }
        self._waiting.append((self._agent.num_timesteps, values))
        self._write()

    @shielded
    def flush(self) -> None:
        """Brings the means up to date, and whichever costly summaries the budget allows."""
        if self._ended > self._start:
            self._report(final=True)

    def close(self) -> None:
        """No file stays open between writes, so this only flushes."""
        self.flush()

    @shielded
    def snapshot(self) -> None:
        """Writes the pictures, the Eluder curve and the animation now, whatever they cost."""
        self._ended = self._agent.num_timesteps
        self._write_means(final=True)
        if self._agent.learner.planner.extent.steps:
            for job in self._jobs:
                job.run(self._ended)

    def _report(self, final: bool) -> None:
        self._write_means(final)
        if self._agent.learner.planner.extent.steps:
            for job in self._jobs:
                job.offer(self._ended, final)

    def _write_means(self, final: bool) -> None:
        learner, values = self._agent.learner, {}
        if self._values:
            values = dict(zip(_VALUE_TAGS, map(fmean, zip(*self._values, strict=True)), strict=True)) | {
                "rollout/ep_rew_mean": fmean(self._returns),
                "rollout/ep_len_mean": fmean(self._lengths),
                "switch/share": learner.tally.switches / learner.tally.episodes,
                "time/fps": (self._ended - self._start) / (time.perf_counter() - self._began),
            }
            self._values = []
        if learner.planner.extent.steps > self._planned * (1 if final else PLAN_GROWTH):
            self._planned = learner.planner.extent.steps
            values |= plan_scalars(learner.planner)
        self._write(summaries.scalars(values))

    def _write_pictures(self) -> None:
        self._write(pictures(self._agent, self._switches))

    def _write_eluder(self) -> None:
        """One calculation gives the whole curve, so it also fills in the steps since the last one."""
        curve = eluder_curve(self._agent)[self._replayed() :]
        steps = np.unique(np.linspace(0, len(curve), ELUDER_POINTS + 1).astype(int))
        for step in steps[steps > self._reached.get("eluder/dimension", 0)].tolist():
            self._waiting.append((step, {"eluder/dimension": curve[step - 1]}))
        self._write()

    def _replayed(self) -> int:
        """How many of the store's steps came from `add_episode`."""
        return len(self._agent.learner.store.steps) - self._agent.num_timesteps

    def _write(self, latest: Iterable[Summary.Value] = ()) -> None:
        """Writes the waiting scalars, and `latest` at the last episode's end."""
        points = [(step, summaries.scalars(values)) for step, values in self._waiting]
        self._waiting, self._written = [], time.perf_counter()
        if self._failed:
            return
        try:
            if self._file is None:
                # Not before there is something to write: loading a checkpoint to look at it costs no events.
                rewind(self.folder, self._start)
                self._file = EventFile(self.folder, self._start + 1, self._reached)
            self._file.write([*points, (self._ended, list(latest))])
        except OSError as error:
            self._failed = True
            warn(f"cannot write the log in {self.folder} ({error.strerror}): logging stops here")
