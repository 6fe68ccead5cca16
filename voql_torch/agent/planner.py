"""When to plan, and the order of the work: the assumptions, training the trunk, and fitting the heads."""

import copy
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from voql_torch.agent import handover
from voql_torch.config import Config
from voql_torch.data.demonstrations import worth_following
from voql_torch.data.goals import GoalReward, Hindsight
from voql_torch.data.hidden_state import past_matters
from voql_torch.data.repeats import Penalties
from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.data.store import Array, Store
from voql_torch.deep.correction import Correction, correct
from voql_torch.deep.network import Network
from voql_torch.deep.novelty import SAMPLE, Novelty
from voql_torch.deep.targets import Sampler
from voql_torch.deep.trainer import train, updates_due
from voql_torch.features.linear import PairFeatures
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.table import NoFeatures
from voql_torch.lsvi.assumptions import Assumptions, find_assumptions, find_hold, is_table
from voql_torch.lsvi.averaging import past_advantages
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.evidence import Evidence, past_targets, read_evidence
from voql_torch.lsvi.plan import Plan
from voql_torch.lsvi.solver import Solver, trunk_plan
from voql_torch.lsvi.width import Oracles
from voql_torch.seeding import derive, seeded_torch
from voql_torch.spaces.problem import Problem

TABLE_NEWS = 0.01
"""A table also plans once this × `plan_growth` of its pairs have seen their visit count grow by half."""
STEADY = 1600
"""Beyond this many steps, the gap between a network's plans grows as their square root."""


class Standing(NamedTuple):
    """How the agent has been doing."""

    episode: int = 1
    """The next one, counted from 1."""
    recent_return: float = -np.inf
    merit: float = 0.0
    """The share of the range of returns that the deployed policy earns, or 0 once the trunk keeps winning."""


class Planner:
    """A plan is a function of the store's first `extent` steps, and of what `state` gives.

    Attributes:
        goal_reward: with it, goals are replayed in hindsight.
        correction: the heads on the trunk, once the trunk is ready.
        hidden_state: whether a table was given up because the past matters.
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
        self.config, self.problem, self.store, self.oracles = config, problem, store, oracles
        self.seed, self.device = seed, device
        self.network = self.new_network(trunk) if problem.function_class == "neural" else None
        self.goal_reward: GoalReward | None = None
        self.correction: Correction | None = None
        self.plans, self.trunk_loss, self.hidden_state = 0, 0.0, False
        self.extent = self._recent = self._tested = 0
        replay = Replay(store, 0, find_hold(config, problem, store, True))
        first = find_assumptions(config, problem, replay, problem.function_class == "table", 1)
        from_trunk = self.network is not None and bool(handover.fixed_choice(config, problem))
        self.assumptions = replace(first, from_trunk=from_trunk)
        self._evidence: Evidence | None = None
        self._plan: Plan | None = None
        self._outdated: Plan | None = None
        self._counts: Array | None = None

    def new_network(self, trunk: nn.Module | None = None) -> Network:
        config, problem = self.config, self.problem
        generator = torch.Generator().manual_seed(derive(self.seed, "network"))
        own = None if trunk is None else copy.deepcopy(trunk).to("cpu", torch.float32)
        # The history would tell a relabelled step what its real goal was.
        sizes = (
            config.fourier_features,
            config.trunk_features,
            config.history and not problem.layout.desired_goal,
        )
        with nullcontext() if own is None else seeded_torch(torch.device("cpu"), self.seed, "lazy layers"):
            features = NeuralFeatures(problem.layout, problem.components, *sizes, own, generator)
        return Network.untrained(features.to(self.device))

    def forget(self) -> None:
        """For a store that has been emptied. The trunk keeps its weights, and stays in charge if it was."""
        self.extent = self._recent = self._tested = 0
        self.hidden_state, self.assumptions = False, replace(self.assumptions, episode=1, novelty_weight=1.0)
        self._evidence = self._plan = self._counts = None
        self.correction = self.correction if self.assumptions.from_trunk else None

    def lengthen(self, problem: Problem) -> None:
        """Takes up a longer horizon. The depth follows at the next plan."""
        self.problem = problem
        self._plan = None if self._plan is None else replace(self._plan, horizon=problem.horizon)

    @property
    def plan(self) -> Plan:
        """The current plan. The first, and the first after loading, is solved when it is needed."""
        return self._solve(self.replay()) if self._plan is None else self._plan

    @property
    def rival(self) -> Plan | None:
        """The trunk's plan, while the trunk is ready and the backward pass is still in charge."""
        if self.correction is None or self.assumptions.from_trunk:
            return None
        return replace(self._trunk_plan(), penalties=self.plan.penalties)

    def replay(self, hold: int | None = None) -> Replay:
        """The steps of the current plan."""
        deadline = self.config.remove_deadline and self.problem.pooled
        return Replay(self.store, self.extent, hold or self.assumptions.hold, deadline)

    def sample(self, replay: Replay) -> tuple[Array, Array]:
        """The rows that the heads are fitted on, and their weights."""
        most = SAMPLE if self.problem.pooled and not self.assumptions.exact else len(replay)
        return replay.sample(most, self._recent, self._rng("heads"))

    def dataset(self, replay: Replay | None = None) -> Dataset:
        """The data of the current backward pass."""
        replay = replay or self.replay()
        return Dataset(
            replay, *self.sample(replay), None if self.problem.pooled else self.problem.horizon, self.device
        )

    def due(self) -> bool:
        """Plans grow further apart, so that their total cost is no more than linear in the steps."""
        steps, growth, planned = self.store.steps, self.config.plan_growth, self.extent
        gap = planned if self.assumptions.exact else min(planned, (STEADY * planned) ** 0.5)
        if len(steps) - planned >= growth * gap:
            return True
        if not self.assumptions.table:
            return False

        def pairs(part: slice) -> Array:
            return steps["observation"][part].astype(int) * self.problem.actions + steps["action"][part]

        if self._counts is None:
            self._counts = np.append(np.bincount(pairs(slice(planned))), 0)
        seen, added = np.unique(pairs(slice(planned, None)), return_counts=True)
        news = 2 * added >= self._counts[np.minimum(seen, len(self._counts) - 1)]
        return bool(news.sum() >= TABLE_NEWS * growth * self.assumptions.pairs)

    def keep(self, steps: Array, weights: Array) -> None:
        """Shrinks the store to these steps. `replan` should follow, and reads the plan from before."""
        self._outdated, self.extent = self.plan, int((steps < self.extent).sum())
        self.store.keep(steps)
        self.store.steps["weight"][:] = weights
        # Should that be interrupted, what is left still makes a plan.
        self._evidence = self._plan = self._counts = None

    @torch.no_grad()
    def replan(self, standing: Standing, updates: int | None = None) -> None:
        """Plans on all the data. `updates` replaces the number of gradient steps that the new data is due."""
        old, self._outdated = self._outdated or self.plan, None
        config, problem, before = self.config, self.problem, dict(vars(self))
        try:
            self.extent, self._recent = len(self.store.steps), len(self.store.steps) - self.extent
            self.plans, self._counts, self._evidence = self.plans + 1, None, None
            table = is_table(problem, self.store) and not self._past_matters()
            replay = self.replay(
                find_hold(config, problem, self.store, table or problem.function_class == "linear")
            )
            hindsight = Hindsight(replay, problem.layout, self.goal_reward) if self.goal_reward else None
            self.assumptions = find_assumptions(config, problem, replay, table, standing.episode, hindsight)
            if not self.assumptions.exact and len(replay):
                self._train(replay, hindsight, old.assumptions, standing, updates)
            self._solve(replay, old)
        except BaseException:
            # After Ctrl-C or an error in a user's code, the agent can still be saved or go on.
            vars(self).update(before)
            raise

    def state(self) -> dict[str, Any]:
        return {
            "counts": [self.plans, self.extent, self._recent, self._tested],
            "hidden_state": self.hidden_state,
            "assumptions": asdict(self.assumptions),
            "evidence": self._evidence and self._evidence._asdict(),
            "correction": self.correction and self.correction._asdict(),
            "network": self.network and self.network.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.plans, self.extent, self._recent, self._tested = state["counts"]
        self.hidden_state, own = state["hidden_state"], state["assumptions"]
        self.assumptions = Assumptions(**own | {"value_range": ValueRange(**own["value_range"])})
        self._evidence = state["evidence"] and Evidence(**state["evidence"])
        self.correction = state["correction"] and Correction(**state["correction"])
        if state["network"]:
            self.network = (self.network or self.new_network()).restored(state["network"])
        self._plan = self._counts = None

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(derive(self.seed, purpose, self.plans))

    def _past_matters(self) -> bool:
        """It is tested each time the data has grown by half."""
        arrived = self._tested + self._recent
        if self.problem.may_need_memory and not self.hidden_state:
            self._tested = arrived if 3 * arrived < self.extent else 0
            self.hidden_state = not self._tested and past_matters(self.replay(1))
        return self.hidden_state

    def _train(
        self,
        replay: Replay,
        hindsight: Hindsight | None,
        old: Assumptions,
        standing: Standing,
        updates: int | None,
    ) -> None:
        config, problem, discount = self.config, self.problem, self.assumptions.discount
        shown = worth_following(replay, standing.recent_return, problem.horizon)
        ready = from_trunk = handover.fixed_choice(config, problem)
        if ready is None:
            taught = shown.any() and (updates is not None or not replay.logged.all())
            kept = old.from_trunk or self.hidden_state
            ready = kept or taught or self.correction is not None or handover.trunk_is_ready(replay)
            from_trunk = kept or (ready and standing.merit < handover.DOING_WELL)
        self.assumptions = replace(self.assumptions, from_trunk=bool(from_trunk))

        imagined = (
            (hindsight.possible_rewards(), hindsight.ends_above) if hindsight else (np.zeros(0), np.inf)
        )
        units = ValueRange.bootstrapped(replay, discount, *imagined)
        # A trunk that follows a table has seen none of the data.
        unseen = self.extent if old.table else self._recent
        network = self.network = (self.network or self.new_network()).prepared(
            self.store, self.extent - unseen, units, None if from_trunk else config.bandwidth
        )
        if old.table:
            network.recall(self.replay(1))
        remembers = bool(network.features.history.size) and (
            self.hidden_state or handover.needs_history(replay)
        )
        sampler = Sampler(
            network.features,
            replay,
            network.units,
            discount,
            config.trace,
            self._recent,
            shown & ready,
            remembers,
            hindsight,
        )
        if updates := updates_due(config, sampler, unseen, bool(ready)) if updates is None else updates:
            rng = self._rng("trunk")
            # Only a user's layers, such as dropout, draw from torch's global generator.
            own = not network.features.inputs.compact
            with seeded_torch(self.device, self.seed, "trunk", self.plans) if own else nullcontext():
                novelty = Novelty(
                    network.features, replay, self.oracles.fit_novelty, self.assumptions.novelty_weight, rng
                )
                self.trunk_loss = train(config, sampler, novelty, network.moments, updates, rng)
        self.correction = correct(config, sampler, self._rng("heads")) if ready else None

    def _trunk_plan(self) -> Plan:
        assert self.network is not None
        return trunk_plan(self.config, self.problem, self.network, self.correction, self.assumptions)

    @torch.no_grad()
    def _solve(self, replay: Replay, old: Plan | None = None) -> Plan:
        """With the `old` plan, it first reads from that what σ̄, the ensemble and the averaging need."""
        config, problem, assumptions = self.config, self.problem, self.assumptions
        if assumptions.from_trunk:
            plan = self._trunk_plan()
        else:
            data, features = self.dataset(replay), nn.Module()
            if assumptions.exact or self.network is None:
                features = NoFeatures() if assumptions.table else PairFeatures(problem.actions)
            else:
                features = self.network.features
            evidence = self._evidence or Evidence.none(len(data.count))
            if old is not None and old.groups and len(replay):
                if config.weights == "replanned":
                    evidence = read_evidence(old, data, config.second_moment, assumptions.value_range.span)
                if self.oracles.take_targets and not assumptions.table:
                    evidence = evidence._replace(target=past_targets(old, data, assumptions))
                if config.averaging and len(data.chosen) < len(replay) and not old.assumptions.exact:
                    rows = data.rows(data.states[0])
                    past = past_advantages(old, features, rows, assumptions, problem.horizon)
                    evidence = evidence._replace(advantages=past)
                self._evidence = evidence
            plan = Solver(config, problem, self.oracles, data, assumptions).solve(features, evidence)
        self._plan = replace(plan, penalties=Penalties.find(replay, config.repeat_penalty))
        return self._plan
