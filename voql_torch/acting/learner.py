"""Algorithm 1's episodes: choose actions, store what follows, and plan."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from voql_torch.acting import format1
from voql_torch.acting.deployment import Deployment
from voql_torch.acting.episode import Episode
from voql_torch.acting.explorer import Explorer
from voql_torch.acting.loops import Loops
from voql_torch.acting.policy import Policy
from voql_torch.bonus import BonusOracle
from voql_torch.config import Config
from voql_torch.errors import warn
from voql_torch.experience.forgetting import steps_to_keep
from voql_torch.experience.store import Array, Store
from voql_torch.features.neural import NeuralFeatures
from voql_torch.planning.memory import buffer_capacity
from voql_torch.planning.plan import Plan
from voql_torch.planning.planner import Planner, make_features
from voql_torch.planning.radii import radii
from voql_torch.planning.width import Oracles
from voql_torch.seeding import derive
from voql_torch.spaces.problem import Problem

PLAN_INTERVAL = 32
"""A long episode looks for a due plan every so many steps."""
EARLY_EPISODES = 18
"""Until t/18 reaches √t, it is what a budget for the switch multiplies."""
RECENT_TRIALS = 10


@dataclass
class Tally:
    episodes: int = 0
    """Begun."""
    steps: int = 0
    switches: int = 0
    since_trial: int = 0
    first_episode: int = 0
    """The first since the data was last forgotten."""
    forgotten: int = 0
    """Steps dropped from a full store."""
    lowest_return: float = math.inf
    highest_return: float = -math.inf
    recent_returns: list[float] = field(default_factory=list)
    """Of the last few trials or, without trials, episodes."""

    @property
    def shortfall(self) -> float:
        """How far the recent returns fall short of the best, as a share of the range of returns."""
        if not (self.recent_returns and self.lowest_return < self.highest_return):
            return 1.0
        return (self.highest_return - float(np.mean(self.recent_returns))) / (
            self.highest_return - self.lowest_return
        )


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
        self.capacity = buffer_capacity(config, problem)
        features = make_features(config, problem, trunk, seed)
        history = features.history.size if isinstance(features, NeuralFeatures) else 0
        self.store = Store(problem.row_length, problem.dtype, problem.actions, history, self.capacity)
        oracles = Oracles(config, problem, oracle, seed)
        self.planner = Planner(config, problem, self.store, features, oracles, seed, device)
        self.explorer = Explorer(config, problem, self.store, device)
        self.loops, self.tally, self.deployment = Loops(), Tally(), Deployment(self.planner)
        self._no_history = np.zeros(history, np.float32)

    @property
    def policy(self) -> Policy:
        return self.deployment.policy(self.loops)

    def begin(self, row: Array, mask: Array | None) -> Episode:
        """Opens an episode, as a trial of the greedy policy or with the threshold u_t."""
        episode, config, tally = self._open(row, mask), self.config, self.tally
        tally.since_trial += 1
        # An exact class needs no trials, and nor does an agent whose returns have all been the same.
        informative = not self.planner.recipe.exact and tally.lowest_return < tally.highest_return
        if informative and 0 < config.trial_every <= tally.since_trial:
            episode.trial_returns, tally.since_trial = self.deployment.enter(self.loops), 0
        elif self._may_switch():
            episode.threshold = radii(
                config, self.problem, self.planner.recipe, tally.episodes - tally.first_episode
            ).threshold
        return episode

    def move(self, episode: Episode, row: Array, mask: Array | None) -> None:
        """Sets the episode's state, which is the last successor unless the caller says otherwise."""
        episode.state = self.store.state_of(row, mask)

    def mask(self, episode: Episode) -> Array:
        return episode.state.mask

    def choose(self, episodes: Sequence[Episode]) -> list[int]:
        """An action for each episode. Those that share a plan go through the network together."""
        batches: dict[tuple[int, int], tuple[Plan, list[Episode]]] = {}
        for episode in episodes:
            plan = episode.plan if episode.trial else self.planner.plan
            batches.setdefault((id(plan), plan.group_of(episode.level)), (plan, []))[1].append(episode)
        unswitched = [episode for episode in episodes if episode.switch_level is None]
        self.explorer.keep_only(plan for plan, _ in batches.values())
        for plan, batch in batches.values():
            self.explorer.act(plan, batch, self.config.repeat_penalty * self.loops.penalised)
        for episode in unswitched:
            if episode.switch_level is not None and self._may_switch():
                self.tally.switches += 1
            elif episode.switch_level is not None:
                # Another member of the vector has used up the budget.
                episode.switch_level, episode.threshold = None, math.inf
        return [episode.action for episode in episodes]

    def record(
        self, episode: Episode, reward: float, row: Array, mask: Array | None, terminated: bool, ended: bool
    ) -> None:
        """Stores the result of the chosen action, and plans if that is due."""
        tally = self.tally
        self._store(episode, reward, row, mask, terminated, ended)
        episode.ended_at = tally.steps = tally.steps + 1
        if ended and episode.trial_returns is not None:
            episode.trial_returns.append(episode.total)
        if ended and (episode.trial or not self.config.trial_every):
            tally.recent_returns = [*tally.recent_returns[1 - RECENT_TRIALS :], episode.total]
        # The switch aims at what is least known, so an exact class has news after it.
        news = ended and episode.switch_level is not None and self.planner.recipe.exact
        self._plan_if_due(tally.episodes + ended, ended or self._may_interrupt(episode), news)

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
        self.explorer.keep_only([episode.plan])
        for action, reward, row, mask in zip(actions, rewards, rows[1:], masks[1:], strict=True):
            self.explorer.act(episode.plan, [episode], 0.0, action)
            last = episode.level + 1 == len(actions)
            self._store(episode, reward, row, mask, terminated and last, last)
        self._plan_if_due(self.tally.episodes + 1, True)

    def state(self) -> dict[str, Any]:
        return {
            "store": self.store.state(),
            "planner": self.planner.state(),
            "deployment": self.deployment.state(self.loops),
            "loops": asdict(self.loops),
            "tally": asdict(self.tally),
        }

    def restore(self, state: dict[str, Any]) -> None:
        counters = format1.counters(state) if format1.is_format_1(state) else state
        self.loops, self.tally = Loops(**counters["loops"]), Tally(**counters["tally"])
        if format1.is_format_1(state):
            format1.fill(self.store, state["store"])
            self.planner.plans = state["planner"]["plans"]
            deployment = {"candidates": [], "newest": format1.deployed(state, self.problem.row_length)}
        else:
            self.store.restore(state["store"])
            self.planner.restore(state["planner"])
            deployment = state["deployment"]
        self.deployment.restore(deployment, self.loops)

    def forget(self) -> None:
        """Empties the store, and drops what was concluded from it. The trunk keeps its weights."""
        policy, tally = self.policy, self.tally
        self.store.keep(np.zeros(0, int))
        self.planner.forget()
        self.loops = Loops()
        self.tally = Tally(tally.episodes, tally.steps, tally.switches, first_episode=tally.episodes)
        self.deployment.forget(policy, self.loops)

    def lengthen(self, horizon: int) -> None:
        """Plans for longer episodes from now on. The levels must be pooled."""
        self.problem = self.planner.problem = replace(self.problem, horizon=horizon)
        for candidate in self.deployment.candidates:
            candidate.policy.horizon = horizon
        if self.planner.extent:
            self.planner.replan(self.tally.episodes + 1 - self.tally.first_episode, self.tally.shortfall)

    def _open(self, row: Array, mask: Array | None) -> Episode:
        if len(self.store.steps) and not self.planner.extent and self.planner.plans:
            self._plan_if_due(self.tally.episodes + 1, True)  # The data came from an older format.
        index, plan = self.tally.episodes, self.planner.plan
        self.tally.episodes += 1
        rng = np.random.default_rng(derive(self.seed, "ties", index))
        return Episode(index, rng, plan, self.store.state_of(row, mask), self._no_history)

    def _may_switch(self) -> bool:
        budget, episodes = self.config.switch_budget, self.tally.episodes
        return self.tally.switches + 1 <= budget * min(math.sqrt(episodes), episodes / EARLY_EPISODES)

    def _may_interrupt(self, episode: Episode) -> bool:
        """A table has nothing to gain until the episode comes back to a pair."""
        if (
            episode.level % PLAN_INTERVAL
            or episode.trial
            or not (self.config.plan_growth and self.problem.pooled)
        ):
            return False
        return not self.planner.recipe.table or len(episode.visits.outcomes) < episode.level

    def _plan_if_due(self, episode: int, may_plan: bool, news: bool = False) -> None:
        """A full store makes room at once, and needs a new plan for that."""
        if full := len(self.store.steps) >= self.capacity:
            if not self.tally.forgotten:
                warn(
                    f"the replay buffer is full at {self.capacity:,} steps: from now on it keeps the newest "
                    "steps, rare rewards and rare states. buffer_steps and memory_limit_gb set its size"
                )
            rng = np.random.default_rng(derive(self.seed, "forgetting", self.planner.plans))
            kept = steps_to_keep(self.store, self.capacity, rng)
            self.tally.forgotten += len(self.store.steps) - len(kept)
            self.planner.keep(kept)
        if full or news or (may_plan and self.planner.due()):
            self.planner.replan(episode - self.tally.first_episode, self.tally.shortfall)

    def _store(
        self, episode: Episode, reward: float, row: Array, mask: Array | None, terminated: bool, ended: bool
    ) -> None:
        store, tally, before, after = self.store, self.tally, episode.state, self.store.state_of(row, mask)
        self.loops.record(
            episode.visits, (before.key, episode.action), after.key, episode.total, self.problem.actions
        )
        self.loops.note(reward, terminated)
        if episode.next_history is not None:
            episode.history = episode.next_history
        store.steps.append(
            episode.index,
            episode.level,
            *store.add(before),
            episode.action,
            reward,
            *store.add(after),
            terminated,
            ended,
            episode.sigma,
            after.key not in episode.visits.counts,
            episode.history,
        )
        recipe = self.planner.recipe
        episode.total += reward
        episode.discounted += recipe.discount ** (episode.level // recipe.hold) * reward
        episode.level, episode.state = episode.level + 1, after
        if ended:
            tally.lowest_return = min(tally.lowest_return, episode.total)
            tally.highest_return = max(tally.highest_return, episode.total)
