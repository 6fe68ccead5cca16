"""What the kept runs say of each task: VOQL's scores, its rivals', and who is ahead."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median

from bench.families import ENTRIES, FAMILY_OF
from bench.measure import STREAK
from bench.results import PEER_SUITES, Record, Results
from bench.suites import Run, runs_of

RIVAL_NAMES = {
    "ppo": "PPO",
    "dqn": "DQN",
    "ppo-rnd": "PPO + RND",
    "ppo-count": "PPO + counts",
    "recurrent-ppo": "RecurrentPPO",
    "maskable-ppo": "MaskablePPO",
    "ppo-cnn": "PPO with a CNN",
    "random-search": "Random search",
    "sac": "SAC",
    "sac-her": "SAC + HER",
    "dqn-her": "DQN + HER",
}
TIE = 0.02
"""Scaled scores that differ by less are level."""
TOP_UP = 1.1
"""A rival that had too little time runs again, for this multiple of VOQL's."""


@dataclass(frozen=True)
class Standing:
    """One method's runs of one task. Scores are in the task's units, and there is one for each seed."""

    task: str
    method: str
    records: list[Record]

    @property
    def last_scores(self) -> list[float]:
        return [record["final_return"] for record in self.records]

    @property
    def scores_at_budget(self) -> list[float]:
        """The first evaluation at or after VOQL's budget of steps, or the last of a shorter run."""
        budget = ENTRIES[self.task].budget
        return [
            next((score for steps, _, score in record["curve"] if steps >= budget), record["final_return"])
            for record in self.records
        ]

    @property
    def seconds(self) -> float:
        """The training time of the median run."""
        return median(record["curve"][-1][1] for record in self.records)

    @property
    def steps(self) -> float:
        return median(record["curve"][-1][0] for record in self.records)

    def to_solve(self, unit: str) -> float:
        """The median "steps" or "seconds". A run that was never solved counts as infinite."""
        values = (record[f"solved_{unit}"] for record in self.records)
        return median(math.inf if value is None else value for value in values)

    def scaled(self, scores: Sequence[float]) -> list[float]:
        return [ENTRIES[self.task].scale.of(score) for score in scores]

    @property
    def level(self) -> float:
        """The mean of the last scores, scaled."""
        return fmean(self.scaled(self.last_scores))


def own(results: Results, task: str) -> Standing | None:
    records = results.of(FAMILY_OF[task], task)
    return Standing(task, "VOQL", records) if records else None


def rivals(results: Results, task: str) -> list[Standing]:
    """The best comes first: that with the highest last score."""
    found = [
        Standing(task, name, records)
        for method, name in RIVAL_NAMES.items()
        if (records := results.of("rivals", task, method) or results.of("peers", task, method))
    ]
    return sorted(found, key=lambda rival: (-rival.level, rival.to_solve("steps"), -rival.steps))


def _stopped_once_solved(record: Record) -> bool:
    return record["solved_steps"] in [steps for steps, _, _ in record["curve"][-STREAK:]]


def with_enough_time(run: Run, results: Results) -> Run:
    """A rival's run, set to last at least as long as VOQL's median run of its task."""
    ours = own(results, run.row.task)
    seconds = max(run.row.settings.get("least_seconds", 0), 0 if ours is None else TOP_UP * ours.seconds)
    return Run(
        replace(run.row, settings={"least_seconds": seconds}, seconds=max(seconds, run.row.seconds)), run.seed
    )


def short_of_time(results: Results) -> Iterator[Run]:
    """The rivals' kept runs that ended sooner than VOQL's median run, each set to run for long enough."""
    for run in runs_of(PEER_SUITES):
        record, ours = results.rivals.get(run.name), own(results, run.row.task)
        if record and ours and record["curve"][-1][1] < ours.seconds and not _stopped_once_solved(record):
            yield with_enough_time(run, results)
