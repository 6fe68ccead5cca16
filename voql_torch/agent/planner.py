"""When to plan, and the work before a plan: the variances, and the trunk's training."""

import copy
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from voql_torch.agent.dataset import Dataset, Extent
from voql_torch.agent.hindsight import Hindsight
from voql_torch.agent.oracles import Oracles
from voql_torch.agent.plan import Plan
from voql_torch.agent.problem import Problem
from voql_torch.agent.recipe import Recipe, find_recipe
from voql_torch.agent.returns import ValueRange
from voql_torch.agent.seeding import seeded_torch
from voql_torch.agent.solver import Evidence, Solver
from voql_torch.agent.store import Array, Store
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.features.linear import PairFeatures
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.table import NoFeatures
from voql_torch.features.training import train_trunk

TABLE_NEWS = 0.01
"""A table also plans once this share of `plan_growth` of its pairs have half as many samples again."""


class Planner:
    def __init__(
        self,
        config: Config,
        problem: Problem,
        store: Store,
        oracles: Oracles,
        trunk: nn.Module | None,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config, self.problem, self.store, self.oracles = config, problem, store, oracles
        self.seed, self.device = seed, device
        self.features: nn.Module = NoFeatures()
        if problem.function_class == "linear":
            self.features = PairFeatures(problem.actions)
        elif problem.function_class == "neural":
            with seeded_torch(device, seed, "network"):
                features = NeuralFeatures(
                    problem.layout, config.fourier_features, config.trunk_features, copy.deepcopy(trunk)
                )
            self.features = features.to(device, torch.float32)
        self.plans = 0
        self.trunk_loss = 0.0
        self.extent = Extent.of(store)
        self.recipe = find_recipe(config, problem, self.dataset(), 1)
        self._evidence = Evidence(np.zeros(0), np.zeros(0))
        self._plan: Plan | None = None
        self._counts: Array | None = None

    @property
    def plan(self) -> Plan:
        """The current plan. The first, and the first after loading, is solved when it is needed."""
        return self._solve(self.dataset()) if self._plan is None else self._plan

    def dataset(self) -> Dataset:
        """The data of the current plan."""
        groups = 1 if self.problem.pooled else self.problem.horizon
        return Dataset(self.store, self.extent, groups, self.config.remove_deadline, self.device)

    def due(self) -> bool:
        """Plans are spaced geometrically, so their total cost is linear in the steps."""
        growth, planned = self.config.plan_growth, self.extent.steps
        if len(self.store.steps) - planned >= growth * planned:
            return True
        if not self.recipe.table:
            return False
        pair_of, transitions = self.store.transitions["pair"], self.store.steps["transition"]
        if self._counts is None:
            self._counts = np.bincount(pair_of[transitions[:planned]], minlength=self.extent.pairs + 1)
        pairs, added = np.unique(pair_of[transitions[planned:]], return_counts=True)
        news = 2 * added >= self._counts[np.minimum(pairs, self.extent.pairs)]
        return bool(news.sum() >= TABLE_NEWS * growth * self.extent.pairs)

    def replan(self, episode: int) -> None:
        """Plans for episode `episode`, counted from 1, on all the data."""
        old, new_steps = self.plan, len(self.store.steps) - self.extent.steps
        before = dict(vars(self))
        try:
            self.extent, self._counts = Extent.of(self.store), None
            data = self.dataset()
            self.recipe = find_recipe(self.config, self.problem, data, episode)
            self._prepare(Hindsight(old, data), new_steps)
            self.plans += 1
            self._solve(data)
        except BaseException:
            # After Ctrl-C or an error in a user's code, the agent can still be saved or go on.
            vars(self).update(before)
            raise

    def state(self) -> dict[str, Any]:
        return {
            "plans": self.plans,
            "extent": asdict(self.extent),
            "recipe": asdict(self.recipe),
            "evidence": vars(self._evidence),
            "features": dict(self.features.state_dict()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.plans, self.extent = state["plans"], Extent(**state["extent"])
        self.recipe = Recipe(
            **state["recipe"] | {"value_range": ValueRange(**state["recipe"]["value_range"])}
        )
        self._evidence = Evidence(**state["evidence"])
        self.features = self.restored_features(state["features"])
        self._plan = self._counts = None

    def restored_features(self, state: dict[str, Any]) -> nn.Module:
        """A copy of the features with these weights. Those of a table have none."""
        if not state and isinstance(self.features, NeuralFeatures):
            return NoFeatures()
        features = copy.deepcopy(self.features)
        try:
            features.load_state_dict(state)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
            ) from error
        return features

    def _prepare(self, hindsight: Hindsight, new_steps: int) -> None:
        config, data = self.config, hindsight.data
        if config.weights == "replanned":
            self._evidence = hindsight.evidence(config.second_moment, self.recipe.value_range.span)
        if self.recipe.table or not isinstance(self.features, NeuralFeatures):
            return
        # A copy, since earlier plans and policies keep their features.
        self.features = copy.deepcopy(self.features)
        self.features.fit(data.rows, config.bandwidth)
        steps = min(config.trunk_steps, new_steps // 2 + 1)
        if steps and len(hindsight.plan.sigma) and isinstance(hindsight.plan.features, NeuralFeatures):
            lesson = hindsight.lesson(self.recipe.discount, config.fourier_features)
            with seeded_torch(self.device, self.seed, "trunk", self.plans):
                self.trunk_loss = train_trunk(self.features, data.rows, lesson, steps, config.learning_rate)

    def _solve(self, data: Dataset) -> Plan:
        features = NoFeatures() if self.recipe.table else self.features
        self._plan = Solver(self.config, self.problem, self.oracles, data, self.recipe).solve(
            features, self._evidence
        )
        return self._plan
