"""One episode in progress."""

import math
from dataclasses import dataclass, field

import numpy as np

from voql_torch.acting.loops import Visits
from voql_torch.experience.store import Array, State
from voql_torch.planning.plan import Plan


@dataclass
class Episode:
    index: int
    rng: np.random.Generator
    """Breaks ties, and draws random actions."""
    plan: Plan
    """The plan at its start. A trial keeps to it, and other episodes take up each newer one."""
    state: State
    history: Array
    """The agent's memory of the steps so far."""
    start_values: Array = field(default_factory=lambda: np.zeros(4))
    """The value heads at the first state, in the environment's units."""
    trial_returns: list[float] | None = None
    """In a trial, the record of the policy on trial."""
    threshold: float = math.inf
    """u_t, or infinity if the episode may not switch."""
    switch_level: int | None = None
    level: int = 0
    """How many steps it has taken."""
    total: float = 0.0
    discounted: float = 0.0
    ended_at: int = 0
    """The run's step count at its latest step."""
    action: int = -1
    sigma: float = 1.0
    """The σ̄ of the pending action, if weights are fixed on arrival."""
    next_history: Array | None = None
    """The memory after the pending action."""
    wandering: int = 0
    """For how many more decisions a random action is held."""
    visits: Visits = field(default_factory=Visits)

    @property
    def trial(self) -> bool:
        return self.trial_returns is not None
