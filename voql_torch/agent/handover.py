"""Which learner leads: LSVI at first and, with a network, later the deep learner.

LSVI learns from a few episodes, but its features are mostly untrained and see no history, so it stops
improving. This is the only file that knows of both.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import nn

from voql_torch.config import Config
from voql_torch.data.demonstrations import worth_following
from voql_torch.data.goals import Hindsight
from voql_torch.data.hidden_state import may_remember, rewards_need_the_past, teacher_needs_the_past
from voql_torch.data.replay import Replay
from voql_torch.deep.learner import DeepLearner
from voql_torch.deep.model import Model
from voql_torch.deep.q_function import DeepQ
from voql_torch.deep.update import Assignment
from voql_torch.features.base import Features
from voql_torch.interface.data import Assumptions, Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics, QFunction
from voql_torch.lsvi.learner import LsviLearner
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Handover:
    """The deep learner is ready once any of the first three counts is reached."""

    loops: int = 250
    """Decisions that lead back to an observation that their episode has seen."""
    surprises: float = 6.0
    """`Replay.surprises`: rewards that the observation and the action do not explain."""
    steps: int = 6000
    """Stored steps, divided by the square root of the number of parallel copies, whose data overlaps."""
    scored_episodes: int = 8
    """On a task that is scored at its end, the deep learner leads after this many episodes. Good and poor
    episodes differ there in details that untrained features miss, yet both do well beside the worst."""
    scores: int = 3
    """That takes this many distinct scores. Two are only success and failure."""
    doing_well: float = 0.6
    """LSVI leads on while the deployed policy earns this share of the range of returns. The deep learner's
    policies must then win several matches in a row to take over."""
    trust: float = 0.5
    """From this `Config.trust` on, the deep learner leads throughout. Below it, LSVI does."""
    many_actions: int = 100
    """From this many actions on, the deep learner leads throughout by default. LSVI solves a regression for
    each action, which by then costs more than all the rest of an update."""


HANDOVER = Handover()


class Performance(NamedTuple):
    """How the agent has been doing."""

    episode: int = 1
    """The next one, counted from 1."""
    recent_return: float = -np.inf
    normalised_return: float = 0.0
    """The share of the range of returns that the deployed policy earns, or 0 once the rival keeps winning."""
    switch_share: float = 1.0
    """The share of the exploring episodes that should switch."""


class Learners:
    """Both learners, behind one `update`.

    Attributes:
        handed_over: whether the deep learner leads.
        imitating: whether it is learning from demonstrations that the agent has yet to match.
    """

    def __init__(
        self,
        config: Config,
        problem: Problem,
        trunk: nn.Module | None,
        oracles: Oracles,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config = config
        self.lsvi = LsviLearner(config, oracles, device)
        self.deep = DeepLearner(config, problem, trunk, oracles, seed, device)
        self.handed_over = self.network is not None and bool(fixed_choice(config, problem))
        self.imitating = False

    @property
    def network(self) -> Model | None:
        return self.deep.model

    def copy(self) -> Self:
        """Learners to update, which leave these as they are."""
        other = copy.copy(self)
        other.lsvi, other.deep = copy.copy(self.lsvi), copy.copy(self.deep)
        return other

    def update(
        self,
        data: Data,
        previous: QFunction,
        performance: Performance,
        hindsight: Hindsight | None,
        hidden_state: bool,
        gradient_steps: int | None,
    ) -> tuple[QFunction, Metrics]:
        """The leader's new Q-function. A network is trained whoever leads, since LSVI reads its features.

        Args:
            hidden_state: whether the past has been found to matter, which only the deep learner can use.
            gradient_steps: replaces the number that the new data is due.
        """
        replay = data.replay
        if data.assumptions.exact or not len(replay):
            self.handed_over = self.imitating = False
            return self.lsvi.update(data, self._features(), previous)

        demonstrated = worth_following(replay, performance.recent_return, data.problem.horizon)
        if (fixed := fixed_choice(self.config, data.problem)) is not None:
            ready = self.handed_over = fixed
        else:
            taught = bool(demonstrated.any()) and (gradient_steps is not None or not replay.logged.all())
            must_lead = self.handed_over or hidden_state or is_optimisation(replay)
            ready = must_lead or taught or self.deep.correction is not None or deep_is_ready(replay)
            self.handed_over = must_lead or (ready and performance.normalised_return < HANDOVER.doing_well)
        self.imitating = ready and bool(demonstrated.any())
        needs_past = (
            hidden_state or rewards_need_the_past(replay) or teacher_needs_the_past(replay, demonstrated)
        )
        assignment = Assignment(
            acts=ready,
            leads=self.handed_over,
            first=previous.assumptions.table,
            remembers=ready and needs_past and may_remember(self.config, data.problem),
            demonstrated=demonstrated if ready else np.zeros_like(demonstrated),
            switch_share=performance.switch_share,
            hindsight=hindsight,
            gradient_steps=gradient_steps,
        )
        deep_q, deep_metrics = self.deep.update(data, assignment)
        if self.handed_over:
            self.lsvi.forget()
            return deep_q, deep_metrics
        q, metrics = self.lsvi.update(data, self._features(), previous)
        return q, deep_metrics | metrics

    def repeat(self, data: Data) -> tuple[QFunction, Metrics]:
        """The last update's result, from its data and from what `state` gives."""
        if self.handed_over:
            return self.deep.q_function(data.assumptions)
        return self.lsvi.update(data, self._features())

    def rival(self, assumptions: Assumptions) -> QFunction | None:
        """The deep learner's Q-function, while that is ready and LSVI still leads."""
        if self.deep.correction is None or self.handed_over:
            return None
        q, _ = self.deep.q_function(assumptions)
        return q

    @staticmethod
    def is_successor(q: QFunction) -> bool:
        """Whether this comes from the learner that takes over."""
        return isinstance(q, DeepQ)

    def renumber(self) -> None:
        """For a store that has dropped some of its steps."""
        self.lsvi.forget()

    def forget(self) -> None:
        """For a store that has been emptied. The trunk keeps its weights, and leads on if it did."""
        self.lsvi.forget()
        self.imitating = False
        if not self.handed_over:
            self.deep.forget()

    def state(self) -> dict[str, Any]:
        return (
            self.lsvi.state()
            | self.deep.state()
            | {"handed_over": self.handed_over, "imitating": self.imitating}
        )

    def restore(self, state: dict[str, Any]) -> None:
        self.lsvi.restore(state)
        self.deep.restore(state)
        self.handed_over, self.imitating = state["handed_over"], state["imitating"]

    def _features(self) -> Features | None:
        return None if self.network is None else self.network.features


def fixed_choice(config: Config, problem: Problem) -> bool | None:
    """Whether the deep learner leads, if the settings or the spaces decide that.

    On pictures it does, since LSVI's untrained features compare pixels, and cannot tell near from far.
    """
    if not problem.pooled or config.scale is not None:
        return False
    if not (problem.components.joint and config.heads):
        return True
    if config.trust is not None:
        return config.trust >= HANDOVER.trust
    if problem.layout.desired_goal or problem.layout.pictures or problem.actions >= HANDOVER.many_actions:
        return True
    return None


def deep_is_ready(replay: Replay) -> bool:
    """Loops, surprising rewards and the amount of data itself all count against untrained features."""
    loops, steps = len(replay) - replay.fresh.sum(), len(replay.order) / replay.copies**0.5
    return bool(loops >= HANDOVER.loops or replay.surprises >= HANDOVER.surprises or steps >= HANDOVER.steps)


def is_optimisation(replay: Replay) -> bool:
    """Whether the task is to make a series of choices for one score, and there is data enough to begin."""
    if replay.scores is None or len(replay.scores) < HANDOVER.scored_episodes:
        return False
    return bool(replay.level.any()) and len(np.unique(replay.scores)) >= HANDOVER.scores
