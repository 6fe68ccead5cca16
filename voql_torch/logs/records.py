"""All that the log knows of a run: numbers and arrays, and functions for those that are costly to get."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Curves = dict[str, list[tuple[int, float]]]
OnMetrics = Callable[[dict[str, float], int], object]
"""Takes scalars by their tags, and the step."""
WINDOW = 100
"""The episodes in a running mean, as in Stable-Baselines3."""


@dataclass(frozen=True)
class EpisodeRecord:
    step: int
    """The run's step count at its last step. No two episodes share one, even in a vector."""
    length: int
    total_reward: float
    discounted: float
    start_values: Mapping[str, float]
    """Each value head at the first state, by name."""
    switch_level: int | None
    regret: float | None
    success: bool | None = None


def success_rate(outcomes: Collection[bool | None]) -> float | None:
    """None if no episode reported. Otherwise one that did not has failed: some tasks report only success."""
    if all(outcome is None for outcome in outcomes):
        return None
    return sum(map(bool, outcomes)) / len(outcomes)


@dataclass(frozen=True)
class Status:
    """What is cheap to read at any time."""

    steps: int
    switch_share: float
    plans: int
    planned: int
    """How many steps had arrived by the last update, evicted ones too. 0 if it had no data."""
    buffer_steps: int
    assumptions: Mapping[str, float]
    """What the last update assumed of the task, by the name that it is logged under."""


@dataclass(frozen=True)
class Plane:
    """For observations of two numbers."""

    low: Array
    high: Array
    visited: Array
    """(n, 2): where each step in the replay buffer led."""
    values: Array
    """The deployed policy's, at the middles of a square grid of cells between `low` and `high`."""


@dataclass(frozen=True)
class PlanRecord:
    """An update, with its P distinct pairs and the n decisions that it was fitted on, in order of arrival."""

    step: int
    """The run's step count when it was made."""
    optimistic_bonus: Array
    outer_bonus: Array
    sigma: Array
    """(P,) each, as shares of the range of values."""
    losses: Mapping[str, float]
    measures: Mapping[str, float]
    pairs: Array
    levels: Array
    """(n,) each: a decision's index among the pairs, and its level."""
    arrivals: Array | None
    """(n,): the run's step count after each decision. None if they are a sample, or some were forgotten."""
    eluder: Callable[[], Array]
    """(n,): see `eluder_curve`."""
    plane: Callable[[int], Plane | None]
    """Takes the number of cells along each side."""


@dataclass(frozen=True)
class Past:
    """What a loaded agent remembers of its run, by which its log is recognised."""

    config_texts: Sequence[str]
    """As the run began, and after each change."""
    environment_texts: Sequence[str]
    """The log's text of the environment begins with one of these."""
    lengths: Sequence[int]
    returns: Sequence[float]


@dataclass(frozen=True)
class RunRecord:
    hparams: Mapping[str, Any]
    config_text: str
    environment_text: str
    past: Past | None
    """None for a new agent."""
    status: Callable[[], Status]
    plan: Callable[[], PlanRecord | None]
    """None until an update has had data."""
    film: Callable[[], list[Array]]
    """RGB frames of one episode of the deployed policy. Empty if it cannot be drawn."""
    busy: Callable[[], bool]
    """Whether an episode is under way that must not be kept waiting."""
    changes_text: str
    """The settings that have changed during the run, if any."""


class Recorded(Protocol):
    """An agent, as `eluder_curve` sees it."""

    def _plan_record(self) -> PlanRecord | None: ...


def eluder_curve(agent: Recorded) -> Array:
    """The generalised Eluder dimension of the last update's data after each of its n decisions, (n,).

    It is Σ_i min(1, D²(z_i; z_{<i}, σ̄_{<i})/σ̄_i²), in order of arrival, with that update's features and σ̄.
    With data per level it is the mean over levels, the paper's d_α.

    The last entry is the whole run's only if the update was fitted on every step. An action that is repeated
    for several steps is one decision, and steps that the replay buffer has evicted are left out. If a
    network's update saw only a sample of the decisions, then this is the dimension of that sample.
    """
    plan = agent._plan_record()
    return np.zeros(0) if plan is None else plan.eluder()
