"""When to update, and on what. In the settings and the logs, an update is called a plan."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from voql_torch.agent.assumptions import find_action_repeat, find_assumptions, is_table
from voql_torch.agent.handover import Learners, Performance
from voql_torch.config import Config
from voql_torch.data.clutter import learn_sameness, sameness_is_due
from voql_torch.data.goals import GoalReward, Hindsight
from voql_torch.data.hidden_state import may_remember, past_matters
from voql_torch.data.past_regression import past_predicts
from voql_torch.data.repeats import Penalties
from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Array, Store
from voql_torch.deep.model import Model
from voql_torch.interface.data import Assumptions, Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics, QFunction
from voql_torch.seeding import derive
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Cadence:
    steady_steps: int = 1600
    """Beyond this many steps, the gap between a network's updates grows as their square root."""
    table_news: float = 0.01
    """A table also updates once this × `plan_growth` of its pairs have new data. Otherwise deep
    exploration, as in DeepSea, waits ever longer for each update that moves it on."""
    news_growth: float = 0.5
    """A pair has new data once its visit count has grown by this share."""
    retest_growth: float = 0.5
    """The data is tested for hidden state each time that it has grown by this share."""


CADENCE = Cadence()


class _Counts(NamedTuple):
    updates: int = 0
    steps_fitted: int = 0
    new_steps: int = 0
    """How many of those the last update was the first to see."""
    untested_steps: int = 0
    """How many have come since the last test for hidden state."""


@dataclass
class _Update:
    """All that an update leaves behind. It replaces the last in one assignment, so that one which is
    interrupted, by Ctrl-C or by an error in a user's code, leaves an agent that can be saved or go on."""

    counts: _Counts
    assumptions: Assumptions
    learners: Learners
    sameness: Sameness = EXACT
    hidden_state: bool = False
    """Whether the past has been found to matter. A table is then given up."""
    result: tuple[QFunction, Metrics] | None = None
    """The first, and the first after loading, is worked out when it is needed."""
    visits: Array | None = None
    """For a table, how often each pair occurs among the steps fitted."""


class Planner:
    """The Q-function follows from the store's first `steps_fitted` steps, and from what `state` gives.

    Attributes:
        goal_reward: with it, goals are replayed in hindsight.
    """

    def __init__(
        self,
        config: Config,
        problem: Problem,
        store: Store,
        trunk: nn.Module | None,
        oracles: Oracles,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config, self.problem, self.store, self.seed, self.device = config, problem, store, seed, device
        self.goal_reward: GoalReward | None = None
        replay = Replay(store, 0, find_action_repeat(config, problem, store, True))
        assumptions = find_assumptions(config, problem, replay, problem.function_class == "table", 1)
        self._last = _Update(_Counts(), assumptions, Learners(config, problem, trunk, oracles, seed, device))
        self._outdated: QFunction | None = None

    @property
    def plans(self) -> int:
        """How many updates there have been."""
        return self._last.counts.updates

    @property
    def steps_fitted(self) -> int:
        return self._last.counts.steps_fitted

    @property
    def assumptions(self) -> Assumptions:
        return self._last.assumptions

    @property
    def sameness(self) -> Sameness:
        """What counts as the same state."""
        return self._last.sameness

    @property
    def learners(self) -> Learners:
        return self._last.learners

    @property
    def network(self) -> Model | None:
        """The trunk, whose features serve whichever learner leads. An exact class has none."""
        return self.learners.network

    @property
    def q(self) -> QFunction:
        """The Q-function that the agent acts on."""
        q, _ = self._result()
        return q

    @property
    def metrics(self) -> Metrics:
        _, metrics = self._result()
        return metrics

    @property
    def rival(self) -> QFunction | None:
        """That of a learner which is ready, and does not lead yet."""
        q = self.learners.rival(self.assumptions)
        return None if q is None else replace(q, penalties=self.q.penalties)

    def replay(self) -> Replay:
        """The steps of the last update."""
        return self._replay(self.steps_fitted, self.assumptions.action_repeat, self.sameness)

    def data(self) -> Data:
        """What the last update was given."""
        return Data(
            self.problem, self.replay(), self.assumptions, self._last.counts.new_steps, self.seed, self.plans
        )

    def due(self) -> bool:
        """Updates grow further apart, so that their total cost is no more than linear in the steps."""
        steps, growth, fitted = self.store.steps, self.config.plan_growth, self.steps_fitted
        gap = fitted if self.assumptions.exact else min(fitted, (CADENCE.steady_steps * fitted) ** 0.5)
        if len(steps) - fitted >= growth * gap:
            return True
        if not self.assumptions.table:
            return False

        def pairs(part: slice) -> Array:
            return steps["observation"][part].astype(int) * self.problem.actions + steps["action"][part]

        if (visits := self._last.visits) is None:
            visits = self._last.visits = np.append(np.bincount(pairs(slice(fitted))), 0)
        seen, added = np.unique(pairs(slice(fitted, None)), return_counts=True)
        news = added >= CADENCE.news_growth * visits[np.minimum(seen, len(visits) - 1)]
        return bool(news.sum() >= CADENCE.table_news * growth * self.assumptions.pairs)

    @torch.no_grad()
    def update(self, performance: Performance, gradient_steps: int | None = None) -> None:
        """Learns from all the data. `gradient_steps` replaces the number that the new data is due."""
        config, problem, store = self.config, self.problem, self.store
        evicted = self._outdated is not None
        previous, self._outdated = self._outdated or self.q, None
        size = len(store.steps)
        counts = _Counts(self.plans + 1, size, size - self.steps_fitted, self._last.counts.untested_steps)

        table, hidden_state = is_table(problem, store), self._last.hidden_state
        if not hidden_state and self._might_remember(table):
            counts, hidden_state = self._test_for_hidden_state(counts, table)
        table = table and not hidden_state
        exact = table or problem.function_class == "linear"
        sameness = self.sameness
        if exact or not problem.pooled:
            sameness = EXACT
        elif evicted or sameness_is_due(self.steps_fitted, size):
            rng = np.random.default_rng(derive(self.seed, "clutter", counts.updates))
            sameness = learn_sameness(Replay(store, size), problem.layout, sameness, rng)
        replay = self._replay(size, find_action_repeat(config, problem, store, exact, sameness), sameness)
        hindsight = Hindsight(replay, problem.layout, self.goal_reward) if self.goal_reward else None
        assumptions = find_assumptions(config, problem, replay, table, performance.episode)

        data = Data(problem, replay, assumptions, counts.new_steps, self.seed, counts.updates)
        learners = self.learners.copy()
        q, metrics = learners.update(data, previous, performance, hindsight, hidden_state, gradient_steps)
        self._last = _Update(
            counts, assumptions, learners, sameness, hidden_state, (self._penalised(q, replay), metrics)
        )

    def keep(self, steps: Array, weights: Array) -> None:
        """Shrinks the store to these steps. `update` should follow, and reads the Q-function from before."""
        self._outdated = self.q
        counts = self._last.counts._replace(steps_fitted=int((steps < self.steps_fitted).sum()))
        self.store.keep(steps)
        self.store.steps["weight"][:] = weights
        # Should that update be interrupted, what is left still makes a Q-function.
        self.learners.renumber()
        self._last = _Update(counts, self.assumptions, self.learners, self.sameness, self._last.hidden_state)

    def forget(self) -> None:
        """For a store that has been emptied."""
        self.learners.forget()
        assumptions = replace(self.assumptions, episode=1)
        self._last = _Update(_Counts(self.plans), assumptions, self.learners, self.sameness)

    def lengthen(self, problem: Problem) -> None:
        """Takes up a longer horizon. The depth follows at the next update."""
        self.problem = problem
        if self._last.result is not None:
            self._last.result = self.q.lengthened(problem), self.metrics

    def state(self) -> dict[str, Any]:
        last = self._last
        own = {
            "counts": list(last.counts),
            "hidden_state": last.hidden_state,
            "sameness": last.sameness._asdict(),
        }
        return own | {"assumptions": asdict(last.assumptions)} | last.learners.state()

    def restore(self, state: dict[str, Any]) -> None:
        saved = state["assumptions"]
        assumptions = Assumptions(**saved | {"value_range": ValueRange(**saved["value_range"])})
        self.learners.restore(state)
        sameness = Sameness(**state["sameness"])
        self._last = _Update(
            _Counts(*state["counts"]), assumptions, self.learners, sameness, state["hidden_state"]
        )

    def _result(self) -> tuple[QFunction, Metrics]:
        if self._last.result is None:
            data = self.data()
            with torch.no_grad():
                q, metrics = self.learners.repeat(data)
            self._last.result = self._penalised(q, data.replay), metrics
        return self._last.result

    def _replay(self, size: int, action_repeat: int, sameness: Sameness = EXACT) -> Replay:
        config, problem = self.config, self.problem
        remove_deadline = config.remove_deadline and problem.pooled
        # A range of returns that is given, and the reward for another goal, are in the environment's units.
        find_scores = config.return_range is None and not problem.layout.desired_goal
        return Replay(self.store, size, action_repeat, remove_deadline, sameness, find_scores)

    def _penalised(self, q: QFunction, replay: Replay) -> QFunction:
        return replace(q, penalties=Penalties.find(replay, self.config.repeat_penalty))

    def _might_remember(self, table: bool) -> bool:
        if table:
            return self.problem.may_need_memory
        return self.problem.function_class != "linear" and may_remember(self.config, self.problem)

    def _test_for_hidden_state(self, counts: _Counts, table: bool) -> tuple[_Counts, bool]:
        """The counts afterwards, and whether the past was found to matter."""
        if self.config.always_remember:
            return counts, True
        untested = counts.untested_steps + counts.new_steps
        if 0 < untested < CADENCE.retest_growth * (counts.steps_fitted - untested):
            return counts._replace(untested_steps=untested), False
        replay, rng = (
            self._replay(counts.steps_fitted, 1),
            np.random.default_rng(derive(self.seed, "past", counts.updates)),
        )
        found = past_matters(replay) if table else past_predicts(replay, self.problem.layout, rng)
        return counts._replace(untested_steps=0), found
