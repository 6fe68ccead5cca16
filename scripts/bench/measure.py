"""One evaluation protocol and one clock, for VOQL and its peers alike."""

import platform
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from bench.tasks import Task

Predict = Callable[..., tuple[Any, Any]]
"""(a batch of observations, the policy's state) -> (actions, its next state).

On a masked task it also gets `action_masks=`.
"""

EVALUATION_SEED = 900_000
GROWTH = 1.2
STREAK = 3


def peak_mb() -> float:
    """This process's largest resident size so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def processor() -> str:
    """The name of this machine's."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


class Meter:
    """Evaluates a learner whenever its steps have grown by a fifth, and keeps that off the clock.

    Seconds are the process's CPU time. With one thread that is the wall time on an idle machine.
    """

    def __init__(
        self,
        task: Task,
        make_env: Callable[[], gym.Env[Any, Any]],
        verbose: bool = False,
        batch: int | None = None,
    ) -> None:
        """`batch` episodes are played at once. By default it is a fifth of an evaluation."""
        self.task, self.verbose = task, verbose
        self.envs = [make_env() for _ in range(batch or min(100, max(1, task.episodes // 5)))]
        self.curve: list[tuple[int, float, float]] = []
        self.due = task.budget / 5
        self._zero = time.process_time()

    def record(self, steps: int, predict: Predict, whole: bool = False) -> None:
        """Unless it must be `whole`, an evaluation that is far below the threshold ends early."""
        seconds = self.seconds()
        with self.paused():
            self.curve.append((steps, seconds, self._evaluate(predict, whole)))
        self.due = steps * GROWTH
        if self.verbose:
            print("{:>9,} steps {:7.1f} s {:9.4g}".format(*self.curve[-1]), flush=True)

    def seconds(self) -> float:
        """The training time so far."""
        return time.process_time() - self._zero

    @contextmanager
    def paused(self) -> Iterator[None]:
        """What happens inside is not training time."""
        start = time.process_time()
        yield
        self._zero += time.process_time() - start

    def solved_at(self) -> int | None:
        """The first of three evaluations in a row at the threshold or above."""
        passed = [score >= self.task.threshold for _, _, score in self.curve]
        return next((i for i in range(len(passed)) if sum(passed[i : i + STREAK]) == STREAK), None)

    def result(self) -> dict[str, Any]:
        first = self.solved_at()
        return {
            "solved_steps": None if first is None else self.curve[first][0],
            "solved_seconds": None if first is None else self.curve[first][1],
            "final_return": self.curve[-1][2],
            "peak_mb": peak_mb(),
            "processor": processor(),
            "curve": self.curve,
        }

    def _evaluate(self, predict: Predict, whole: bool) -> float:
        hopeless = -np.inf if whole else self.task.threshold - abs(self.task.threshold) / 2
        returns: list[float] = []
        while len(returns) < self.task.episodes and not (returns and np.mean(returns) < hopeless):
            returns += self._play(predict, EVALUATION_SEED + len(returns))
        return float(np.mean(returns[: self.task.episodes]))

    def _play(self, predict: Predict, seed: int) -> list[float]:
        space: Any = self.envs[0].observation_space
        observations = [env.reset(seed=seed + i)[0] for i, env in enumerate(self.envs)]
        returns, running, state = [0.0] * len(self.envs), list(range(len(self.envs))), None
        while running:
            empty: Any = create_empty_array(space, len(running))
            batch = concatenate(space, [observations[i] for i in running], empty)
            actions, state = predict(batch, state, **self._masks(running))
            going = []
            for place, i in enumerate(running):
                action = actions[place] if np.ndim(actions[place]) else int(actions[place])
                observations[i], reward, terminated, truncated, info = self.envs[i].step(action)
                returns[i] = float(_success(info)) if self.task.by_success else returns[i] + float(reward)
                if not (terminated or truncated):
                    going.append(place)
            running, state = [running[place] for place in going], _of_episodes(state, going)
        return returns

    def _masks(self, running: list[int]) -> dict[str, Any]:
        if not self.task.masked:
            return {}
        return {"action_masks": np.stack([self.envs[i].get_wrapper_attr("action_masks")() for i in running])}


def _success(info: dict[str, Any]) -> bool:
    return bool(info["is_success"] if "is_success" in info else info["success"])


def _of_episodes(state: Any, places: list[int]) -> Any:
    """VOQL's state has an entry for each episode, and an LSTM's has (layers, episodes, units) arrays."""
    if state is None:
        return None
    if isinstance(state[0], np.ndarray):
        return tuple(part[:, places] for part in state)
    return tuple(state[place] for place in places)
