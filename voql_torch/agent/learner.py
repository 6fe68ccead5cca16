"""Algorithm 1's episodes: choose actions, store what follows, and update."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from voql_torch.agent.deployment import Deployment
from voql_torch.agent.episode import Episode
from voql_torch.agent.explorer import Explorer
from voql_torch.agent.footprint import Footprint
from voql_torch.agent.greedy import play
from voql_torch.agent.handover import Performance
from voql_torch.agent.planner import Planner
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.agent.uncertainty import Estimators
from voql_torch.bonus import BonusOracle
from voql_torch.config import Config
from voql_torch.data.demonstrations import worth_following
from voql_torch.data.forgetting import steps_to_keep
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array, State, Store
from voql_torch.errors import warn
from voql_torch.interface.oracles import Oracles
from voql_torch.nn.switch import SteeredThreshold
from voql_torch.seeding import derive
from voql_torch.shield import shielded
from voql_torch.spaces.actions import Code
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Episodes:
    early_episodes: int = 18
    """`Config.switch_budget` multiplies min(√t, t / this) after t episodes."""
    check_every: int = 32
    """A long episode looks for a due update after every this many steps."""
    spare_buffer: float = 1 / 8
    """Where updates wait for the episodes' end, the buffer counts as full with this share left for them."""


EPISODES = Episodes()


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
    """While `busy` is set it makes no update. One that falls due is `put_off` until `rest`."""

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
        self.explorer = Explorer(config, problem)
        self.tally, self.deployment, self.steering = Tally(), Deployment(self.planner), SteeredThreshold()
        self.estimators = Estimators(self.planner)
        self._replay_left_out = False
        self.busy = self.put_off = False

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
        episode.state, episode.key = self._state_of(row, mask)

    def mask(self, episode: Episode) -> Array:
        return episode.state.mask

    def choose(self, episodes: Sequence[Episode]) -> list[Code]:
        """An action for each episode. Those that share a policy go through the network together."""
        q = self.planner.q
        size = q.features.carry_size
        trials: dict[Policy, list[Episode]] = {}
        for episode in episodes:
            if len(episode.history) != size:
                episode.history = np.zeros(size, np.float32)  # The memory has been switched on.
            if episode.entry is not None:
                trials.setdefault(episode.entry.candidate.policy, []).append(episode)
        for policy, batch in trials.items():
            states = [episode.state for episode in batch]
            actions, progresses = play(policy, [episode.progress for episode in batch], states)
            for episode, action, progress in zip(batch, actions, progresses, strict=True):
                episode.action, episode.progress = action, progress
        unswitched = [episode for episode in episodes if episode.switch_level is None]
        self.explorer.act(q, episodes)
        for episode in unswitched:
            if episode.switch_level is not None and self._may_switch():
                self.tally.switches += 1
            elif episode.switch_level is not None:
                # Another member of the vector has used up the budget.
                episode.switch_level, episode.threshold = None, math.inf
        return [episode.action for episode in episodes]

    def record(self, episode: Episode, outcome: Outcome) -> None:
        """Stores the result of the chosen action, and updates if that is due."""
        tally, ended = self.tally, outcome.ended
        self._store(episode, outcome)
        episode.ended_at = tally.steps = tally.steps + 1
        lap = episode.level % self.problem.horizon == 0
        if ended and episode.entry is not None:
            self.deployment.report(episode.entry, episode.total, tally)
        elif ended:
            tally.add_exploring_return(self.planner.plans, episode.total)
        if ended or lap:
            self._steer(episode, outcome)
        # The switch aims at what is least known, so a table or a linear class updates after it.
        news = (ended or lap) and episode.switch_level is not None and self.planner.assumptions.exact
        self._update_if_due(
            tally.episodes + 1 if ended else tally.episodes, ended or self._may_interrupt(episode), news
        )
        if lap and not ended:
            # A task that never ends begins afresh at each horizon, or a switch would last for good.
            episode.switch_level, episode.visits = None, {}
            episode.peak_gap, episode.earlier_laps = 0.0, episode.total
            self._allow_switch(episode)

    def rest(self) -> None:
        """Ends `busy`, and makes the update that has been put off."""
        self.busy = False
        if self.put_off:
            self._update_if_due(self.tally.episodes + 1, may_update=False, news=True)

    def replay(
        self, row: Array, mask: Array | None, actions: Sequence[Code], outcomes: Sequence[Outcome]
    ) -> None:
        """Stores an episode that someone else played. A new highest return triggers an update."""
        episode, record = self._open(row, mask), self.tally.highest_return
        episode.logged = True
        for action, outcome in zip(actions, outcomes, strict=True):
            episode.action = action
            self.choose([episode])
            self._store(episode, outcome)
        self._update_if_due(self.tally.episodes + 1, may_update=True, news=episode.total > record)

    def learn_offline(self, gradient_steps: int) -> None:
        """Learns from all the data, and deploys the result. The champion must then win its place back."""
        self._update_if_due(
            self.tally.episodes + 1, may_update=False, news=True, gradient_steps=gradient_steps
        )
        deployment, last = self.deployment, self.deployment.champion
        if (rival := self.planner.rival) is None or last is None or last.of_successor:
            deployment.crown(deployment.candidate(self.planner.q))
            deployment.challenger = last and replace(last, returns={})
        else:
            deployment.challenger = deployment.candidate(rival)

    def lengthen(self, horizon: int) -> None:
        """Prepares for longer episodes from now on."""
        self.problem = replace(self.problem, horizon=horizon)
        self.footprint = Footprint(self.config, self.problem)
        self.planner.lengthen(self.problem)
        for candidate in filter(None, self.deployment.candidates()):
            candidate.policy = copy.copy(candidate.policy)
            candidate.policy.horizon = horizon
        self._update_if_due(self.tally.episodes + 1, may_update=False, news=self.planner.steps_fitted > 0)

    def state(self) -> dict[str, Any]:
        return {
            "store": self.store.state(),
            "planner": self.planner.state(),
            "deployment": self.deployment.state(),
            "tally": asdict(self.tally),
            "put_off": self.put_off,
            "steering": asdict(self.steering),
            "estimator": self.estimators.state(),
            "replay_left_out": self._replay_left_out,
        }

    def state_without_replay(self) -> dict[str, Any]:
        """The state that `forget` would leave, less the optimiser's. This learner stays as it is."""
        # Both are made from the data when they are first asked for.
        estimator, policy = self.estimators.current(), self.policy
        shared = {id(part): part for part in (estimator, policy, self.planner.goal_reward)}
        twin = copy.deepcopy(self, shared | {id(self.store): self.store.emptied()})
        twin.forget()
        twin.estimators.keep(estimator)
        twin._replay_left_out = True
        state = twin.state()
        if network := state["planner"]["network"]:
            network["moments"] = {}
        return state

    def restore(self, state: dict[str, Any], rebuild: Callable[[dict[str, Any]], Policy]) -> None:
        """`rebuild` makes a policy from its state."""
        self.tally, self.put_off = Tally(**state["tally"]), state["put_off"]
        self.steering = SteeredThreshold(**state["steering"])
        self.store.restore(state["store"])
        self.planner.restore(state["planner"])
        self.deployment.restore(state["deployment"], rebuild)
        self._replay_left_out = state["replay_left_out"]

    def forget(self) -> None:
        """Empties the store, and drops what was concluded from it. The trunk keeps its weights."""
        policy, tally, self._replay_left_out = self.policy, self.tally, False
        self.estimators.keep(self.estimators.current())
        self.store.keep(np.zeros(0, int))
        self.planner.forget()
        self.put_off = False
        self.tally = Tally(tally.episodes, tally.steps, tally.switches, first_episode=tally.episodes)
        self.steering = SteeredThreshold()
        self.deployment.forget(policy)

    def _catch_up(self) -> None:
        if len(self.store.steps) and not self.planner.steps_fitted and self.planner.plans:
            self._update_if_due(
                self.tally.episodes + 1, may_update=True
            )  # The data came from an older format.

    def _open(self, row: Array, mask: Array | None) -> Episode:
        if self._replay_left_out:
            self._replay_left_out = False
            warn(
                "this agent was saved with replay=False, so it learns on as after forget(): a network keeps "
                "its weights, but all else starts afresh, and the policy may get worse at first"
            )
        self._catch_up()
        index, q = self.tally.episodes, self.planner.q
        self.tally.episodes += 1
        rng = np.random.default_rng(derive(self.seed, "ties", index))
        no_past = np.zeros(q.features.carry_size, np.float32)
        return Episode(index, rng, q, *self._state_of(row, mask), no_past)

    def _state_of(self, row: Array, mask: Array | None) -> tuple[State, int]:
        """An observation, and the key that it shares with all others of the same state."""
        state = self.store.state_of(row, mask)
        return state, self.planner.sameness.key(state.row, state.key)

    def _allow_switch(self, episode: Episode) -> None:
        tally = self.tally
        episode.threshold, episode.guided = math.inf, self.planner.learners.imitating
        if episode.guided:
            self.steering.failures = [False]  # The demonstrations give something to learn from.
        if not episode.trial and self._may_switch():
            count = tally.episodes - tally.first_episode + episode.level // self.problem.horizon
            episode.threshold = self.planner.q.threshold(count, self.steering.value)

    def _steer(self, episode: Episode, outcome: Outcome) -> None:
        """Takes an episode that has ended, or one horizon of an episode that goes on."""
        switched = episode.switch_level is not None
        failed = not episode.guided and self._found_nothing(episode, outcome)
        # A switched episode explores in place of seeking its goal. If its failure counted, switches would
        # cause more switches until all episodes did. So with goals, the trials count in its place.
        counts = not (switched and failed) if self.problem.layout.desired_goal else not episode.trial
        if counts:
            self.steering.note(failed)
        if not episode.trial:
            self.tally.add_exploring(switched)
            if self.planner.learners.handed_over:
                self.steering.steer(episode.peak_gap)

    def _found_nothing(self, episode: Episode, outcome: Outcome) -> bool:
        """Whether it tied for the lowest return so far, or ran out of time with nothing gained.

        The second covers a task whose only rewards so far are costs. With goals, a success may gain nothing.
        """
        total = episode.total - episode.earlier_laps
        if outcome.ended and episode.total <= self.tally.lowest_return:
            return True
        return total <= 0 and not (outcome.terminated or self.problem.layout.desired_goal)

    def _may_switch(self) -> bool:
        budget, episodes = self.config.switch_budget, self.tally.episodes
        return self.tally.switches + 1 <= budget * min(
            math.sqrt(episodes), episodes / EPISODES.early_episodes
        )

    def _may_interrupt(self, episode: Episode) -> bool:
        """Whether to look for a due update in mid-episode. A table gains nothing until a pair recurs."""
        if episode.level % EPISODES.check_every or episode.trial:
            return False
        if not (self.config.plan_growth and self.problem.pooled):
            return False
        return episode.repeated or not self.planner.assumptions.table

    def _update_if_due(
        self, episode: int, may_update: bool, news: bool = False, gradient_steps: int | None = None
    ) -> None:
        """A full store makes room at once, and needs an update for that."""
        planner, tally, size = self.planner, self.tally, len(self.store.steps)
        spare = EPISODES.spare_buffer if self.config.update_between_episodes else 0.0
        full = size >= (1 - spare) * self.capacity
        if not (full or news or (may_update and (self.put_off or planner.due()))):
            return
        self.put_off = self.busy and gradient_steps is None
        if self.put_off:
            return
        old = planner.q
        if full:
            if not tally.forgotten:
                warn(
                    f"the replay buffer is full at {self.capacity:,} steps: from now on it keeps the newest "
                    "steps, rare rewards and rare states. buffer_steps and memory_limit_gb set its size"
                )
            rng = np.random.default_rng(derive(self.seed, "forgetting", planner.plans))
            shown = worth_following(Replay(self.store, size), -math.inf, self.problem.horizon)
            planner.keep(*steps_to_keep(self.store, self.capacity, shown, rng, planner.sameness))
            tally.forgotten += size - len(self.store.steps)
        earned = self.deployment.normalised_return(tally)
        performance = Performance(
            episode - tally.first_episode, tally.recent_return, earned, self.steering.share
        )
        planner.update(performance, gradient_steps)
        if old.assumptions.table and not planner.assumptions.table and old.assumptions.pairs:
            self.deployment.crown(replace(self.deployment.candidate(old), update=planner.plans - 1))

    def _store(self, episode: Episode, outcome: Outcome) -> None:
        store, before = self.store, episode.state
        after, next_key = self._state_of(outcome.row, outcome.mask)
        counts = None
        if self.problem.components.joint:
            if (counts := episode.visits.get(episode.key)) is None:
                counts = np.zeros(self.problem.actions)
            episode.repeated |= bool(counts[episode.action])
            counts[episode.action] += 1
        episode.visits[episode.key] = counts
        if episode.next_history is not None:
            episode.history = episode.next_history
        if outcome.info is not None and len(outcome.info) > store.steps["info"].shape[1]:
            store.steps.widen("info", len(outcome.info))
        (observation, mask), (next_observation, next_mask) = store.add(before), store.add(after)
        store.steps.append(
            episode=episode.index,
            level=episode.level,
            observation=observation,
            mask=mask,
            action=episode.action,
            reward=outcome.reward,
            next_observation=next_observation,
            next_mask=next_mask,
            terminated=outcome.terminated,
            last=outcome.ended,
            sigma=episode.sigma,
            fresh=next_key not in episode.visits,
            logged=episode.logged,
            weight=1.0,
            info=0.0 if outcome.info is None else outcome.info,
        )
        assumed = self.planner.assumptions
        episode.total += outcome.reward
        episode.discounted += assumed.discount ** (episode.level // assumed.action_repeat) * outcome.reward
        episode.level, episode.state, episode.key = episode.level + 1, after, next_key
        if outcome.ended:
            self.tally.add(episode.total, episode.trial or not (self.config.trial_every or episode.logged))
