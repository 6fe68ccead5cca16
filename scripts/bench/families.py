"""The benchmark's tasks by family: how long VOQL runs on each, on how many seeds, and how it is scaled."""

from dataclasses import dataclass
from typing import NamedTuple

from bench.quick import SUITE


class Seeds(NamedTuple):
    default: int
    full: int
    """With `--full`."""


class Scale(NamedTuple):
    low: float
    """The score of random actions, or of doing nothing where that is higher. Most robots have 0."""
    high: float
    """The best score if that is known, or else that of a solved run, a dispatch rule or the demonstrator."""

    def of(self, score: float) -> float:
        """Below `low` all scores are 0: there a task's units say only how costly its mistakes are."""
        return max(0.0, (score - self.low) / (self.high - self.low))


@dataclass(frozen=True)
class Entry:
    budget: int
    """A run ends after this many steps, or once it has solved the task."""
    seconds: int
    """The CPU time expected of a run, with its evaluations, on a busy 2.6 GHz Xeon. It orders the runs."""
    seeds: Seeds
    scale: Scale
    least: int = 0
    """It does not stop before this many steps, even if the task is solved."""
    marks: tuple[int, ...] = ()
    """It is also evaluated after these numbers of steps."""


def _whole(budget: int, seconds: int, seeds: Seeds, scale: Scale) -> Entry:
    return Entry(budget, seconds, seeds, scale, least=budget)


def _quick(name: str) -> Scale:
    return Scale(SUITE[name].random, SUITE[name].reference)


FIVE, THREE, TWO, ONE = Seeds(5, 5), Seeds(3, 3), Seeds(2, 3), Seeds(1, 1)
THREE_OR_FIVE, NONE_OR_TWO, NONE_OR_ONE = Seeds(3, 5), Seeds(0, 2), Seeds(0, 1)
SUCCESS, CONTROL, GRID, GUESS = Scale(0, 1), Scale(0, 1000), _quick("DoorKey-8x8"), Scale(-0.5, 1)
CAR, ROOMS, SEA = _quick("MountainCar"), _quick("MultiRoom-N4"), _quick("DeepSea-20")

FAMILIES = {
    "tables": {
        "FrozenLake": Entry(6_000, 7, TWO, Scale(0.01, 0.74)),
        "FrozenLake8x8": Entry(30_000, 16, TWO, _quick("FrozenLake8x8")),
        "CliffWalking": Entry(4_500, 2, TWO, Scale(-200, -13)),
        "Taxi": Entry(30_000, 6, TWO, Scale(-200, 7.9)),
        "DeepSea-20": Entry(9_000, 2, TWO, SEA),
        "DeepSea-50": Entry(30_000, 6, TWO, SEA),
        "DeepSea-30-box": Entry(30_000, 3, TWO, SEA),
    },
    "classics": {
        "MountainCar": Entry(15_000, 11, THREE, CAR),
        "Acrobot": Entry(18_000, 9, TWO, Scale(-500, -80)),
        "CartPole": _whole(15_000, 19, FIVE, _quick("CartPole")),
        "MountainCarContinuous": Entry(30_000, 18, NONE_OR_TWO, Scale(0, 95)),
    },
    "grids": {
        "DoorKey-5x5": Entry(7_500, 8, TWO, Scale(0.05, 0.97)),
        "DoorKey-6x6": Entry(24_000, 11, NONE_OR_TWO, GRID),
        "KeyCorridor": Entry(12_000, 14, TWO, _quick("KeyCorridor")),
        "DoorKey-8x8": Entry(40_000, 30, THREE_OR_FIVE, GRID, least=15_000),
        "MultiRoom-N4": Entry(60_000, 62, THREE_OR_FIVE, ROOMS, least=25_000),
        "KeyCorridorS3R3": Entry(120_000, 170, Seeds(2, 3), Scale(0, 0.92), marks=(80_000,)),
        "LavaGapS7": Entry(30_000, 35, NONE_OR_TWO, Scale(0.02, 0.95)),
        "MultiRoom-N6": Entry(250_000, 220, NONE_OR_ONE, Scale(0, 0.6)),
        "DoorKey-16x16": Entry(300_000, 330, NONE_OR_ONE, GRID),
    },
    "robots": {
        "FetchReach": Entry(9_000, 16, FIVE, SUCCESS, least=3_000),
        "15 bits": Entry(9_000, 7, TWO, SUCCESS),
        "Arm-7": Entry(30_000, 45, TWO, _quick("Arm-7")),
        "Putt": Entry(24_000, 40, NONE_OR_TWO, SUCCESS),
        "Arm-20": Entry(45_000, 80, NONE_OR_TWO, SUCCESS),
        "parking": Entry(15_000, 290, ONE, SUCCESS),
        "FetchPush": Entry(200_000, 690, ONE, SUCCESS),
        "FetchPickAndPlace": Entry(400_000, 1400, ONE, SUCCESS),
    },
    "control": {
        "PointMaze": Entry(40_000, 40, Seeds(2, 3), _quick("PointMaze")),
        "ball_in_cup-catch": Entry(60_000, 95, Seeds(1, 2), CONTROL),
        "reacher-easy": Entry(100_000, 210, NONE_OR_ONE, CONTROL),
        "finger-spin": Entry(100_000, 210, NONE_OR_ONE, CONTROL),
        "cartpole-swingup_sparse": Entry(100_000, 180, NONE_OR_ONE, CONTROL),
    },
    "games": {"Breakout": Entry(240_000, 290, NONE_OR_ONE, Scale(0.4, 16))},
    "optimisation": {
        "ft06": _whole(20_000, 21, FIVE, _quick("ft06")),
        "RandomShops": _whole(20_000, 31, FIVE, _quick("RandomShops")),
        "Puzzle": _whole(20_000, 26, TWO, _quick("Puzzle")),
    },
    "held-out": {
        name: _whole(20_000, 22, Seeds(2, 2), _quick(name))
        for name in ("Tour", "RandomTours", "Knapsack", "RandomKnapsacks")
    },
    "memory": {
        "RepeatPreviousEasy": _whole(10_000, 15, THREE, GUESS),
        "RepeatFirstEasy": _whole(10_000, 15, THREE, GUESS),
        "PositionOnlyCartPoleEasy": _whole(10_000, 16, THREE, Scale(0.13, 1)),
        "RepeatPreviousMedium": Entry(30_000, 30, THREE, GUESS),
        "MemoryS7": _whole(10_000, 24, THREE, Scale(0.23, 0.97)),
        "MemoryS13": Entry(40_000, 70, THREE, Scale(0.26, 0.98)),
    },
    "clutter": {
        "MultiRoom-N4+noise": Entry(50_000, 80, THREE, ROOMS),
        "MultiRoom-N4+clock": Entry(60_000, 95, THREE, ROOMS),
        "MountainCar+sensor": Entry(15_000, 18, TWO, CAR),
        "DoorKey-8x8+noise": Entry(40_000, 45, NONE_OR_TWO, GRID),
        "KeyCorridor+clock": Entry(12_000, 20, NONE_OR_TWO, _quick("KeyCorridor")),
    },
    "camera": {"Camera": _whole(10_000, 55, THREE, _quick("Camera"))},
    "demonstrations": {
        "BabyAI-KeyCorridorS3R3+bot": _whole(30_000, 55, THREE_OR_FIVE, _quick("BabyAI-KeyCorridorS3R3+bot")),
    },
    "copies": {
        "MountainCar-x16": Entry(32_000, 26, THREE_OR_FIVE, CAR, least=16_000),
        "DoorKey-8x8-x8": Entry(60_000, 40, THREE_OR_FIVE, GRID),
    },
}
ENTRIES = {name: entry for tasks in FAMILIES.values() for name, entry in tasks.items()}
FAMILY_OF = {name: family for family, tasks in FAMILIES.items() for name in tasks}
