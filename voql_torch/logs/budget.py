"""Keeps each costly kind of summary within its share of the run's CPU time."""

import time
from collections.abc import Callable

GROWTH = 1.5
"""During training a job waits for the run to be this many times as long as at its last turn."""
RESERVE = 0.5
"""And it leaves this much of its share for the end, when its result matters most."""


class Job:
    """Some summaries to write again and again, as often as time allows.

    Args:
        work: writes the summaries.
        share: of the process's CPU time from now on.
        guess: the seconds that a first turn takes. A job with 0 gets its first turn free.
        linear: whether the cost grows with the steps.
    """

    def __init__(self, work: Callable[[], None], share: float, guess: float, linear: bool = False) -> None:
        self._work, self._share, self._cost, self._linear = work, share, guess, linear
        self._began, self._spent, self._step = time.process_time(), 0.0, 0

    def offer(self, step: int, final: bool) -> None:
        """Takes a turn if it is due and can be paid for."""
        if step <= self._step * (1 if final else GROWTH):
            return
        cost = self._cost * (step / self._step if self._linear and self._step else 1)
        allowance = (time.process_time() - self._began) * self._share * (1 if final else 1 - RESERVE)
        if self._spent + cost <= allowance:
            self.run(step)

    def run(self, step: int) -> None:
        start = time.process_time()
        self._work()
        self._cost, self._step = time.process_time() - start, step
        self._spent += self._cost
