"""One episode in progress."""

import math
from dataclasses import dataclass, field

import numpy as np

from voql_torch.agent.deployment import Trial
from voql_torch.agent.greedy import Progress
from voql_torch.data.store import Array, State
from voql_torch.interface.q_function import QFunction, Situation
from voql_torch.spaces.actions import Code


@dataclass
class Episode:
    index: int
    rng: np.random.Generator
    """Breaks ties, and draws random actions."""
    q: QFunction
    """The Q-function at its start. It takes up each newer one."""
    state: State
    key: int
    """The hash of its state without noise and clutter. See `Sameness`."""
    history: Array
    """The agent's memory of the steps so far."""
    start_values: Array = field(default_factory=lambda: np.zeros(4))
    """The value heads at the first state, in the environment's units."""
    entry: Trial | None = None
    progress: Progress = field(default_factory=Progress)
    """In a trial, the policy on trial and what it carries from step to step."""
    logged: bool = False
    guided: bool = False
    """Whether there are demonstrations to follow. If so, it takes fewer random actions."""
    threshold: float = math.inf
    """u_t, or infinity if the episode may not switch."""
    switch_level: int | None = None
    peak_gap: float = 0.0
    """The widest gap f_2 − f_1 so far."""
    level: int = 0
    """How many steps it has taken."""
    total: float = 0.0
    earlier_laps: float = 0.0
    """The part of `total` from before the latest multiple of the horizon, if the episode has overrun that."""
    discounted: float = 0.0
    ended_at: int = 0
    """The run's step count at its latest step."""
    action: Code = None
    action_mask: Array = field(default_factory=lambda: np.zeros(0, bool))
    """The mask that the action was chosen under."""
    sigma: float = 1.0
    """The σ̄ of the pending action, if weights are fixed on arrival."""
    next_history: Array | None = None
    """The memory after the pending action."""
    random_repeats: int = 0
    """For how many more decisions a random action is repeated."""
    visits: dict[int, Array | None] = field(default_factory=dict)
    """For the `key` of each state that was acted on, how often each joint action was taken."""
    repeated: bool = False
    """Whether it has come back to a pair."""

    @property
    def situation(self) -> Situation:
        return Situation(self.state, self.level, self.history)

    @property
    def trial(self) -> bool:
        return self.entry is not None
