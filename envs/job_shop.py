"""Job-shop scheduling, scored once by the makespan."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from .checks import check_integer
from .choices import ChoiceEnv, Mask, Outcome, allowed_or_first
from .drawing import Picture, blank_cells, palette

# Fisher and Thompson (1963), "Probabilistic learning combinations of local job-shop scheduling rules".
# A row is a job, with its operations in order.
_FT06_MACHINES = (
    (2, 0, 1, 3, 5, 4),
    (1, 2, 4, 5, 0, 3),
    (2, 3, 5, 0, 1, 4),
    (1, 0, 2, 3, 4, 5),
    (2, 1, 4, 5, 0, 3),
    (1, 3, 5, 0, 4, 2),
)
_FT06_DURATIONS = (
    (1, 3, 6, 7, 3, 6),
    (8, 5, 10, 10, 10, 4),
    (5, 4, 8, 9, 1, 7),
    (5, 5, 5, 3, 8, 9),
    (9, 3, 5, 4, 3, 1),
    (3, 3, 9, 10, 4, 1),
)
_LONGEST = 10
"""The longest duration of an operation."""
_HIGHEST = 4.0
"""Observations are clipped to this, which only a very poor schedule reaches."""
_CHART_WIDTH, _ROW_HEIGHT = 480, 24


class RandomJobShop(ChoiceEnv):
    """Each job visits every machine once, in an order and for durations that each episode draws.

    An action names a job, whose next operation starts once the job and its machine are both free. Finished
    jobs are masked. The only reward is minus the makespan, which is also `info["makespan"]`.

    The observation has six blocks with a number for each job: the share of its operations that are placed,
    when it is free, its next duration, its remaining work, how much later than the earliest job it could
    start, and whether it is unfinished. Then comes when each machine is free.
    """

    def __init__(self, jobs: int = 6, machines: int = 6, render_mode: str | None = None) -> None:
        self.jobs, self.machines = check_integer("jobs", jobs, 2), check_integer("machines", machines, 1)
        super().__init__(self.jobs, render_mode)
        self.max_steps = self.jobs * self.machines
        self.observation_space = spaces.Box(0, _HIGHEST, (6 * self.jobs + self.machines,), np.float32)
        self._time_scale = _LONGEST * max(self.jobs, self.machines)
        self._placed = np.zeros(self.jobs, int)

    def action_masks(self) -> Mask:
        return self._placed < self.machines

    def reference_action(self) -> int:
        """A dispatch rule: of the jobs that can start soonest, the one with the most work remaining."""
        soonest = self.action_masks() & (self._delays() == 0)
        return int(np.where(soonest, self._work_left, -1).argmax())

    def _instance(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each operation's machine and duration, both (jobs, machines)."""
        routes = np.stack([self.np_random.permutation(self.machines) for _ in range(self.jobs)])
        return routes, self.np_random.integers(1, _LONGEST + 1, routes.shape)

    def _begin(self) -> None:
        self.routes, self.durations = self._instance()
        self.starts = np.zeros_like(self.durations)
        self._placed, self._work_left = np.zeros(self.jobs, int), self.durations.sum(axis=1)
        self._job_free, self._machine_free = np.zeros(self.jobs, int), np.zeros(self.machines, int)

    def _take(self, action: int) -> Outcome:
        job = allowed_or_first(action, self.action_masks())
        operation = self._placed[job]
        machine, duration = self.routes[job, operation], self.durations[job, operation]
        start = self.starts[job, operation] = max(self._job_free[job], self._machine_free[machine])
        self._job_free[job] = self._machine_free[machine] = start + duration
        self._placed[job] += 1
        self._work_left[job] -= duration
        if self.action_masks().any():
            return Outcome(0.0, False, {})
        makespan = int(self._job_free.max())
        return Outcome(-float(makespan), True, {"makespan": makespan})

    def _of_next_operations(self, table: NDArray[Any]) -> NDArray[Any]:
        return table[np.arange(self.jobs), np.minimum(self._placed, self.machines - 1)]

    def _delays(self) -> NDArray[Any]:
        """How much later than the earliest unfinished job each could start. It is 0 for a finished job."""
        unfinished = self.action_masks()
        starts = np.maximum(self._job_free, self._machine_free[self._of_next_operations(self.routes)])
        return np.where(unfinished, starts - starts.min(where=unfinished, initial=starts.max()), 0)

    def _observe(self) -> NDArray[np.float32]:
        unfinished = self.action_masks()
        blocks = [
            self._placed / self.machines,
            self._job_free / self._time_scale,
            np.where(unfinished, self._of_next_operations(self.durations), 0) / _LONGEST,
            self._work_left / self._time_scale,
            self._delays() / (self._time_scale / 3),
            unfinished,
            self._machine_free / self._time_scale,
        ]
        return np.minimum(np.concatenate(blocks, dtype=np.float32), np.float32(_HIGHEST))

    def _draw(self) -> Picture:
        """A Gantt chart, with a row for each machine and a colour for each job."""
        chart = blank_cells(self.machines * _ROW_HEIGHT, _CHART_WIDTH)
        pixels = _CHART_WIDTH / max(2 * self._time_scale, self._job_free.max())
        for job, colour in enumerate(palette(self.jobs)):
            for operation in range(self._placed[job]):
                top, start = self.routes[job, operation] * _ROW_HEIGHT, self.starts[job, operation]
                left, right = round(start * pixels), round((start + self.durations[job, operation]) * pixels)
                chart[top + 2 : top + _ROW_HEIGHT - 2, left:right] = colour
        return chart


class JobShop(RandomJobShop):
    """Fisher and Thompson's instance ft06, of 6 jobs on 6 machines. Its shortest makespan is 55."""

    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(6, 6, render_mode)

    def _instance(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return np.array(_FT06_MACHINES), np.array(_FT06_DURATIONS)
