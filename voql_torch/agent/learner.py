"""Algorithm 1's episodes: choose actions, store what follows, and plan."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from voql_torch.agent.deployment import Deployment
from voql_torch.agent.episode import Episode
from voql_torch.agent.loops import Loops
from voql_torch.agent.oracles import Oracles
from voql_torch.agent.planner import Planner
from voql_torch.agent.problem import Problem
from voql_torch.agent.quick import QuickPlan
from voql_torch.agent.radii import paper_constants, radii
from voql_torch.agent.seeding import derive
from voql_torch.agent.store import Array, Store
from voql_torch.bonus import BonusOracle
from voql_torch.config import Config
from voql_torch.core.heads import Head
from voql_torch.core.switching import should_switch
from voql_torch.core.variance import paper_sigma_bar, paper_variance

TIE = 1e-7
"""Values this close to the best are tied with it."""
PLAN_INTERVAL = 32
"""A long episode looks for a due plan every so many steps."""
EARLY_EPISODES = 18
"""Until t/18 reaches √t, it is what the switch's budget multiplies."""
AS_PREDICTED = 0.003
"""No trial is needed while the greedy value is within this share of the range of the last trial's return."""


@dataclass
class Tally:
    episodes: int = 0
    """Begun."""
    steps: int = 0
    switches: int = 0
    since_trial: int = 0
    last_trial: float = math.inf
    """Its discounted return."""
    lowest_return: float = math.inf
    highest_return: float = -math.inf


class Learner:
    def __init__(
        self,
        config: Config,
        problem: Problem,
        oracle: BonusOracle | None,
        trunk: nn.Module | None,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config, self.problem, self.seed = config, problem, seed
        self.store = Store(problem.row_length, problem.dtype, problem.actions, problem.pooled)
        self.planner = Planner(
            config, problem, self.store, Oracles(config, problem, oracle, seed), trunk, seed, device
        )
        self.loops = Loops()
        self.deployment = Deployment(self.planner, self.loops)
        self.tally = Tally()
        self._constants = paper_constants(config, problem) if config.weights == "arrival" else None
        self._quick: QuickPlan | None = None

    def begin(self, row: Array, mask: Array | None) -> Episode:
        """Opens an episode, as a trial of the greedy policy or with the threshold u_t."""
        episode, config, tally = self._open(row, mask), self.config, self.tally
        tally.since_trial += 1
        if self._wants_trial(episode):
            episode.trial_returns, tally.since_trial = self.deployment.enter(), 0
        elif self._may_switch():
            episode.threshold = radii(config, self.problem, tally.episodes).threshold
        return episode

    def move(self, episode: Episode, row: Array, mask: Array | None) -> None:
        """Sets the episode's state, which is the last successor unless the caller says otherwise."""
        episode.state = self.store.add_state(row, mask)

    def mask(self, episode: Episode) -> Array:
        return self.store.states["mask"][episode.state]

    def choose(self, episodes: Sequence[Episode]) -> list[int]:
        """An action for each episode. New observations go through the network together."""
        if len(episodes) > 1:
            self._current().fetch(
                [episode.state for episode in episodes], [episode.level for episode in episodes]
            )
        return [self._choose(episode) for episode in episodes]

    def record(
        self, episode: Episode, reward: float, row: Array, mask: Array | None, terminated: bool, ended: bool
    ) -> None:
        """Stores the result of the chosen action, and plans if that is due."""
        self._store(episode, reward, row, mask, terminated, ended)
        self.tally.steps += 1
        if ended and episode.trial_returns is not None:
            episode.trial_returns.append(episode.total)
            self.tally.last_trial = episode.discounted
        if (ended or self._may_interrupt(episode)) and self.planner.due():
            self.planner.replan(self.tally.episodes + ended)

    def replay(
        self,
        rows: Sequence[Array],
        actions: Sequence[int],
        rewards: Sequence[float],
        masks: Sequence[Array | None],
        terminated: bool,
    ) -> None:
        """Stores an episode that someone else played."""
        episode = self._open(rows[0], masks[0])
        for episode.action, reward, row, mask in zip(actions, rewards, rows[1:], masks[1:], strict=True):
            if self._constants is not None:
                self._fix_sigma(episode, episode.plan, *episode.plan.estimate(episode.state, episode.level))
            last = episode.level + 1 == len(actions)
            self._store(episode, reward, row, mask, terminated and last, last)
        if self.planner.due():
            self.planner.replan(self.tally.episodes + 1)

    def state(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).state() for name in _PARTS}
        return parts | {"tally": asdict(self.tally)}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _PARTS:
            getattr(self, name).restore(state[name])
        self.tally = Tally(**state["tally"])

    def _current(self) -> QuickPlan:
        if self._quick is None or self._quick.plan is not self.planner.plan:
            self._quick = QuickPlan(self.planner.plan, self.store)
        return self._quick

    def _open(self, row: Array, mask: Array | None) -> Episode:
        index, plan, state = self.tally.episodes, self._current(), self.store.add_state(row, mask)
        self.tally.episodes += 1
        values = plan.paper_clip(plan.estimate(state, 0)[1])[:, self.store.states["mask"][state]].max(1)
        rng = np.random.default_rng(derive(self.seed, "ties", index))
        return Episode(index, rng, plan, state, values * plan.plan.value_range.span)

    def _wants_trial(self, episode: Episode) -> bool:
        """An exact class needs no trials, and nor does an agent whose returns have all been the same."""
        tally, planner = self.tally, self.planner
        if planner.recipe.exact:
            return False
        surprise = abs(episode.start_values[Head.GREEDY] - tally.last_trial) / planner.recipe.value_range.span
        return (
            0 < self.config.trial_every <= tally.since_trial
            and tally.lowest_return < tally.highest_return
            and surprise > AS_PREDICTED
        )

    def _may_switch(self) -> bool:
        """f_2 − f_1 stays large for long, so u_t alone would switch always or never."""
        budget, episodes = self.config.switch_budget, self.tally.episodes
        return self.tally.switches + 1 <= budget * min(math.sqrt(episodes), episodes / EARLY_EPISODES)

    def _may_interrupt(self, episode: Episode) -> bool:
        """A table has nothing to gain until the episode comes back to a pair."""
        if (
            episode.level % PLAN_INTERVAL
            or episode.trial
            or not self.config.plan_growth
            or not self.problem.pooled
        ):
            return False
        return not self.planner.recipe.table or len(episode.visits.outcomes) < episode.level

    def _choose(self, episode: Episode) -> int:
        plan, mask = episode.plan if episode.trial else self._current(), self.mask(episode)
        if episode.switch_level is None and episode.threshold < math.inf and not self._may_switch():
            episode.threshold = math.inf  # Another member of the vector has used up the budget.
        may_switch = episode.threshold < math.inf
        needed = 2 if may_switch or self._constants is not None else 0 if episode.trial else 1
        fit, values, widths = plan.estimate(episode.state, episode.level, needed)
        if may_switch and episode.switch_level is None:
            best = plan.clip(values)[:, mask].max(1)
            if should_switch(
                float(best[Head.OPTIMISTIC]), float(best[Head.OVER_OPTIMISTIC]), episode.threshold
            ):
                episode.switch_level = episode.level
                self.tally.switches += 1

        head = (
            Head.GREEDY
            if episode.trial
            else Head.OPTIMISTIC
            if episode.switch_level is None
            else Head.OVER_OPTIMISTIC
        )
        scores = np.where(mask, (values if self.config.soft_cap else plan.clip(values))[head], -np.inf)
        repeats = episode.visits.counts.get(int(self.store.states["observation"][episode.state]))
        if repeats is not None and not self.loops.slippery:
            scores = scores - self.config.repeat_penalty * repeats
        (ties,) = np.nonzero(scores >= scores.max() - TIE)
        episode.action = int(ties[0] if len(ties) == 1 else ties[episode.rng.integers(len(ties))])
        if self._constants is not None:
            self._fix_sigma(episode, plan, fit, values, widths)
        return episode.action

    def _fix_sigma(self, episode: Episode, plan: QuickPlan, fit: Array, values: Array, widths: Array) -> None:
        """The paper's σ̄ of the chosen pair, from the plan that chose it."""
        assert self._constants is not None
        fitted, clipped, width = (
            torch.from_numpy(x[:, episode.action]).double() for x in (fit, plan.paper_clip(values), widths)
        )
        moment, pessimistic = fitted[Head.SECOND_MOMENT], fitted[Head.OVER_PESSIMISTIC]
        variance = paper_variance(moment, pessimistic, width[1], self._constants, episode.index + 1)
        gap = clipped[Head.OVER_OPTIMISTIC] - clipped[Head.OVER_PESSIMISTIC]
        episode.sigma = float(paper_sigma_bar(variance, gap, width[0], self._constants))

    def _store(
        self, episode: Episode, reward: float, row: Array, mask: Array | None, terminated: bool, ended: bool
    ) -> None:
        store, tally = self.store, self.tally
        successor = store.add_state(row, mask)
        pair = store.add_pair(episode.state, episode.action, min(episode.level, self.problem.horizon - 1))
        transition = store.add_transition(pair, successor, terminated)
        episode.last_step = store.steps.append(
            transition, reward, episode.level, episode.last_step, ended, episode.sigma
        )
        before, after = store.states["observation"][[episode.state, successor]].tolist()
        self.loops.record(
            episode.visits, (before, episode.action), after, episode.total, self.problem.actions
        )
        self.loops.note(reward, terminated)
        episode.total += reward
        episode.discounted += self.planner.recipe.discount**episode.level * reward
        episode.level, episode.state = episode.level + 1, successor
        if ended:
            tally.lowest_return = min(tally.lowest_return, episode.total)
            tally.highest_return = max(tally.highest_return, episode.total)


_PARTS = ("store", "planner", "loops", "deployment")
