"""One episode in progress."""

import math
from dataclasses import dataclass, field

import numpy as np

from voql_torch.agent.loops import Visits
from voql_torch.agent.quick import QuickPlan
from voql_torch.agent.store import Array


@dataclass
class Episode:
    index: int
    rng: np.random.Generator
    """Breaks ties."""
    plan: QuickPlan
    """The plan at its start. A trial keeps to it, and other episodes take up each newer one."""
    state: int
    """In the store."""
    start_values: Array
    """(4,): the value heads at the first state, in the environment's units."""
    trial_returns: list[float] | None = None
    """In a trial, the record of the policy on trial."""
    threshold: float = math.inf
    """u_t, or infinity if the episode may not switch."""
    switch_level: int | None = None
    level: int = 0
    """How many steps it has taken."""
    total: float = 0.0
    discounted: float = 0.0
    last_step: int = -1
    """In the store."""
    action: int = -1
    sigma: float = 1.0
    """The σ̄ of the pending action, if weights are fixed on arrival."""
    visits: Visits = field(default_factory=Visits)

    @property
    def trial(self) -> bool:
        return self.trial_returns is not None
