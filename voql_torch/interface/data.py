"""What a learner's update is given: the replay, and what is assumed of the task."""

import math
from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.seeding import derive
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Assumptions:
    """`agent/assumptions.py` estimates them afresh from the data at every update."""

    episode: int
    """The first episode after the update, from 1."""
    table: bool
    """Whether the function class is a table."""
    exact: bool
    """Whether the class is a table or linear, and so is assumed to represent the true values exactly."""
    action_repeat: int
    """For how many steps an exploring action is repeated. Those steps are one decision."""
    pairs: int
    """How many distinct pairs of an observation and an action the data holds."""
    action_scale: float
    """The prior size of an action's own weights, beside those that all actions share."""
    depth: int
    """How many decisions ahead the values need to look."""
    discount: float
    """γ for a whole decision."""
    decay: float
    """The share of their first value that positive rewards lose with each level."""
    value_range: ValueRange
    """The range of the discounted returns within an episode."""
    episode_length: float = math.inf
    """The mean number of decisions in an episode."""
    scored: bool = False
    """Whether every episode ends with one score, and has no other reward."""


@dataclass(frozen=True)
class Data:
    problem: Problem
    replay: Replay
    assumptions: Assumptions
    new_steps: int
    """How many of the replay's steps have arrived since the update before."""
    seed: int
    update: int
    """The update's number, from 1."""

    def rng(self, purpose: str) -> np.random.Generator:
        """The same generator whenever this update is repeated, as it is after loading."""
        return np.random.default_rng(derive(self.seed, purpose, self.update))
