"""What a run writes for TensorBoard, and when. docs/tensorboard.md explains each tag."""

import os
import time
from collections import deque
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.agent.episode import Episode
from voql_torch.core.heads import Head
from voql_torch.errors import VOQLError
from voql_torch.logs import history, summaries
from voql_torch.logs.animation import animation
from voql_torch.logs.budget import Job
from voql_torch.logs.events import EventFile, rewind
from voql_torch.logs.measures import eluder_curve, plan_scalars
from voql_torch.logs.pictures import pictures

if TYPE_CHECKING:
    from voql_torch.training.callbacks import EpisodeSummary
    from voql_torch.training.evaluation import Evaluation
    from voql_torch.training.voql import VOQL

INTERVAL = 200
"""Means are written at the first episode's end after each multiple of this many steps."""
WINDOW = 100
"""The episodes in a running mean, as in Stable-Baselines3."""
PLAN_GROWTH = 1.1
"""A plan is described once it has this many times the data of the last one described."""
ELUDER_POINTS = 50
_VALUE_TAGS = [*(f"values/{head.name.lower()}" for head in list(Head)[:4]), "values/achieved"]


class Logger:
    """Reads the agent and never changes it.

    Args:
        loaded: whether the agent came from a checkpoint, as one that has taken steps must have.

    Attributes:
        folder: where the events go. It is the one given, unless that holds another run's.
    """

    def __init__(self, agent: "VOQL", folder: str | os.PathLike[str], loaded: bool = False) -> None:
        self._agent, self._start, self._began = agent, agent.num_timesteps, time.perf_counter()
        self._file: EventFile | None = None
        try:
            past = history.find_history(agent, Path(folder).absolute(), loaded or self._start > 0)
            self.folder, self._reached = past.folder, past.reached
            if not past.reached:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._file = EventFile(self.folder, self._start, self._reached)
                self._write(0, history.description(agent))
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
            Job(self._write_pictures, share=0.01, guess=0.0),
            Job(self._write_eluder, share=0.01, guess=0.0, linear=True),
            Job(lambda: self._write(self._ended, animation(agent)), share=0.02, guess=0.15),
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
        self._write(step, summaries.scalars(values))
        if not before or step // INTERVAL > before // INTERVAL:
            self._report(final=False)

    def evaluation(self, result: "Evaluation") -> None:
        values = {
            "eval/mean_reward": result.mean,
            "eval/std_reward": result.std,
            "eval/mean_ep_length": fmean(result.lengths),
        }
        self._write(self._agent.num_timesteps, summaries.scalars(values))

    def flush(self) -> None:
        """Brings the means up to date, and whichever costly summaries the budget allows."""
        if self._ended > self._start:
            self._report(final=True)

    def close(self) -> None:
        """No file stays open between writes, so this only flushes."""
        self.flush()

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
        self._write(self._ended, summaries.scalars(values))

    def _write_pictures(self) -> None:
        self._write(self._ended, pictures(self._agent, self._switches))

    def _write_eluder(self) -> None:
        """One calculation gives the whole curve, so it also fills in the steps since the last one."""
        curve = eluder_curve(self._agent)[self._replayed() :]
        steps = np.unique(np.linspace(0, len(curve), ELUDER_POINTS + 1).astype(int))
        for step in steps[steps > self._reached.get("eluder/dimension", 0)].tolist():
            self._write(step, summaries.scalars({"eluder/dimension": curve[step - 1]}))

    def _replayed(self) -> int:
        """How many of the store's steps came from `add_episode`."""
        return len(self._agent.learner.store.steps) - self._agent.num_timesteps

    def _write(self, step: int, values: list[Summary.Value]) -> None:
        if self._file is None:
            # Not before there is something to write: loading an old checkpoint to look at it costs no events.
            rewind(self.folder, self._start)
            self._file = EventFile(self.folder, self._start + 1, self._reached)
        self._file.write(step, values)
