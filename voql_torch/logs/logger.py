"""What a run writes for TensorBoard, and when. docs/tensorboard.md explains each tag."""

import os
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from statistics import fmean

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.errors import VOQLError, warn
from voql_torch.files import make_folder
from voql_torch.logs import history, summaries
from voql_torch.logs.animation import animation
from voql_torch.logs.budget import Job
from voql_torch.logs.events import EventFile, rewind
from voql_torch.logs.pictures import pictures
from voql_torch.logs.records import (
    WINDOW,
    Curves,
    EpisodeRecord,
    OnMetrics,
    PlanRecord,
    RunRecord,
    success_rate,
)
from voql_torch.logs.tracker import Tracker

INTERVAL, EARLY_INTERVAL, EARLY_STEPS = 500, 200, 2000
"""Means are written at the first episode's end after each multiple of the interval, in steps."""
PLAN_GROWTH = 1.1
"""An update is described once it has this many times the data of the last one described."""
BATCH_SECONDS = 0.2
"""Episodes that end sooner than this after a write wait for the next, which costs much less."""
ELUDER_POINTS = 50
SUMMARY, CHANGES = "run/summary", "run/changes"
KEPT = ("eval/mean_reward", "eval/std_reward", "plan/count", "plan/deployed", "values/greedy")
"""The tags that the run's summary is judged by."""


class Logger:
    """Writes a run's records to a folder, to a function that takes the scalars, or to both.

    Attributes:
        folder: where the events go. It is the one given, unless that holds another run's.
        curves: the whole run's points of the tags in `KEPT`.
        wants_summary: whether `learn` should end with one. `voql train` writes its own, after it evaluates.
    """

    def __init__(
        self, run: RunRecord, folder: str | os.PathLike[str] | None, on_metrics: OnMetrics | None = None
    ) -> None:
        self._run, self._start, self._began = run, run.status().steps, time.perf_counter()
        self._tracker = None if on_metrics is None else Tracker(on_metrics, self._start)
        self._file: EventFile | None = None
        self._waiting: list[tuple[int, dict[str, float]]] = []
        self._written, self._failed, self._report_due = self._began, False, False
        self.folder: Path | None = None
        past = self._remembered() if folder is None else self._open(folder)
        self._reached, self.wants_summary = past.reached, self.folder is not None
        self.curves: Curves = {tag: past.curves.get(tag, []) for tag in KEPT}

        self._returns, self._lengths = (
            deque(past.values(tag), WINDOW) for tag in ("rollout/ep_return", "rollout/ep_length")
        )
        reported = {step: bool(value) for step, value in past.curves.get("rollout/ep_success", [])}
        self._successes = deque(
            (reported.get(step) for step, _ in past.curves.get("rollout/ep_return", [])), WINDOW
        )
        self._regret = (past.values("regret/cumulative") or [0.0])[-1]
        self._switches = past.curves.get("switch/level", [])
        self._values: list[Mapping[str, float]] = []
        self._ended, self._planned = self._start, 0
        self._jobs = [Job(self._write_eluder, shares=(0.0025, 0.005), guess=0.005, essential=True)]
        if self.folder is not None:
            self._jobs = [
                Job(self._write_pictures, shares=(0.005, 0.01), guess=0.02, essential=True),
                *self._jobs,
                Job(self._write_animation, shares=(0.005, 0.02), guess=0.2, essential=False),
            ]

    def _open(self, folder: str | os.PathLike[str]) -> history.History:
        try:
            past = history.find_history(self._run, Path(folder).absolute(), self._start)
            self.folder = past.folder
            if not past.reached:
                make_folder(past.folder)
                self._file = EventFile(past.folder, self._start, past.reached)
                self._file.write([(0, history.description(self._run))])
        except (OSError, TypeError) as error:
            raise VOQLError(f"tensorboard_log must be a folder that can be written to: {error}") from error
        return past

    def _remembered(self) -> history.History:
        """With no folder, the running means go on from the checkpoint's episodes."""
        past, known = self._run.past, history.History(Path())
        if past is not None:
            for tag, values in (("rollout/ep_return", past.returns), ("rollout/ep_length", past.lengths)):
                known.curves[tag] = list(enumerate(values[-WINDOW:]))
        return known

    def episode(self, episode: EpisodeRecord) -> None:
        before, step = self._ended, episode.step
        self._ended = step
        self._returns.append(episode.total_reward)
        self._lengths.append(episode.length)
        self._successes.append(episode.success)
        self._values.append({**episode.start_values, "achieved": episode.discounted})
        values = {"rollout/ep_return": episode.total_reward, "rollout/ep_length": episode.length}
        if episode.success is not None:
            values["rollout/ep_success"] = float(episode.success)
        if episode.switch_level is not None:
            self._switches.append((step, episode.switch_level))
            values["switch/level"] = episode.switch_level
        if (regret := episode.regret) is not None:
            self._regret += regret
            values |= {"regret/episode": regret, "regret/cumulative": self._regret}
        self._waiting.append((step, values))
        interval = EARLY_INTERVAL if before < EARLY_STEPS else INTERVAL
        self._report_due |= not before or step // interval > before // interval
        if self._run.busy():
            return
        if self._report_due:
            self._report(final=False)
        elif self._tracker is not None or time.perf_counter() - self._written > BATCH_SECONDS:
            self._write()

    def evaluation(
        self, returns: Sequence[float], lengths: Sequence[int], success: float | None = None
    ) -> None:
        values = {
            "eval/mean_reward": float(np.mean(returns)),
            "eval/std_reward": float(np.std(returns)),
            "eval/mean_ep_length": fmean(lengths),
        }
        if success is not None:
            values["eval/success_rate"] = success
        self._waiting.append((self._run.status().steps, values))
        self._write()

    def summary(self, text: str) -> None:
        """How the run is going, for the text tab. TensorBoard shows the last one of each step."""
        self._reached.pop(SUMMARY, None)
        self._write([summaries.literal_text(SUMMARY, text)], self._run.status().steps)

    def flush(self) -> None:
        """Brings the means up to date, and whichever costly summaries the budget allows."""
        if self._ended > self._start:
            self._report(final=True)

    def close(self) -> None:
        """No file stays open between writes, so this only flushes."""
        self.flush()

    def snapshot(self) -> None:
        """Writes the pictures, the Eluder curve and the animation now, whatever they cost."""
        self._ended = self._run.status().steps
        self._report(final=True, forced=True)

    @cached_property
    def _plan(self) -> PlanRecord | None:
        """Made when a report first needs it, and dropped at the report's end."""
        return self._run.plan()

    def _report(self, final: bool, forced: bool = False) -> None:
        self._report_due = False
        try:
            self._write_means(final)
            for job in self._jobs if self._run.status().planned else ():
                if forced:
                    job.run(self._ended)
                else:
                    job.offer(self._ended, final)
        finally:
            vars(self).pop("_plan", None)

    def _write_means(self, final: bool) -> None:
        status, values = self._run.status(), {}
        if self._values:
            values = {f"values/{name}": fmean(v[name] for v in self._values) for name in self._values[0]} | {
                "rollout/ep_rew_mean": fmean(self._returns),
                "rollout/ep_len_mean": fmean(self._lengths),
                "switch/share": status.switch_share,
                "time/fps": (self._ended - self._start) / (time.perf_counter() - self._began),
                "plan/count": status.plans,
                **{f"plan/{name}": float(value) for name, value in status.assumptions.items()},
                "plan/buffer_steps": status.buffer_steps,
            }
            if (rate := success_rate(self._successes)) is not None:
                values["rollout/success_rate"] = rate
            self._values = []
        # Less data than before means that the agent has started afresh.
        self._planned *= status.planned >= self._planned
        if status.planned > self._planned * (1 if final else PLAN_GROWTH):
            self._planned = status.planned
            values |= {} if self._plan is None else _plan_scalars(self._plan)
        self._waiting.append((self._ended, values))
        self._write()

    def _write_pictures(self) -> None:
        if self._plan is not None:
            self._write(pictures(self._plan, self._switches, self._run.status().steps))

    def _write_animation(self) -> None:
        self._write(animation(self._run.film()))

    def _write_eluder(self) -> None:
        """With all the data, one calculation gives the whole curve, and fills in the steps since the last.

        The first part of a sample, or of what a full buffer kept, is not what the run had by then. So those
        give one point.
        """
        if (plan := self._plan) is None:
            return
        curve = plan.eluder()
        points = [(plan.step, curve[-1])]
        if plan.arrivals is not None:
            steps = np.linspace(0, plan.step, ELUDER_POINTS + 1).astype(int)
            places = np.unique(plan.arrivals.searchsorted(steps, "right")) - 1
            points = [(int(plan.arrivals[i]), curve[i]) for i in places if i >= 0]
        self._waiting += [(step, {"eluder/dimension": value}) for step, value in points if step > 0]
        self._write()

    def _write(self, latest: Iterable[Summary.Value] = (), at: int | None = None) -> None:
        """Writes the waiting scalars, and `latest` at this step or at the last episode's end."""
        waiting, self._waiting, self._written = self._waiting, [], time.perf_counter()
        for step, values in waiting:
            for tag in self.curves.keys() & values.keys():
                if not self.curves[tag] or self.curves[tag][-1][0] < step:
                    self.curves[tag].append((step, float(np.float32(values[tag]))))  # As the file has it.
        if self.folder is not None and not self._failed:
            points = [(step, summaries.scalars(values)) for step, values in waiting]
            self._write_events(self.folder, [*points, (self._ended if at is None else at, list(latest))])
        if self._tracker is not None:
            self._tracker.send(waiting)

    def _write_events(self, folder: Path, points: list[tuple[int, list[Summary.Value]]]) -> None:
        try:
            if self._file is None:
                # Not before there is something to write: loading a checkpoint to look at it costs no events.
                rewind(folder, self._start)
                self._file = EventFile(folder, self._start + 1, self._reached)
                if self._run.changes_text:
                    self._file.write(
                        [(self._start + 1, [summaries.literal_text(CHANGES, self._run.changes_text)])]
                    )
            self._file.write(points)
        except OSError as error:
            self._failed = True
            warn(f"cannot write the log in {self.folder} ({error.strerror}): logging stops here")


def _plan_scalars(plan: PlanRecord) -> dict[str, float]:
    return {
        "bonus/optimistic": plan.optimistic_bonus.mean(),
        "bonus/outer": plan.outer_bonus.mean(),
        "sigma/mean": plan.sigma.mean(),
        "sigma/min": plan.sigma.min(),
        "sigma/max": plan.sigma.max(),
        "plan/pairs": len(plan.sigma),
        **{f"plan/{name}": value for name, value in plan.measures.items()},
        **{f"loss/{name}": loss for name, loss in plan.losses.items()},
    }
