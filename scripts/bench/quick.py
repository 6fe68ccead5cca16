"""The quick suite: short runs of tasks from every family, each scaled from random play to a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from bench.tasks import ALL_TASKS, Task

EVALUATIONS = 5
HELD_OUT = "held-out"
"""A family that runs only when it is named, as a last check of a change that was tuned on the rest."""


@dataclass(frozen=True)
class Entry:
    family: str
    steps: int
    episodes: int
    """In one evaluation."""
    random: float
    """The score of random actions, as `scripts/compare --random` measures it."""
    reference: float
    """The best score if that is known, or else that of a solved run, a dispatch rule or the demonstrator."""
    cut: int | None = None
    """Evaluation ends an episode here, long after a good policy has: the failures take most of the time."""

    def scaled(self, scores: Sequence[float]) -> float:
        """The mean of a run's evaluations, where random play is 0 and the reference 1."""
        return (fmean(scores) - self.random) / (self.reference - self.random)


SUITE = {
    "FrozenLake8x8": Entry("tables", 8_000, 40, 0.005, 0.91),
    "DeepSea-20": Entry("tables", 2_000, 1, -0.005, 0.99),
    "MountainCar": Entry("classics", 6_000, 10, -200, -100),
    "CartPole": Entry("classics", 8_000, 5, 22, 500),
    "KeyCorridor": Entry("grids", 4_000, 10, 0, 0.94, cut=60),
    "DoorKey-8x8": Entry("grids", 10_000, 10, 0, 0.97, cut=80),
    "MultiRoom-N4": Entry("grids", 25_000, 10, 0, 0.77),
    "FetchReach": Entry("goals", 1_500, 6, 0, 1),
    "Arm-7": Entry("goals", 6_000, 20, 0.015, 1),
    "PointMaze": Entry("control", 10_000, 10, 0.095, 1, cut=150),
    "ft06": Entry("end-scored", 10_000, 1, -96, -55),
    "RandomShops": Entry("end-scored", 10_000, 20, -93, -61.4),
    "Puzzle": Entry("end-scored", 8_000, 40, 0.125, 1),
    "RepeatPreviousEasy": Entry("memory", 6_000, 10, -0.5, 1),
    "MemoryS7": Entry("memory", 10_000, 20, 0.05, 0.97, cut=40),
    "DoorKey-8x8+noise": Entry("clutter", 15_000, 10, 0, 0.97, cut=80),
    "KeyCorridor+clock": Entry("clutter", 6_000, 10, 0, 0.94, cut=60),
    "Camera": Entry("camera", 5_000, 15, 0.056, 1, cut=25),
    "BabyAI-KeyCorridorS3R3+bot": Entry("demonstrations", 12_000, 10, 0, 0.82, cut=100),
    "MountainCar-x16": Entry("copies", 16_000, 10, -200, -100),
    "Tour": Entry(HELD_OUT, 6_000, 1, -5.77, -3.28),
    "RandomTours": Entry(HELD_OUT, 10_000, 50, -5.25, -2.82),
    "Knapsack": Entry(HELD_OUT, 6_000, 1, 76.1, 113),
    "RandomKnapsacks": Entry(HELD_OUT, 10_000, 50, 64.3, 97.3),
}
FAMILIES = list(dict.fromkeys(entry.family for entry in SUITE.values()))


@dataclass(frozen=True)
class Protocol:
    """How a task is run and evaluated. It is plain data, so that it can be sent to a worker."""

    name: str
    steps: int
    episodes: int
    evaluations: int = EVALUATIONS
    cut: int | None = None

    @classmethod
    def of(cls, name: str, steps: int | None = None) -> "Protocol":
        """The suite's. At other `steps`, or outside the suite, it has the benchmark's whole evaluations."""
        if name in SUITE and steps is None:
            return cls(name, SUITE[name].steps, SUITE[name].episodes, cut=SUITE[name].cut)
        return cls(name, steps or ALL_TASKS[name].budget, ALL_TASKS[name].episodes)

    @property
    def task(self) -> Task:
        return replace(ALL_TASKS[self.name], episodes=self.episodes)

    @property
    def marks(self) -> list[int]:
        """The steps after which it is evaluated."""
        return [self.steps * (index + 1) // self.evaluations for index in range(self.evaluations)]
