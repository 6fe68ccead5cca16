"""Random search, a rival that plays each instance many times, and keeps its best episode."""

import random
import time
from typing import Any

import numpy as np

from bench.measure import EVALUATION_SEED, processor
from bench.results import Record
from bench.tasks import ALL_TASKS


class Search:
    """The search on one of an evaluation's instances."""

    def __init__(self, env: Any, instance: int, rng: random.Random) -> None:
        self.env, self.instance, self.rng = env, instance, rng
        self.best, self.steps, self.succeeded = -np.inf, 0, False

    def play_until(self, steps: float) -> None:
        """Success is the best that an episode can do, so it ends the search."""
        while self.steps < steps and not self.succeeded:
            self._play()

    def _play(self) -> None:
        # The wrappers would slow it down, so the time limit is applied here.
        env, limit = self.env.unwrapped, self.env.spec.max_episode_steps
        env.reset(seed=self.instance)
        total, length, terminated = 0.0, 0, False
        while not terminated and length != limit:
            allowed = env.action_masks().nonzero()[0].tolist()
            _, reward, terminated, _, info = env.step(self.rng.choice(allowed))
            total, length = total + reward, length + 1
        self.best, self.steps = max(self.best, total), self.steps + length
        self.succeeded = info.get("is_success", False)


def run_search(task_name: str, seed: int, budget: int, least_seconds: float = 0) -> Record:
    """Gives each instance `budget` steps, and then more until `least_seconds` have passed in all.

    The curve counts the steps for one instance, and the seconds for all of them.
    """
    task, rng = ALL_TASKS[task_name], random.Random(seed)
    env: Any = task.make()
    # The search never looks, and building observations would take most of its time.
    env.unwrapped._observe = lambda: None
    start = time.process_time()
    searches = [Search(env, EVALUATION_SEED + index, rng) for index in range(task.episodes)]

    def search_until(steps: int) -> tuple[int, float, float]:
        for search in searches:
            search.play_until(steps)
        return steps, time.process_time() - start, float(np.mean([search.best for search in searches]))

    curve = [search_until(budget)]
    steps, seconds, score = curve[0]
    while seconds < least_seconds and not all(search.succeeded for search in searches):
        steps, seconds, score = search_until(steps + max(1, budget // 10))
    if steps > budget:
        curve.append((steps, seconds, score))
    exhausted = all(search.succeeded for search in searches)
    solved = {"solved_steps": steps if exhausted else None, "solved_seconds": seconds if exhausted else None}
    return solved | {"final_return": score, "processor": processor(), "curve": curve}
