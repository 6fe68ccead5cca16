"""Algorithm 1's episodes: choose actions, store what follows, and plan."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from voql_torch.agent.deployment import Deployment
from voql_torch.agent.episode import Episode
from voql_torch.agent.explorer import Explorer
from voql_torch.agent.footprint import Footprint
from voql_torch.agent.greedy import play
from voql_torch.agent.planner import Planner, Standing
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.bonus import BonusOracle
from voql_torch.config import Config
from voql_torch.data.demonstrations import worth_following
from voql_torch.data.forgetting import steps_to_keep
from voql_torch.data.replay import BLOCK, Replay
from voql_torch.data.store import Array, Store
from voql_torch.errors import warn
from voql_torch.lsvi.radii import radii
from voql_torch.lsvi.width import Oracles
from voql_torch.seeding import derive
from voql_torch.shield import shielded
from voql_torch.spaces.actions import Code
from voql_torch.spaces.problem import Problem

EARLY_EPISODES = 18
"""Until t/18 reaches √t, it is what a budget for the switch multiplies."""


class Outcome(NamedTuple):
    """What followed an action."""

    reward: float
    row: Array
    mask: Array | None
    terminated: bool
    ended: bool
    info: Array | None = None
    """What the reward for another goal needs of the step's `info`."""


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
        self.footprint = Footprint(config, problem)
        self.footprint.check()
        self.store = Store(problem.row_length, problem.dtype, problem.components, self.footprint.capacity())
        oracles = Oracles(config, problem, oracle, seed)
        self.planner = Planner(config, problem, self.store, trunk, oracles, seed, device)
        if self.planner.network is not None:
            self.store.steps.widen("history", self.planner.network.features.history.size)
        self.explorer = Explorer(config, problem, self.store, device)
        self.tally, self.deployment = Tally(), Deployment(self.planner)

    @property
    def capacity(self) -> int:
        """The most steps that the store may hold."""
        return self.footprint.capacity(len(self.store.masks))

    @property
    def policy(self) -> Policy:
        return self.deployment.policy(self.tally)

    @shielded
    def next_start(self) -> int | None:
        """If the next episode is a trial, the number of the start that it should have."""
        self._catch_up()
        return self.deployment.next_start(self.tally)

    def begin(self, row: Array, mask: Array | None) -> Episode:
        """Opens an episode, as a trial of a greedy policy or with the threshold u_t."""
        episode = self._open(row, mask)
        episode.entry = self.deployment.enter(self.tally)
        self._allow_switch(episode)
        return episode

    def move(self, episode: Episode, row: Array, mask: Array | None) -> None:
        """Sets the episode's state, which is the last successor unless the caller says otherwise."""
        episode.state = self.store.state_of(row, mask)

    def mask(self, episode: Episode) -> Array:
        return episode.state.mask

    def choose(self, episodes: Sequence[Episode]) -> list[Code]:
        """An action for each episode. Those that share a plan or a policy go through the network together."""
        plan, size = self.planner.plan, self.store.steps["history"].shape[1]
        trials: dict[Policy, list[Episode]] = {}
        groups: dict[int, list[Episode]] = {}
        for episode in episodes:
            if len(episode.history) != size:
                episode.history = np.zeros(size, np.float32)  # A network has replaced the table.
            groups.setdefault(plan.group_of(episode.level), []).append(episode)
            if episode.entry is not None:
                trials.setdefault(episode.entry.candidate.policy, []).append(episode)
        for policy, batch in trials.items():
            played = play(
                policy, [episode.progress for episode in batch], [episode.state for episode in batch]
            )
            for episode, action, progress in zip(batch, *played, strict=True):
                episode.action, episode.progress = action, progress
        unswitched = [episode for episode in episodes if episode.switch_level is None]
        for batch in groups.values():
            self.explorer.act(plan, batch)
        for episode in unswitched:
            if episode.switch_level is not None and self._may_switch():
                self.tally.switches += 1
            elif episode.switch_level is not None:
                # Another member of the vector has used up the budget.
                episode.switch_level, episode.threshold = None, math.inf
        return [episode.action for episode in episodes]

    def record(self, episode: Episode, outcome: Outcome) -> None:
        """Stores the result of the chosen action, and plans if that is due."""
        tally, ended = self.tally, outcome.ended
        self._store(episode, outcome)
        episode.ended_at = tally.steps = tally.steps + 1
        lap = episode.level % self.problem.horizon == 0
        if ended and episode.entry is not None:
            self.deployment.report(episode.entry, episode.total, tally)
        # The switch aims at what is least known, so an exact class has news after it.
        news = (ended or lap) and episode.switch_level is not None and self.planner.assumptions.exact
        self._plan_if_due(tally.episodes + ended, ended or self._may_interrupt(episode), news)
        if lap and not ended:
            # A task that never ends begins afresh at each horizon, or a switch would last for good.
            episode.switch_level, episode.visits = None, {}
            self._allow_switch(episode)

    def replay(
        self, row: Array, mask: Array | None, actions: Sequence[Code], outcomes: Sequence[Outcome]
    ) -> None:
        """Stores an episode that someone else played. One that sets a record is planned on at once."""
        episode, record = self._open(row, mask), self.tally.highest_return
        episode.logged = True
        for episode.action, outcome in zip(actions, outcomes, strict=True):
            self.choose([episode])
            self._store(episode, outcome)
        self._plan_if_due(self.tally.episodes + 1, True, episode.total > record)

    def learn_offline(self, updates: int) -> None:
        """Plans on all the data, and deploys the result. The champion must then win its place back."""
        self._plan_if_due(self.tally.episodes + 1, False, True, updates)
        deployment, last = self.deployment, self.deployment.champion
        if (rival := self.planner.rival) is None or last is None or last.from_trunk:
            deployment.crown(deployment.candidate(self.planner.plan))
            deployment.challenger = last and replace(last, returns={})
        else:
            deployment.challenger = deployment.candidate(rival)

    def lengthen(self, horizon: int) -> None:
        """Plans for longer episodes from now on."""
        self.problem = replace(self.problem, horizon=horizon)
        self.footprint = Footprint(self.config, self.problem)
        self.planner.lengthen(self.problem)
        for candidate in filter(None, self.deployment.candidates()):
            candidate.policy = copy.copy(candidate.policy)
            candidate.policy.horizon = horizon
        self._plan_if_due(self.tally.episodes + 1, False, news=self.planner.extent > 0)

    def state(self) -> dict[str, Any]:
        return {
            "store": self.store.state(),
            "planner": self.planner.state(),
            "deployment": self.deployment.state(),
            "tally": asdict(self.tally),
        }

    def restore(self, state: dict[str, Any], rebuild: Callable[[dict[str, Any]], Policy]) -> None:
        """`rebuild` makes a policy from its state."""
        self.tally = Tally(**state["tally"])
        self.store.restore(state["store"])
        self.planner.restore(state["planner"])
        self.deployment.restore(state["deployment"], rebuild)

    def forget(self) -> None:
        """Empties the store, and drops what was concluded from it. The trunk keeps its weights."""
        policy, tally = self.policy, self.tally
        self.store.keep(np.zeros(0, int))
        self.planner.forget()
        self.tally = Tally(tally.episodes, tally.steps, tally.switches, first_episode=tally.episodes)
        self.deployment.forget(policy)

    def _catch_up(self) -> None:
        if len(self.store.steps) and not self.planner.extent and self.planner.plans:
            self._plan_if_due(self.tally.episodes + 1, True)  # The data came from an older format.

    def _open(self, row: Array, mask: Array | None) -> Episode:
        self._catch_up()
        index, plan = self.tally.episodes, self.planner.plan
        self.tally.episodes += 1
        rng = np.random.default_rng(derive(self.seed, "ties", index))
        no_past = np.zeros(self.store.steps["history"].shape[1], np.float32)
        return Episode(index, rng, plan, self.store.state_of(row, mask), no_past)

    def _allow_switch(self, episode: Episode) -> None:
        plan, tally = self.planner.plan, self.tally
        episode.threshold = math.inf
        if not episode.trial and self._may_switch():
            count = tally.episodes - tally.first_episode + episode.level // self.problem.horizon
            own = radii(self.config, self.problem, plan.assumptions, count) if plan.groups else plan.radii
            episode.threshold = own.threshold

    def _may_switch(self) -> bool:
        budget, episodes = self.config.switch_budget, self.tally.episodes
        return self.tally.switches + 1 <= budget * min(math.sqrt(episodes), episodes / EARLY_EPISODES)

    def _may_interrupt(self, episode: Episode) -> bool:
        """A long episode looks for a due plan now and then. A table gains nothing until a pair recurs."""
        if (
            episode.level % (2 * BLOCK)
            or episode.trial
            or not (self.config.plan_growth and self.problem.pooled)
        ):
            return False
        return episode.repeated or not self.planner.assumptions.table

    def _plan_if_due(
        self, episode: int, may_plan: bool, news: bool = False, updates: int | None = None
    ) -> None:
        """A full store makes room at once, and needs a new plan for that."""
        planner, tally, size = self.planner, self.tally, len(self.store.steps)
        if not (size >= self.capacity or news or (may_plan and planner.due())):
            return
        old = planner.plan
        if size >= self.capacity:
            if not tally.forgotten:
                warn(
                    f"the replay buffer is full at {self.capacity:,} steps: from now on it keeps the newest "
                    "steps, rare rewards and rare states. buffer_steps and memory_limit_gb set its size"
                )
            rng = np.random.default_rng(derive(self.seed, "forgetting", planner.plans))
            shown = worth_following(Replay(self.store, size), -math.inf, self.problem.horizon)
            planner.keep(*steps_to_keep(self.store, self.capacity, shown, rng))
            tally.forgotten += size - len(self.store.steps)
        merit = self.deployment.merit(tally)
        planner.replan(Standing(episode - tally.first_episode, tally.recent_return, merit), updates)
        if old.assumptions.table and not planner.assumptions.table and old.assumptions.pairs:
            self.deployment.crown(replace(self.deployment.candidate(old), plan=planner.plans - 1))

    def _store(self, episode: Episode, outcome: Outcome) -> None:
        store, before, after = self.store, episode.state, self.store.state_of(outcome.row, outcome.mask)
        counts = None
        if self.problem.components.joint:
            if (counts := episode.visits.get(before.key)) is None:
                counts = np.zeros(self.problem.actions)
            episode.repeated |= bool(counts[episode.action])
            counts[episode.action] += 1
        episode.visits[before.key] = counts
        size = store.steps["history"].shape[1]
        history = episode.history if episode.next_history is None else episode.next_history
        episode.history = history if len(history) == size else np.zeros(size, np.float32)
        if outcome.info is not None and len(outcome.info) > store.steps["info"].shape[1]:
            store.steps.widen("info", len(outcome.info))
        store.steps.append(
            episode.index,
            episode.level,
            *store.add(before),
            episode.action,
            outcome.reward,
            *store.add(after),
            outcome.terminated,
            outcome.ended,
            episode.sigma,
            after.key not in episode.visits,
            episode.history,
            episode.logged,
            1.0,
            0.0 if outcome.info is None else outcome.info,
        )
        assumed = self.planner.assumptions
        episode.total += outcome.reward
        episode.discounted += assumed.discount ** (episode.level // assumed.hold) * outcome.reward
        episode.level, episode.state = episode.level + 1, after
        if outcome.ended:
            self.tally.add(episode.total, episode.trial or not (self.config.trial_every or episode.logged))
