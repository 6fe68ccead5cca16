"""Keeps each costly kind of summary within its share of the run's CPU time."""

import time
from collections.abc import Callable

GROWTH = 1.5
"""During training a job waits for the run to be this many times as long as at its last turn."""


class Job:
    """Some summaries to write again and again, as often as time allows.

    Args:
        shares: of the process's CPU time from now on: during training, and in all once it pauses or ends,
            when the result matters most.
        guess: the seconds that a first turn takes. Later ones are expected to take as long as the last.
        essential: it runs once at the first pause whatever the cost, so that even the shortest run has it.
    """

    def __init__(
        self, work: Callable[[], None], shares: tuple[float, float], guess: float, essential: bool
    ) -> None:
        self._work, self._shares, self._cost, self._owed = work, shares, guess, essential
        self._began, self._spent, self._step = time.process_time(), 0.0, 0

    def offer(self, step: int, final: bool) -> None:
        """Takes a turn if it is due and its share of the time allows it."""
        if step > self._step * (1 if final else GROWTH):
            allowance = (time.process_time() - self._began) * self._shares[final]
            if self._spent + self._cost <= allowance or (final and self._owed):
                self.run(step)
        self._owed &= not final

    def run(self, step: int) -> None:
        start = time.process_time()
        self._work()
        self._cost, self._step = time.process_time() - start, step
        self._spent += self._cost
